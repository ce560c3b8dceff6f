// The alerts that stand now, at the top of the page, each with its Cancel button.

import { byId, element, setChildren, setText } from "../common/dom.js";
import { paint } from "../common/forecast.js";
import { nameOf, whereIs } from "../common/geography.js";
import { listed, number, say } from "../common/language.js";
import { cancelButton, places, timeOf } from "./actions.js";

const STILL_AFTER_TOUCH_MS = 5000;

const rows = new Map();
const unseen = new Set();
let touchedMs = -Infinity;

byId("active").addEventListener("pointerdown", () => (touchedMs = performance.now()));

// The largest leads, and the others follow as they came. Under a hand no row moves, and new ones go last.
export function showActive(alerts, onAction) {
  const list = byId("active");
  for (const alert of alerts.toSorted((a, b) => a.time.localeCompare(b.time))) fill(rows.get(alert.id) ?? addRow(alert.id, onAction), alert);
  for (const row of rows.values()) row.lastElementChild.disabled = !alerts.includes(row.alert);
  if (!list.matches(":hover") && performance.now() - touchedMs > STILL_AFTER_TOUCH_MS) {
    for (const [id, row] of rows) if (!alerts.includes(row.alert)) rows.delete(id);
    const size = (row) => row.alert.magnitude ?? row.alert.max_intensity ?? 0;
    const [largest] = [...rows.values()].sort((a, b) => size(b) - size(a));
    setChildren(list, [...new Set([largest, ...rows.values()])].filter(Boolean));
  }
  list.hidden = !rows.size;
  showUnseen();
}

function fill(row, alert) {
  row.alert = alert;
  const [size, text, intensity, button] = row.children;
  setText(size, alert.magnitude == null ? "?" : `M${number(alert.magnitude, 1)}`);
  setText(text.firstElementChild, listed(timeOf(alert), whereIs(alert, places)));
  const spread = alert.magnitude_uncertainty;
  const facts = [
    say("stationCount", { n: number(alert.stations) }),
    say(`basis ${alert.basis}`),
    say("placedWithin", { km: number(alert.uncertainty_km) }),
    spread != null && say("sizedWithin", { type: alert.magnitude_type, spread: number(spread, 1) }),
  ];
  setText(text.lastElementChild, listed(...facts));
  paint(intensity, alert.max_intensity).title = say("highestIntensity");
  setText(button, say("cancelAlert"));
}

function addRow(id, onAction) {
  const text = element("span", {}, element("strong"), element("small"));
  const button = cancelButton(() => row.alert, onAction);
  const row = element("li", { class: "card", "data-id": id }, element("b"), text, element("b", { class: "level" }), button);
  byId("active").append(row);
  rows.set(id, row);
  unseen.add(row);
  return row;
}

// An alert that has not been on screen gets a notice that is, and that leads to it.
function showUnseen() {
  const frame = byId("active").getBoundingClientRect();
  for (const row of unseen) {
    const { top, height } = row.getBoundingClientRect();
    const isInView = Math.max(0, frame.top) < top + height / 2 && top + height / 2 < Math.min(innerHeight, frame.bottom);
    if (isInView || !row.isConnected) unseen.delete(row);
  }
  const newest = [...unseen].at(-1);
  byId("notice").hidden = !newest?.offsetParent;
  if (!newest) return;
  setText("notice", say("newAlert", { name: nameOf(newest.alert, places) }));
  byId("notice").onclick = () => newest.scrollIntoView({ block: "center" });
}
