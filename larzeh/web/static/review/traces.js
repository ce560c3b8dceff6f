// The picker, which shows one station closely, over the record section of them all.

import { byId, element, setChildren, setText } from "../common/dom.js";
import { number, say } from "../common/language.js";
import { BANDS } from "./samples.js";
import { Strip, drawAxis } from "./strip.js";

const WIDTH_LIMITS_MS = [50, 1_200_000];
const POOR_RESIDUAL_S = 0.3;
const bandName = ([low, high]) => (low && high ? `${low}–${high} Hz` : low ? `> ${low} Hz` : say("unfiltered"));
export const clock = (ms) => new Date(Math.round(ms)).toISOString().slice(0, 23).replace("T", " ");

function zoomed([start, end], factor, atMs) {
  const width = (end - start) * factor;
  if (width < WIDTH_LIMITS_MS[0] || width > WIDTH_LIMITS_MS[1]) return [start, end];
  return [start, end].map((ms) => atMs + (ms - atMs) * factor);
}

export class Traces {
  event = null;
  station = null;
  phase = "P";
  cursorMs = 0;
  #byStation = new Map();
  #sensors = new Map();
  #rows = new Map();
  #range = [0, 4000];
  #sectionRange = [0, 1];
  #gain = 1;
  #frame = null;

