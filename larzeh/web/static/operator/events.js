// The list of events, and the chosen one's plots. Until one is chosen, the first is shown.

import { byId, element, setText } from "../common/dom.js";
import { distanceKm, whereIs } from "../common/geography.js";
import { number, say } from "../common/language.js";
import { ask } from "../common/session.js";
import { figure, fillTable, name, pill, utc } from "../common/tables.js";
import { cancelButton, places } from "./actions.js";
import { INK, PHASE_COLOURS, axis, draw, label } from "./plot.js";

const RECORD_GROWS_FOR_MS = 105_000;
const PAGE_ROWS = 100;
const ORDERS = { time: "time", magnitude: "magnitude", depthKm: "depth_km", stations: "stations" };

export class Events {
  #events = [];
  #chosen = null;
  #drawn = null;
  #busy = false;
  #first = 0;
  #sorting = { by: "time", descending: true };

  constructor(map, feed, onAction) {
    Object.assign(this, { map, feed, onAction, track: map.layer() });
    byId("events-previous").addEventListener("click", () => this.#turnTo(Math.max(0, this.#first - PAGE_ROWS)));
    byId("events-next").addEventListener("click", () => this.#turnTo(this.#first + PAGE_ROWS));
  }

  get path() {
    const { by, descending } = this.#sorting;
    return `events?${new URLSearchParams({ order: ORDERS[by], descending, offset: this.#first, limit: PAGE_ROWS })}`;
  }

  #turnTo(first, sorting = this.#sorting) {
    [this.#first, this.#sorting] = [first, sorting];
    byId("events").parentElement.scrollTop = 0;
    this.onAction();
  }

  get #shown() {
    return this.#events.find((event) => event.id === this.#chosen) ?? this.#events[0];
  }

  show(events = this.#events) {
    this.#events = events;
    const rows = events.map((event) => ({ ...event, where: whereIs(event, places), shown: event === this.#shown }));
    const choose = ({ id }) => {
      this.#chosen = id;
      this.show();
    };
    const attributes = (event) => ({
      "aria-selected": String(event.shown),
      tabindex: 0,
      click: () => choose(event),
      keydown: ({ key, target }) => key === "Enter" && target.tagName === "TR" && choose(event),
    });
    const onSort = (by, descending) => this.#turnTo(0, { by, descending });
    fillTable("events", this.#columns(), rows, attributes, { ...this.#sorting, titles: Object.keys(ORDERS), onSort });
    byId("events-previous").disabled = !this.#first;
    byId("events-next").disabled = events.length < PAGE_ROWS;
    byId("detail").hidden = !this.#shown;
    if (this.#shown) this.#showDetail(this.#shown);
  }

  #columns() {
    const place = (event) => `${event.latitude.toFixed(2)}, ${event.longitude.toFixed(2)} ±${event.uncertainty_km.toFixed(0)} km`;
    return [
      ["time", (event) => utc(event.time)],
      figure("magnitude", (event) => event.magnitude, 1),
      ["state", (event) => this.#state(event)],
      ["location", (event) => [name(event.where), element("small", { dir: "ltr" }, place(event))]],
      figure("depthKm", (event) => event.depth_km, 1),
      figure("stations", (event) => event.stations),
      ["event", (event) => name(event.id)],
    ];
  }

  #state(event) {
    if (event.alert === "cancel") return pill("", say("cancelled"));
    if (event.status === "withdrawn") return pill("", say("status withdrawn"));
    if (!event.alert) return "–";
    return [pill("alert", say("alerted")), cancelButton(() => ({ ...event, id: event.alert_id }), this.onAction)];
  }

  async #showDetail({ id, revision, time }) {
    const growing = this.feed.state !== "ended" && this.feed.nowMs - Date.parse(time) < RECORD_GROWS_FOR_MS;
    const state = [id, revision, say("name"), growing && Math.floor(Date.now() / 3000)].join();
    if (this.#busy || state === this.#drawn) return;
    this.#busy = true;
    try {
      const detail = await ask(`events/${encodeURIComponent(id)}`);
      setText("detail-id", id);
      this.#drawTrack(detail.history);
      await Promise.all([drawSection(detail), drawResiduals(detail), drawHistory(detail)]);
      this.#drawn = state;
    } catch (error) {
      setText("detail-id", error.message);
    } finally {
      this.#busy = false;
    }
  }

  #drawTrack(history) {
    const [points, last] = [history.map((solution) => this.map.point(solution)), history.at(-1)];
    const style = { color: "#9a3412", weight: 1.5, interactive: false };
    this.track.clearLayers();
    this.track.addLayer(L.polyline(points, style));
    this.track.addLayer(L.circle(points.at(-1), { ...style, radius: 1000 * last.uncertainty_km }));
    this.track.addLayer(this.map.marker(last, "epicentre"));
  }
}

const secondsAfter = (event, iso) => (Date.parse(iso) - Date.parse(event.time)) / 1000;

function byPhase(arrivals, x, y, marker) {
  return ["P", "S"].map((phase) => {
    const chosen = arrivals.filter((arrival) => arrival.phase === phase);
    return {
      x: chosen.map(x),
      y: chosen.map(y),
      text: chosen.map((arrival) => `${label(arrival.station)} ${phase} ${number(arrival.residual_s, 2)} s`),
      name: phase,
      hoverinfo: "text",
      mode: "markers",
      marker: { color: PHASE_COLOURS[phase], ...marker(PHASE_COLOURS[phase]) },
    };
  });
}

function drawSection({ event, arrivals, section: { traces, travel } }) {
  const distances = arrivals.map((arrival) => arrival.distance_km);
  const [nearestKm, farthestKm] = [Math.min(...distances), Math.max(...distances)];
  const heightKm = Math.max(1, farthestKm - nearestKm) / Math.max(10, 1.3 * traces.length);
  const wiggles = traces.map((trace) => ({
    x0: (trace.start_ms - Date.parse(event.time)) / 1000,
    dx: trace.step_ms / 1000,
    y: trace.values.map((value) => (value == null ? null : trace.distance_km + heightKm * value)),
    mode: "lines",
    line: { color: INK, width: 0.7 },
    hoverinfo: "skip",
  }));
  const predicted = Object.entries({ P: travel.p_s, S: travel.s_s }).map(([phase, x]) => {
    const line = { color: PHASE_COLOURS[phase], width: 1, dash: "dot" };
    return { x, y: travel.distance_km, mode: "lines", line, hoverinfo: "skip" };
  });
  const tick = (color) => ({ symbol: "line-ns", size: 14, line: { color, width: 2 } });
  const picks = byPhase(arrivals, (a) => secondsAfter(event, a.time), (a) => a.distance_km, tick);
  const range = [nearestKm - 1.3 * heightKm, farthestKm + 1.3 * heightKm];
  byId("picks-only").hidden = traces.length > 0;
  return draw(byId("section"), [...wiggles, ...predicted, ...picks], {
    uirevision: event.id,
    margin: { l: 60, r: 64, t: 8, b: 32 },
    xaxis: axis(say("afterOrigin")),
    yaxis: axis(say("distanceKm"), { range, zeroline: false }),
    annotations: stationLabels(traces, (range[1] - range[0]) / 36),
  });
}

// Beside each trace, moved up where two would overlap.
function stationLabels(traces, apartKm) {
  let y = -Infinity;
  return [...traces].sort((a, b) => a.distance_km - b.distance_km).map(({ station, distance_km }) => {
    y = Math.max(distance_km, y + apartKm);
    return { xref: "paper", x: 1, xanchor: "left", y, text: label(station), showarrow: false, font: { size: 9 } };
  });
}

function drawResiduals({ event, arrivals }) {
  const limitS = 1.2 * Math.max(0.5, ...arrivals.map((arrival) => Math.abs(arrival.residual_s)));
  const traces = byPhase(arrivals, (a) => a.distance_km, (a) => a.residual_s, () => ({ size: 7 }));
  return draw(byId("residuals"), traces, {
    uirevision: event.id,
    showlegend: true,
    xaxis: axis(say("distanceKm")),
    yaxis: axis(say("residualS"), { range: [-limitS, limitS] }),
  });
}

function drawHistory({ event, history }) {
  const x = history.map((solution) => secondsAfter(event, solution.updated));
  const steps = (title, color, value) => {
    return { x, y: history.map(value), name: say(title), mode: "lines+markers", marker: { size: 4 }, line: { color, shape: "hv" } };
  };
  const locations = [
    steps("fromLast", "#9a3412", (solution) => distanceKm(solution, event)),
    steps("uncertainty", "#8795a1", (solution) => solution.uncertainty_km),
    steps("depthOnly", "#0f766e", (solution) => solution.depth_km),
  ];
  const layout = () => ({ uirevision: event.id, xaxis: axis(say("afterOrigin")) });
  const sizes = history.map((solution) => solution.magnitude).filter((size) => size != null);
  const range = sizes.length ? [Math.min(...sizes) - 0.3, Math.max(...sizes) + 0.3] : [0, 8];
  const magnitudes = [steps("magnitude", INK, (solution) => solution.magnitude)];
  return Promise.all([
    draw(byId("magnitudes"), magnitudes, { ...layout(), yaxis: axis(say("magnitude"), { range }) }),
    draw(byId("locations"), locations, { ...layout(), yaxis: axis(say("km"), { rangemode: "tozero" }), showlegend: true }),
  ]);
}
