// The listed events as dots on one canvas, under the open event, its error ellipse and its stations.

import { element, setText } from "../common/dom.js";
import { number, say } from "../common/language.js";
import { QuakeMap } from "../common/map.js";
import { ask } from "../common/session.js";

const COLOURS = { automatic: "#f97316", edited: "#f97316", confirmed: "#0f766e", rejected: "#94a3b8", withdrawn: "#0000" };
const KM_PER_DEGREE = 111.19;
const REACH_PX = 8;

export class EventMap extends QuakeMap {
  #places = [];
  #canvas = element("canvas", { class: "leaflet-zoom-hide dots" });
  #stations = new Map();
  #framed = [];

  constructor(onEvent, onStation) {
    super("map", { maxZoom: 17, keyboard: false });
    Object.assign(this, { onStation, solution: this.layer() });
    this.leaflet.createPane("dots").append(this.#canvas);
    this.leaflet.getPane("dots").style.zIndex = 350;
    this.leaflet.on("moveend resize", () => this.#drawDots());
    this.leaflet.on("click", ({ containerPoint }) => {
      const away = (place) => containerPoint.distanceTo(place.pixel);
      const nearest = this.#places.reduce((best, place) => (away(place) < away(best) ? place : best), this.#places[0]);
      if (nearest && away(nearest) <= REACH_PX) onEvent(nearest.id);
    });
  }

  async loadPlaces(query) {
    const { count, places } = await ask(`places?${query}`);
    this.#places = places.map(([id, latitude, longitude, magnitude, status]) => ({ id, latitude, longitude, magnitude, status }));
    setText("map-note", places.length < count ? say("largestShown", { some: number(places.length), all: number(count) }) : "");
    this.#drawDots();
  }

  show(event, isSame) {
    this.solution.clearLayers();
    const shown = new Map(event.stations.map((station) => [station.code, station]));
    for (const [code, marker] of this.#stations) {
      if (shown.has(code)) continue;
      marker.remove();
      this.#stations.delete(code);
    }
    for (const [code, station] of shown) {
      if (!this.#stations.has(code)) this.#stations.set(code, this.#addStation(station));
      this.#stations.get(code).getElement().classList.toggle("picked", station.picks.length > 0);
    }
    const picked = event.stations.filter(({ picks }) => picks.length);
    const isInView = this.#framed.length && event.id && this.leaflet.getBounds().contains(this.point(event));
    this.#framed = picked.length && event.id ? [event, ...picked] : event.stations;
    // The map stays where the analyst put it, for as long as it shows the epicentre.
    if (!isSame && !isInView) this.frame();
    if (!event.id) return;
    this.solution.addLayer(L.polygon(this.#ellipse(event), { color: "#c81e1e", weight: 1.5, interactive: false }));
    this.solution.addLayer(this.marker(event, "epicentre"));
  }

  // The star shows where the open event is, so its dot waits for a verdict.
  update({ id, latitude, longitude, magnitude, status }) {
    const place = this.#places.find((each) => each.id === id) ?? this.#places[this.#places.push({ id }) - 1];
    const changesColour = COLOURS[place.status] !== COLOURS[status];
    Object.assign(place, { latitude, longitude, magnitude, status });
    if (changesColour) this.#drawDots();
  }

  frame() {
    this.fit(this.#framed, { padding: [16, 16], maxZoom: 16 });
  }

  highlight({ code }) {
    for (const [own, marker] of this.#stations) marker.getElement().classList.toggle("chosen", own === code);
  }

  #addStation(station) {
    const icon = L.divIcon({ className: "station", iconSize: [13, 12] });
    const marker = L.marker(this.point(station), { icon, keyboard: false });
    marker.bindTooltip(element("span", {}, station.code)).on("click", () => this.onStation(station.code));
    return marker.addTo(this.leaflet);
  }

  #ellipse({ latitude, longitude, major_error_km: major, minor_error_km: minor, error_azimuth_deg: azimuth }) {
    const turn = ((azimuth ?? 0) * Math.PI) / 180;
    return Array.from({ length: 36 }, (_, step) => {
      const [along, across] = [major * Math.cos((step * Math.PI) / 18), (minor ?? major) * Math.sin((step * Math.PI) / 18)];
      const north = (along * Math.cos(turn) - across * Math.sin(turn)) / KM_PER_DEGREE;
      const east = (along * Math.sin(turn) + across * Math.cos(turn)) / KM_PER_DEGREE / Math.cos((latitude * Math.PI) / 180);
      return this.point({ latitude: latitude + north, longitude: longitude + east });
    });
  }

  #drawDots() {
    const { x: width, y: height } = this.leaflet.getSize();
    Object.assign(this.#canvas, { width, height });
    L.DomUtil.setPosition(this.#canvas, this.leaflet.containerPointToLayerPoint([0, 0]));
    const context = this.#canvas.getContext("2d");
    const isCrowded = this.#places.length > 2000;
    context.globalAlpha = 0.65;
    for (const place of this.#places) {
      const { x, y } = (place.pixel = this.leaflet.latLngToContainerPoint(this.point(place)));
      const radius = Math.max(1, place.magnitude ?? 1) * (isCrowded ? 0.6 : 1.3);
      context.fillStyle = COLOURS[place.status];
      if (radius < 2) {
        context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      } else {
        context.beginPath();
        context.arc(x, y, radius, 0, 2 * Math.PI);
        context.fill();
      }
    }
  }
}
