import { element } from "./dom.js";
import { FELT_FROM_INTENSITY, reachKm } from "./forecast.js";
import { interpolate } from "./geography.js";

const FRONTS = [
  ["p_s", { color: "#2563eb", weight: 2, dashArray: "6 6", fill: false, className: "front-p" }],
  ["s_s", { color: "#dc2626", weight: 3, fill: false, className: "front-s" }],
];
const LARGEST_FRONT_PX = 2000;

export class QuakeMap {
  #fronts = new Map();
  #meridian = null;
  #tiles = null;

  constructor(id, options = {}) {
    this.leaflet = L.map(id, { maxZoom: 13, minZoom: 1, zoomSnap: 0.5, ...options }).setView([20, 0], 1);
    this.leaflet.attributionControl.setPrefix("Leaflet");
    L.tileLayer("map/{z}/{x}/{y}.svg", { attribution: "GSHHG", maxNativeZoom: 13 }).addTo(this.leaflet);
    L.control.scale({ imperial: false }).addTo(this.leaflet);
    new ResizeObserver(() => this.leaflet.invalidateSize()).observe(this.leaflet.getContainer());
  }

  // The coastline stays beneath, and shows wherever a tile cannot be fetched.
  useTiles(tiles) {
    if (!tiles || this.#tiles) return;
    const attribution = element("span", {}, `© ${new URL(tiles).hostname}`).outerHTML;
    this.#tiles = L.tileLayer(tiles, { attribution }).addTo(this.leaflet);
  }

  // Longitudes stay within half a turn of the first one, so that a network on the date line is whole.
  point({ latitude, longitude }) {
    this.#meridian ??= longitude;
    return [latitude, longitude - 360 * Math.round((longitude - this.#meridian) / 360)];
  }

  fit(places, options = {}) {
    if (!places.length) return;
    const bounds = L.latLngBounds(places.map((place) => this.point(place)));
    this.leaflet.invalidateSize();
    this.leaflet.fitBounds(bounds, { padding: [40, 40], maxZoom: 10, animate: false, ...options });
  }

  layer() {
    return L.layerGroup().addTo(this.leaflet);
  }

  marker(place, className, label) {
    const html = element("span", { dir: "auto" }, label ?? "");
    const icon = L.divIcon({ className, html, iconSize: null });
    return L.marker(this.point(place), { icon, interactive: false, keyboard: false });
  }

  drawFronts(alerts, nowMs) {
    for (const [id, drawn] of this.#fronts) {
      if (alerts.includes(drawn.alert)) continue;
      drawn.layer.remove();
      this.#fronts.delete(id);
    }
    for (const alert of alerts) {
      const { circles } = this.#fronts.get(alert.id) ?? this.#addFronts(alert);
      const elapsedS = (nowMs - Date.parse(alert.time)) / 1000;
      // A front ends where nobody feels it. One far larger than the map is left out too, as its dashes are slow to draw.
      const endKm = Math.min(reachKm(alert, FELT_FROM_INTENSITY), LARGEST_FRONT_PX * this.#kmPerPixel);
      FRONTS.forEach(([times], index) => {
        const km = interpolate(elapsedS, alert.profile[times], alert.profile.distance_km);
        const metres = km > 0 && km < endKm ? 1000 * km : 0;
        if (metres !== circles[index].getRadius()) circles[index].setRadius(metres);
      });
    }
  }

  get #kmPerPixel() {
    const centre = this.leaflet.getCenter();
    return centre.distanceTo(this.leaflet.unproject(this.leaflet.project(centre).add([1, 0]))) / 1000;
  }

  #addFronts(alert) {
    const circles = FRONTS.map(([, style]) => L.circle(this.point(alert), { ...style, radius: 0, interactive: false }));
    const layer = L.layerGroup([...circles, this.marker(alert, "epicentre")]).addTo(this.leaflet);
    this.#fronts.set(alert.id, { alert, circles, layer });
    return { circles };
  }
}
