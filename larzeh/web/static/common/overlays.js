// What the maps draw under their markers: the forecast shaking, ruptures, and the names of towns.

import { element } from "./dom.js";
import { getJson } from "./feed.js";
import { COLOURS, intensityAt, level, paint } from "./forecast.js";

const CELL_PX = 6;
const LEAST_DRAWN = 3;
const LABEL_PX = { across: 45, down: 24 };
const MOST_LABELS = 40;
const RUPTURE = { color: "#14212b", weight: 5, interactive: false, className: "rupture" };

export class ShakingOverlay {
  #alerts = [];
  #image = null;

  constructor(map) {
    Object.assign(this, { map: map.leaflet, ruptures: map.layer(), point: (place) => map.point(place) });
    this.map.createPane("shaking").style.zIndex = 250;
    this.map.on("moveend resize", () => this.#draw());
  }

  show(alerts) {
    if (alerts.length === this.#alerts.length && alerts.every((alert, index) => alert === this.#alerts[index])) return;
    this.#alerts = alerts;
    this.ruptures.clearLayers();
    for (const { rupture } of alerts.filter((alert) => alert.rupture?.length)) {
      this.ruptures.addLayer(L.polyline(rupture.map(this.point), RUPTURE));
    }
    this.#draw();
  }

  #draw() {
    this.#image?.remove();
    const size = this.map.getSize();
    if (!this.#alerts.length || !size.x || !size.y) return;
    const canvas = element("canvas", { width: Math.ceil(size.x / CELL_PX), height: Math.ceil(size.y / CELL_PX) });
    const context = canvas.getContext("2d");
    for (let x = 0; x < canvas.width; x++) {
      for (let y = 0; y < canvas.height; y++) {
        const { lat, lng } = this.map.containerPointToLatLng([(x + 0.5) * CELL_PX, (y + 0.5) * CELL_PX]);
        const shown = level(Math.max(...this.#alerts.map((alert) => intensityAt({ latitude: lat, longitude: lng }, alert))));
        if (shown < LEAST_DRAWN) continue;
        context.fillStyle = COLOURS[shown];
        context.fillRect(x, y, 1, 1);
      }
    }
    const corners = [[0, 0], [canvas.width * CELL_PX, canvas.height * CELL_PX]];
    const bounds = corners.map((corner) => this.map.containerPointToLatLng(corner));
    const options = { pane: "shaking", opacity: 0.75, className: "shaking-map" };
    this.#image = L.imageOverlay(canvas.toDataURL(), bounds, options).addTo(this.map);
  }
}

export const shakingScale = () => [3, 4, 5, 6, 7, 8, 9].map((intensity) => paint(element("b"), intensity));

// As many names as fit the view without touching. Earlier places win.
export class TownLabels {
  #places = [];

  constructor(map) {
    Object.assign(this, { map, layer: map.layer() });
    map.leaflet.on("moveend resize", () => this.show(this.#places));
  }

  show(places) {
    this.#places = places;
    this.layer.clearLayers();
    const { leaflet } = this.map;
    const taken = [];
    for (const place of places) {
      if (taken.length === MOST_LABELS) break;
      if (!leaflet.getBounds().contains(this.map.point(place))) continue;
      const { x, y } = leaflet.latLngToContainerPoint(this.map.point(place));
      const half = Math.max(LABEL_PX.across, 4 * place.name.length);
      if (taken.some((other) => Math.abs(other.x - x) < half + other.half && Math.abs(other.y - y) < 2 * LABEL_PX.down)) continue;
      taken.push({ x, y, half });
      this.layer.addLayer(this.map.marker(place, "site", place.name));
    }
  }
}

// The operator's own sites come first, and stand in for towns of the same name.
export function withTowns(sites, towns) {
  const names = new Set(sites.map((site) => site.name));
  return [...sites, ...towns.filter((town) => !names.has(town.name))];
}

export async function loadPlaces(map) {
  const [area, towns] = await Promise.all([getJson("api/area"), getJson("api/towns")]).catch(() => [{ sites: [] }, []]);
  map.useTiles(area.tiles);
  return withTowns(area.sites, towns);
}
