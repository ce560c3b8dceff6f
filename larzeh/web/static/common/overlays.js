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
  #cells = null;
  // Each alert's forecast in the cells, so that an update of one among many costs only its own.
  #forecasts = new WeakMap();

  constructor(map) {
    Object.assign(this, { map: map.leaflet, ruptures: map.layer(), point: (place) => map.point(place) });
    this.map.createPane("shaking").style.zIndex = 250;
    this.map.on("moveend resize", () => {
      [this.#cells, this.#forecasts] = [null, new WeakMap()];
      this.#draw();
    });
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
    const { width, height, bounds, cells } = (this.#cells ??= this.#divide(size));
    const canvas = element("canvas", { width, height });
    const [context, forecasts] = [canvas.getContext("2d"), this.#alerts.map((alert) => this.#forecast(alert, cells))];
    cells.forEach(({ x, y }, index) => {
      const shown = Math.max(...forecasts.map((levels) => levels[index]));
      if (shown < LEAST_DRAWN) return;
      context.fillStyle = COLOURS[shown];
      context.fillRect(x, y, 1, 1);
    });
    const options = { pane: "shaking", opacity: 0.75, className: "shaking-map" };
    this.#image = L.imageOverlay(canvas.toDataURL(), bounds, options).addTo(this.map);
  }

  #divide(size) {
    const [width, height] = [Math.ceil(size.x / CELL_PX), Math.ceil(size.y / CELL_PX)];
    const at = (x, y) => this.map.containerPointToLatLng([x * CELL_PX, y * CELL_PX]);
    const cells = Array.from({ length: width * height }, (_, index) => {
      const [x, y] = [index % width, Math.floor(index / width)];
      const { lat, lng } = at(x + 0.5, y + 0.5);
      return { x, y, latitude: lat, longitude: lng };
    });
    return { width, height, cells, bounds: [at(0, 0), at(width, height)] };
  }

  #forecast(alert, cells) {
    if (!this.#forecasts.has(alert)) this.#forecasts.set(alert, Uint8Array.from(cells, (cell) => level(intensityAt(cell, alert))));
    return this.#forecasts.get(alert);
  }
}

export const shakingScale = () => [3, 4, 5, 6, 7, 8, 9, 10].map((intensity) => paint(element("b"), intensity));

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
    const [size, taken] = [leaflet.getSize(), []];
    for (const place of places) {
      if (taken.length === MOST_LABELS) break;
      const { x, y } = leaflet.latLngToContainerPoint(this.map.point(place));
      const half = Math.max(LABEL_PX.across, 4 * place.name.length);
      if (x < half || x > size.x - half || y < 0 || y > size.y - LABEL_PX.down) continue;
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