  // `onMove(pick, ms)` hears of a dragged pick, and `onChoose(station)` of the station in the picker.
  constructor(onMove, onChoose) {
    Object.assign(this, { onMove, onChoose, labels: element("div", { class: "lanes" }) });
    const on = {
      hover: (ms) => this.#point(ms),
      click: (ms) => this.choose(this.station, ms, false),
      move: (pick, ms) => this.#move(pick, ms),
      pan: (byMs) => this.#view(this.#range.map((ms) => ms + byMs)),
      zoom: (factor, ms) => this.zoom(factor, ms),
    };
    this.picker = new Strip(on, { zoomsByWheel: true });
    byId("picker").append(this.labels, this.picker.node);
    this.nameFilters();
    for (const id of ["filter", "component"]) byId(id).addEventListener("change", () => this.#redraw());
    byId("alignment").addEventListener("change", () => this.resetSection());
    byId("section").addEventListener("scroll", () => this.#redraw());
    new ResizeObserver(() => this.#redraw()).observe(byId("section"));
  }

  nameFilters() {
    const chosen = Math.max(0, byId("filter").selectedIndex);
    byId("filter").replaceChildren(...BANDS.map((band, index) => element("option", { selected: index === chosen }, bandName(band))));
  }

  // A new solution of the same event leaves the view, and the order of the rows, where the analyst has them.
  show(event, isSame) {
    if (!isSame) [this.#rows, this.#sensors, this.#byStation, this.phase] = [new Map(), new Map(), new Map(), "P"];
    const order = [...this.#rows.keys()];
    const rank = ({ code }) => (order.includes(code) ? order.indexOf(code) : order.length);
    this.event = event;
    this.stations = event.stations.toSorted((a, b) => rank(a) - rank(b));
    this.#rows = new Map(this.stations.map((station) => [station.code, this.#row(station)]));
    setChildren(byId("section"), [...this.#rows.values()].map(({ node }) => node));
    const kept = isSame && this.stations.find(({ code }) => code === this.station.code);
    if (kept) this.station = kept;
    else this.choose(this.stations.find(({ picks }) => picks.length) ?? this.stations[0]);
    if (!isSame) this.resetSection();
    this.#redraw();
  }

  showSamples(byStation) {
    this.#byStation = byStation;
    this.#redraw();
  }

  // The pick that the keys act on.
  get pick() {
    return this.nearest(this.station.picks.filter(({ phase }) => phase === this.phase), this.cursorMs);
  }

  get sensor() {
    return this.#sensorOf(this.station);
  }

  nearest(picks, ms) {
    return picks.toSorted((a, b) => Math.abs(a.time_ms - ms) - Math.abs(b.time_ms - ms))[0];
  }

  choose(station, atMs = null, centres = true) {
    this.station = station;
    const arrivals = [...station.picks, ...Object.entries(station.predicted_ms).map(([phase, ms]) => ({ phase, time_ms: ms }))];
    if (atMs != null) this.phase = this.nearest(arrivals, atMs)?.phase ?? this.phase;
    this.cursorMs = atMs ?? arrivals.find(({ phase }) => phase === this.phase)?.time_ms ?? this.#cursorInSpan();
    const half = (this.#range[1] - this.#range[0]) / 2;
    if (centres) this.#range = [this.cursorMs - half, this.cursorMs + half];
    this.#rows.get(station.code).node.scrollIntoView({ block: "nearest" });
    this.onChoose(station);
    this.#redraw();
  }

  step(rows) {
    this.choose(this.stations[this.stations.indexOf(this.station) + rows] ?? this.station);
  }

  goTo(phase) {
    this.phase = phase;
    this.choose(this.station);
  }

  // By a share of the picker's width, which follows if the cursor would leave it.
  moveCursor(share) {
    const byMs = share * (this.#range[1] - this.#range[0]);
    this.#point(this.cursorMs + byMs);
    if (this.cursorMs < this.#range[0] || this.cursorMs > this.#range[1]) this.#view(this.#range.map((ms) => ms + byMs));
  }

  zoom(factor, atMs = this.cursorMs) {
    this.#view(zoomed(this.#range, factor, atMs));
  }

  zoomSection(factor, atMs = this.cursorMs - this.#zeroOf(this.station)) {
    this.#sectionRange = zoomed(this.#sectionRange, factor, atMs);
    this.#redraw();
  }

  amplify(factor) {
    this.#gain = Math.max(1, Math.min(4096, this.#gain * factor));
    this.#redraw();
  }

  nextSensor() {
    const sensors = this.#sensorsOf(this.station);
    this.#sensors.set(this.station.code, sensors[(sensors.indexOf(this.sensor) + 1) % sensors.length]);
    this.#redraw();
  }

  resetSection() {
    const { id, time_ms: originMs, span_ms: spanMs } = this.event;
    const lastMs = Math.max(100, ...this.stations.map(({ picks, predicted_ms: { S } }) => (picks.length ? S - originMs : 0)));
    const [before, after] = byId("alignment").value === "origin" ? [0.1, 1.5] : [0.15, 0.3];
    this.#sectionRange = id ? [-before * lastMs, after * lastMs] : spanMs.map((ms) => ms - originMs);
    this.#gain = 1;
    this.#redraw();
  }

  #cursorInSpan() {
    const [start, end] = this.event.span_ms;
    return start < this.cursorMs && this.cursorMs < end ? this.cursorMs : this.event.time_ms;
  }

  #zeroOf(station) {
    return station.predicted_ms[byId("alignment").value] ?? this.event.time_ms;
  }

  #view(range) {
    this.#range = range;
    this.#redraw();
  }

  #point(ms) {
    this.cursorMs = ms;
    for (const strip of [this.picker, this.#rows.get(this.station?.code)?.strip]) strip?.showCursor(ms);
    setText("cursor-time", clock(ms).slice(11));
  }

  #move(pick, ms) {
    this.phase = pick.phase;
    this.cursorMs = ms;
    this.onMove(pick, ms);
  }

  #sensorsOf({ code }) {
    return [...new Set(this.#byStation.get(code)?.map((trace) => trace.sensor))];
  }

  #sensorOf(station) {
    const sensors = this.#sensorsOf(station);
    const wishes = [this.#sensors.get(station.code), ...station.picks.map((pick) => pick.sensor)];
    return wishes.find((sensor) => sensors.includes(sensor)) ?? sensors[0] ?? station.picks[0]?.sensor;
  }

  #lanes(station, rows) {
    const sensor = this.#sensorOf(station);
    const own = this.#byStation.get(station.code)?.filter((trace) => trace.sensor === sensor) ?? [];
    return [...rows].map((row) => own.filter((trace) => trace.row === Number(row)));
  }

  #row(station) {
    const row = Object.assign(this.#rows.get(station.code) ?? this.#newRow(station.code), { station });
    const residual = (phase) => {
      const pick = station.picks.find((each) => each.phase === phase);
      const kinds = [phase, pick?.manual && "manual", Math.abs(pick?.residual_s) > POOR_RESIDUAL_S && "poor"];
      return element("span", { class: kinds.filter(Boolean).join(" ") }, pick ? number(pick.residual_s, 2) : "");
    };
    const size = element("span", {}, station.magnitude == null ? "" : number(station.magnitude, 1));
    const distance = element("span", {}, number(station.distance_km, station.distance_km < 100 ? 1 : 0));
    row.facts.replaceChildren(element("b", {}, station.code), distance, residual("P"), residual("S"), size);
    row.node.classList.toggle("unpicked", !station.picks.length);
    return row;
  }

  #newRow(code) {
    const row = { facts: element("div", { class: "facts", click: () => this.choose(row.station) }) };
    row.strip = new Strip({
      click: (ms) => this.choose(row.station, ms),
      move: (pick, ms) => {
        this.choose(row.station, ms);
        this.#move(pick, ms);
      },
      pan: (byMs) => {
        this.#sectionRange = this.#sectionRange.map((ms) => ms + byMs);
        row.strip.range = row.strip.range.map((ms) => ms + byMs);
        this.#redraw();
      },
      zoom: (factor, ms) => this.zoomSection(factor, ms - this.#zeroOf(row.station)),
    });
    row.node = element("div", { class: "row", "data-code": code }, row.facts, row.strip.node);
    return row;
  }

  #redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      if (!this.station) return;
      this.#drawPicker();
      this.#drawSection();
    });
  }

  #drawPicker() {
    const { station } = this;
    const lanes = this.#lanes(station, "012");
    this.picker.draw(lanes, this.#range, BANDS[byId("filter").selectedIndex], this.#gain);
    this.picker.mark(station, this.pick);
    this.#point(this.cursorMs);
    this.labels.replaceChildren(...lanes.map(([trace]) => element("span", {}, trace?.channel ?? "–")));
    drawAxis(byId("picker-axis"), this.#range.map((ms) => ms - this.event.time_ms));
    const facts = [station.code, `${number(station.azimuth_deg)}°`, this.#gain > 1 && `×${number(this.#gain)}`];
    setText("station", facts.filter(Boolean).join("  "));
    byId("picker").dataset.drawn = lanes.some((traces) => traces.length) ? `${this.event.id} ${station.code}` : "";
  }

  // Only rows in view are drawn, and their waveforms only if those would change.
  #drawSection() {
    const [section, components, band] = [byId("section"), byId("component").value, BANDS[byId("filter").selectedIndex]];
    section.dataset.lanes = components.length;
    const { top, bottom } = section.getBoundingClientRect();
    const inView = [...this.#rows.values()].filter(({ node }) => {
      const box = node.getBoundingClientRect();
      return box.bottom > top && box.top < bottom;
    });
    for (const { node, station } of this.#rows.values()) node.ariaSelected = String(station === this.station);
    for (const row of inView) {
      const lanes = this.#lanes(row.station, components);
      const range = this.#sectionRange.map((ms) => ms + this.#zeroOf(row.station));
      const state = [...range, band, components, section.clientWidth, section.clientHeight, lanes.flat()[0]];
      if (state.some((value, index) => value !== row.drawn?.[index])) row.strip.draw(lanes, range, band, 1);
      row.drawn = state;
      row.strip.mark(row.station);
      row.strip.showCursor(row.station === this.station ? this.cursorMs : null);
    }
    drawAxis(byId("section-axis"), this.#sectionRange);
  }
}
