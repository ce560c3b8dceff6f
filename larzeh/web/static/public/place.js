// The place that the countdown is for. It stays in the browser: the server never learns it.

import { byId, element, remembered, setText } from "../common/dom.js";
import { distanceKm } from "../common/geography.js";
import { say } from "../common/language.js";

const SAME_PLACE_KM = 30;
const MOST_MATCHES = 6;
const saved = remembered("place");
const fullName = ({ name, region }) => (region && region !== name ? `${name}, ${region}` : name);
const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();

export function savedPlace() {
  const place = saved.get();
  return Number.isFinite(place?.latitude) && Number.isFinite(place.longitude) ? place : null;
}

export class PlaceChooser {
  place = null;
  tapped = false;
  #sites = [];
  #named = 0;

  constructor(map, onChange) {
    Object.assign(this, { map, onChange, layer: map.layer() });
    byId("place").addEventListener("change", ({ target }) => {
      if (this.#sites[target.value]) this.#choose(this.#sites[target.value]);
    });
    byId("find").addEventListener("input", () => this.#find());
    byId("find").addEventListener("keydown", ({ key }) => key === "Enter" && byId("matches").querySelector("button")?.click());
    byId("locate").hidden = !window.isSecureContext || !navigator.geolocation;
    byId("locate").addEventListener("click", () => this.#locate());
    // A stray touch must not move a countdown, so the map listens only when asked.
    byId("pin").addEventListener("click", () => this.#arm(byId("pin").ariaPressed !== "true"));
    map.leaflet.on("click", ({ latlng }) => {
      if (byId("pin").ariaPressed !== "true") return;
      this.#choose({ latitude: latlng.lat, longitude: latlng.wrap().lng }, true);
    });
    this.offer([]);
  }

  get name() {
    return this.place?.name ?? say("yourPlace");
  }

  get choice() {
    return JSON.stringify(this.place);
  }

  // Until the visitor chooses there is no place, since another town's countdown would mislead.
  offer(sites, towns = []) {
    this.#named = sites.length;
    this.#sites = [...sites, ...towns.toSorted((a, b) => a.name.localeCompare(b.name))];
    const known = this.place && this.chosen ? this.place : savedPlace();
    this.place = this.#sites.find((site) => site.name === known?.name && distanceKm(site, known) < SAME_PLACE_KM) ?? known;
    this.#show();
  }

  // Names that begin with what was typed come first, and of those the largest towns.
  #find() {
    const wanted = plain(byId("find").value);
    const begins = (site) => plain(site.name).startsWith(wanted);
    const found = this.#sites.filter((site) => wanted && plain(fullName(site)).includes(wanted));
    found.sort((a, b) => begins(b) - begins(a) || (b.population ?? 1e9) - (a.population ?? 1e9));
    const buttons = found.slice(0, MOST_MATCHES).map((site) => element("button", { click: () => this.#choose(site) }, fullName(site)));
    byId("matches").replaceChildren(...buttons, wanted && !found.length ? say("noSuchTown") : "");
    byId("matches").hidden = !wanted;
  }

  #arm(armed) {
    byId("pin").ariaPressed = String(armed);
    setText("place-note", armed ? say("tapMap") : "");
    if (armed) byId("map").scrollIntoView({ block: "nearest" });
  }

  #locate() {
    navigator.geolocation.getCurrentPosition(
      ({ coords }) => this.#choose({ latitude: coords.latitude, longitude: coords.longitude }),
      () => setText("place-note", say("notLocated")),
      { timeout: 10000 },
    );
  }

  #choose(place, tapped = false) {
    Object.assign(this, { place, tapped, chosen: true });
    saved.set(place);
    byId("find").value = "";
    this.#find();
    this.#arm(false);
    this.#show();
    this.onChange();
  }

  #show() {
    const index = this.#sites.indexOf(this.place);
    const options = this.#sites.map((site, value) => element("option", { value }, fullName(site)));
    const towns = options.splice(this.#named);
    if (towns.length) options.push(element("optgroup", { label: say("towns") }, ...towns));
    if (index < 0) options.unshift(element("option", { value: -1 }, this.place?.name ?? say(this.place ? "ownPoint" : "noPlace")));
    byId("place").replaceChildren(...options);
    byId("ask-place").hidden = Boolean(this.place);
    byId("place").value = index;
    this.layer.clearLayers();
    if (this.place) this.layer.addLayer(this.map.marker(this.place, "here").setZIndexOffset(500));
  }
}
