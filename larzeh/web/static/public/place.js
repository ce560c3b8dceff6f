// The place that the countdown is for. It stays in the browser: the server never learns it.

import { byId, element, remembered, setText } from "../common/dom.js";
import { say } from "../common/language.js";

const saved = remembered("place");

export class PlaceChooser {
  place = null;
  tapped = false;
  #sites = [];

  constructor(map, onChange) {
    Object.assign(this, { map, onChange, layer: map.layer() });
    byId("place").addEventListener("change", ({ target }) => {
      if (this.#sites[target.value]) this.#choose(this.#sites[target.value]);
    });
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

  offer(sites) {
    this.#sites = sites;
    const wish = this.place && this.chosen ? this.place : saved.get();
    const ownPoint = Number.isFinite(wish?.latitude) && wish.name == null ? wish : null;
    this.place = ownPoint ?? sites.find((site) => site.name === wish?.name) ?? sites[0] ?? null;
    this.#show();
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
    this.#arm(false);
    this.#show();
    this.onChange();
  }

  #show() {
    const index = this.#sites.indexOf(this.place);
    const options = this.#sites.map((site, value) => element("option", { value }, site.name));
    if (index < 0) options.unshift(element("option", { value: -1 }, say(this.place ? "ownPoint" : "noPlace")));
    byId("place").replaceChildren(...options);
    byId("place").value = index;
    this.layer.clearLayers();
    if (this.place) this.layer.addLayer(this.map.marker(this.place, "here").setZIndexOffset(500));
  }
}
