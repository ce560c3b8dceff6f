// The stations' table and map. One page of rows and one canvas keep thousands of stations quick.

import { byId, element, setChildren, setText } from "../common/dom.js";
import { level, paint } from "../common/forecast.js";
import { listed, number, say } from "../common/language.js";
import { showPager } from "../common/tables.js";
import { confirmAction } from "./actions.js";

const PAGE_ROWS = 50;
const COLOURS = { silent: "#c81e1e", suspect: "#7c3aed", late: "#d97706", muted: "#8795a1", live: "#0f766e" };
const WORST_FIRST = Object.keys(COLOURS);
const ORDERS = {
  code: () => 0,
  state: (station) => WORST_FIRST.indexOf(station.state),
  delay_s: (station) => -(station.delay_s ?? 1e12),
  intensity: (station) => -(station.intensity ?? 0),
  gaps: (station) => -station.gaps,
  spool_depth: (station) => -station.spool_depth,
};

export class Stations {
  #stations = [];
  #markers = new Map();
  #rows = new Map();
  #order = "state";
  #page = 0;
  // Its own pane, beneath the fronts of an earthquake.
  #canvas = L.canvas({ pane: "stations", tolerance: 4 });

  constructor(map, waveforms, onAction) {
    Object.assign(this, { map, waveforms, onAction });
    map.leaflet.createPane("stations").style.zIndex = 390;
    const turnTo = (page) => {
      this.#page = page;
      this.#showTable();
      byId("stations").parentElement.scrollTop = 0;
    };
    byId("search").addEventListener("input", () => turnTo(0));
    byId("previous").addEventListener("click", () => turnTo(this.#page - 1));
    byId("next").addEventListener("click", () => turnTo(this.#page + 1));
    for (const button of document.querySelectorAll("[data-sort]")) {
      button.addEventListener("click", () => {
        this.#order = button.dataset.sort;
        turnTo(0);
      });
    }
  }

  show(stations = this.#stations) {
    if (!this.#stations.length) this.map.fit(stations);
    this.#stations = stations;
    this.#showMarkers();
    this.#showTable();
  }

  #toggle(code) {
    this.waveforms.toggle(code);
    this.show();
  }

  #showMarkers() {
    const radius = this.#stations.length > 200 ? 4 : 7;
    for (const station of this.#stations) {
      const marker = this.#markers.get(station.code) ?? this.#addMarker(station, radius);
      const chosen = this.waveforms.has(station.code);
      const style = { fillColor: COLOURS[station.state], color: chosen ? "#14212b" : "#fff", weight: chosen ? 3 : 1 };
      if (marker.options.fillColor !== style.fillColor || marker.options.color !== style.color) marker.setStyle(style);
    }
  }

  #addMarker(station, radius) {
    const marker = L.circleMarker(this.map.point(station), { renderer: this.#canvas, radius, fillOpacity: 1 });
    marker.bindTooltip(() => element("span", {}, `${station.code} ${station.name ?? ""}`));
    marker.on("click", () => this.#toggle(station.code)).addTo(this.map.leaflet);
    this.#markers.set(station.code, marker);
    return marker;
  }

  #showTable() {
    const wanted = byId("search").value.trim().toLowerCase();
    const rank = ORDERS[this.#order];
    const found = this.#stations
      .filter((s) => [s.code, s.name, s.node, ...s.clusters].join(" ").toLowerCase().includes(wanted))
      .sort((a, b) => rank(a) - rank(b) || (a.code < b.code ? -1 : 1));
    this.#page = Math.max(0, Math.min(this.#page, Math.ceil(found.length / PAGE_ROWS) - 1));
    const first = this.#page * PAGE_ROWS;
    const rows = found.slice(first, first + PAGE_ROWS).map((station) => this.#row(station));
    setChildren(byId("stations").tBodies[0], rows);
    for (const button of document.querySelectorAll("[data-sort]")) {
      button.parentElement.ariaSort = button.dataset.sort === this.#order ? "other" : null;
    }
    byId("pager").hidden = found.length <= PAGE_ROWS;
    showPager("pager", first, rows.length, found.length);
  }

  // Rows are updated in place, so that a refresh never swallows a click.
  #row(station) {
    const row = this.#rows.get(station.code) ?? this.#addRow(station);
    const [tick, , state, intensity, delay, gaps, spool, button] = [...row.cells].map((cell) => cell.firstElementChild ?? cell);
    row.dataset.state = station.state;
    tick.checked = this.waveforms.has(station.code);
    tick.ariaLabel = say("showWaveforms", { station: station.code });
    state.className = `pill ${station.state}`;
    setText(state, say(station.state));
    setText(row.querySelector(".fault"), station.fault_detail ?? station.fault ?? "");
    paint(intensity, station.intensity).hidden = !(level(station.intensity) > 1);
    setText(delay, number(station.delay_s, 1));
    setText(gaps, number(station.gaps));
    setText(spool, number(station.spool_depth));
    setText(button, say(station.state === "muted" ? "unmute" : "mute"));
    return row;
  }

  #addRow({ code, name, node }) {
    const mute = () => {
      const muted = row.dataset.state !== "muted";
      const question = say(muted ? "confirmMute" : "confirmUnmute", { target: code });
      confirmAction(question, "mute", { station: code, muted }, this.onAction);
    };
    const about = listed(name, node);
    const fault = element("p", { class: "fault", dir: "ltr" });
    const row = element(
      "tr",
      { "data-code": code },
      element("td", {}, element("input", { type: "checkbox", change: () => this.#toggle(code) })),
      element("td", { title: about }, element("bdi", {}, code), element("small", { dir: "auto" }, about), fault),
      element("td", {}, element("span")),
      element("td", {}, element("b", { class: "level" })),
      ...[0, 1, 2].map(() => element("td", { class: "number" })),
      element("td", {}, element("button", { click: mute })),
    );
    this.#rows.set(code, row);
    return row;
  }
}
