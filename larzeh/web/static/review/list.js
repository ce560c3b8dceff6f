// The events, a page at a time. Rows keep their places while they are worked on.

import { byId, element } from "../common/dom.js";
import { number, say } from "../common/language.js";
import { ask } from "../common/session.js";
import { figure, fillTable, pill, showPager } from "../common/tables.js";
import { clock } from "./traces.js";

const PAGE_ROWS = 100;
const ORDERS = { doubt: "doubt", time: "time", shortMagnitude: "magnitude", shortStations: "stations", rms: "rms", gap: "gap" };

export const statusPill = ({ status }) => pill(status, say(`status ${status}`));

const COLUMNS = [
  ["time", (event) => element("bdi", { dir: "ltr" }, clock(event.time_ms).slice(0, 19))],
  figure("shortMagnitude", (event) => event.magnitude, 1),
  figure("shortStations", (event) => event.stations),
  figure("rms", (event) => event.rms_s, 2),
  ["gap", (event) => `${number(event.gap_deg)}°`, "number"],
  ["doubt", (event) => (event.status === "automatic" ? element("meter", { value: event.doubt }) : statusPill(event))],
];

export class EventList {
  rows = [];
  #count = 0;
  #first = 0;
  #sorting = { by: "doubt", descending: true };
  #shown = null;
  #asked = 0;

  // `attempt(job)` runs a job and reports its failure. `onFilter()` hears of each new selection.
  constructor({ attempt, onOpen, onFilter }) {
    Object.assign(this, { attempt, onOpen });
    byId("filters").addEventListener("change", () => attempt(() => this.reload().then(onFilter)));
    byId("previous").addEventListener("click", () => attempt(() => this.#load(Math.max(0, this.#first - PAGE_ROWS))));
    byId("next").addEventListener("click", () => attempt(() => this.#load(this.#first + PAGE_ROWS)));
  }

  reload() {
    return this.#load(0);
  }

  // Marks an event as the open one, and brings its row up to date.
  select(event) {
    this.#shown = event.id;
    this.update(event);
    byId("events").querySelector('[aria-selected="true"]')?.scrollIntoView({ block: "nearest" });
  }

  update({ row }) {
    this.rows = this.rows.map((each) => (each.id === row?.id ? row : each));
    this.draw();
  }

  beside(id, step) {
    return this.rows[this.rows.findIndex((row) => row.id === id) + step];
  }

  // Reviewed events may have left the selection or sunk in it, so at a page's end the same page is read again.
  async after(id) {
    if (this.beside(id, 1)) return this.beside(id, 1);
    const seen = new Set(this.rows.map((row) => row.id));
    for (const first of [this.#first, this.#first + PAGE_ROWS]) {
      if (first >= this.#count) break;
      await this.#load(first);
      const unseen = this.rows.find((row) => !seen.has(row.id));
      if (unseen) return unseen;
    }
  }

  async before(id) {
    if (this.beside(id, -1) || !this.#first) return this.beside(id, -1);
    await this.#load(Math.max(0, this.#first - PAGE_ROWS));
    return this.rows.at(-1);
  }

  draw() {
    const onSort = (by, descending) => {
      this.#sorting = { by, descending };
      this.attempt(() => this.#load(0));
    };
    const rows = this.rows.map((row) => ({ ...row, shown: row.id === this.#shown }));
    const attributes = ({ id, shown }) => ({ "data-id": id, "aria-selected": String(shown), click: () => this.onOpen(id) });
    fillTable("events", COLUMNS, rows, attributes, { ...this.#sorting, titles: Object.keys(ORDERS), onSort });
    showPager("pager", this.#first, rows.length, this.#count);
  }

  query(more = {}) {
    const filters = [...new FormData(byId("filters"))].filter(([, value]) => value.trim());
    return new URLSearchParams([...filters, ...Object.entries(more)]);
  }

  async #load(first) {
    const { by, descending } = this.#sorting;
    const turn = ++this.#asked;
    const { count, events } = await ask(`events?${this.query({ order: ORDERS[by], descending, offset: first, limit: PAGE_ROWS })}`);
    if (turn !== this.#asked) return;
    [this.rows, this.#count, this.#first] = [events, count, first];
    this.draw();
    byId("events").parentElement.scrollTop = 0;
  }
}
