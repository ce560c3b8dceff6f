// The list of earthquakes: the largest of the month, and then all of them, newest first, a page at a time.

import { byId, element } from "../common/dom.js";
import { getJson } from "../common/feed.js";
import { whereIs } from "../common/geography.js";
import { listed, localTime, number, say } from "../common/language.js";

const PAGE_ROWS = 20;

export class RecentEvents {
  places = [];
  #largest = [];
  #events = null;
  // The time before which each page after the first begins.
  #pageEnds = [];

  constructor(map, feed) {
    Object.assign(this, { map, feed, layer: map.layer() });
    byId("older").addEventListener("click", () => this.#turn([...this.#pageEnds, this.#events.at(-1).time]));
    byId("newer").addEventListener("click", () => this.#turn(this.#pageEnds.slice(0, -1)));
  }

  async load() {
    this.#largest = (await getJson("api/largest")).sort((a, b) => b.magnitude - a.magnitude);
    if (!this.#pageEnds.length) await this.#loadPage([]);
    this.show();
  }

  show() {
    if (!this.#events) return;
    byId("no-events").hidden = this.#events.length > 0;
    byId("events").replaceChildren(...this.#events.map((event) => this.#row(event)));
    // They need no list of their own while they head the other.
    const heads = this.#events.slice(0, 3).map(({ id }) => id);
    byId("largest-events").hidden = this.#largest.every(({ id }) => heads.includes(id));
    byId("largest").replaceChildren(...this.#largest.map((event) => this.#row(event)));
    byId("newer").hidden = !this.#pageEnds.length;
    byId("older").hidden = !this.hasOlder;
    this.layer.clearLayers();
    for (const event of new Map([...this.#largest, ...this.#events].map((each) => [each.id, each])).values()) {
      const radius = 2 + 1.5 * Math.max(1, event.magnitude ?? 1);
      const style = { radius, color: "#9a3412", weight: 1, fillColor: "#fb923c", fillOpacity: 0.6, interactive: false };
      this.layer.addLayer(L.circleMarker(this.map.point(event), style));
    }
  }

  async #loadPage(pageEnds) {
    const end = pageEnds.length ? { end: pageEnds.at(-1) } : {};
    const events = await getJson(`api/events?${new URLSearchParams({ limit: PAGE_ROWS + 1, unlocated: true, ...end })}`);
    [this.#events, this.#pageEnds, this.hasOlder] = [events.slice(0, PAGE_ROWS), pageEnds, events.length > PAGE_ROWS];
  }

  // A lost connection has its own banner.
  async #turn(pageEnds) {
    await this.#loadPage(pageEnds).catch(() => {});
    this.show();
    byId("events").scrollIntoView({ block: "nearest" });
  }

  #row(event) {
    // The list is fetched only now and then, and must not contradict the alert above it.
    const newest = this.feed.alerts.get(event.alert_id) ?? event;
    const size = newest.magnitude >= 5.5 ? "large" : newest.magnitude >= 4 ? "medium" : "small";
    const detail = listed(localTime(event.time), say("depth", { km: number(newest.depth_km) }));
    // In a drill the banner says it of them all.
    const tag = event.exercise && !this.feed.status?.exercise ? element("em", { class: "tag" }, say("exerciseTag")) : null;
    const link = element(
      "a",
      { href: `earthquake?id=${encodeURIComponent(event.id)}` },
      element("b", { class: `magnitude ${size}` }, newest.magnitude == null ? "?" : number(newest.magnitude, 1)),
      element("span", {}, element("strong", {}, whereIs(newest, this.places)), element("small", {}, detail, " ", tag)),
    );
    return element("li", {}, link);
  }
}
