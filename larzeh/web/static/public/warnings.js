// What each alert means at the visitor's place, and which of several matters most.

import { FELT_FROM_INTENSITY, arrivalMs, reachKm, shakingAt } from "../common/forecast.js";
import { say } from "../common/language.js";

const SHOWN_AFTER_ORIGIN_MS = 180_000;
const SHOWN_AFTER_ISSUE_MS = 60_000;
const PROTECT_FROM_INTENSITY = 4;

// Shaking lasts while the rupture runs, at 2 km/s along Wells and Coppersmith's length, and spreads out with distance.
function endMs(alert, km) {
  const ruptureKm = 10 ** (0.59 * (alert.magnitude ?? 7) - 2.44);
  return arrivalMs(alert, km) + 1000 * (30 + ruptureKm / 2 + km / 10);
}

function warningOf(alert, place, nowMs) {
  const shaking = place ? shakingAt(place, alert) : null;
  // With no place, or no forecast for it, it goes by the worst that is forecast anywhere.
  const unknown = shaking && alert.basis === "shaking" ? FELT_FROM_INTENSITY : Math.round(alert.max_intensity ?? 10);
  const intensity = shaking?.intensity ?? unknown;
  const severity = intensity >= PROTECT_FROM_INTENSITY ? "strong" : intensity >= FELT_FROM_INTENSITY ? "mild" : "distant";
  // With no place that feels it, it is over once the farthest who should take cover may stand up.
  const isOver = nowMs > endMs(alert, shaking && severity !== "distant" ? shaking.km : reachKm(alert, PROTECT_FROM_INTENSITY));
  const isNews = nowMs < Math.max(Date.parse(alert.time) + SHOWN_AFTER_ORIGIN_MS, Date.parse(alert.issued) + SHOWN_AFTER_ISSUE_MS);
  // Strong shaking stays for as long as the feed has its alert.
  const isShown = isNews || (alert.kind !== "cancel" && (severity === "strong" || !isOver));
  return { alert, shaking, intensity, severity, isOver, isShown, isUrgent: severity === "strong" && !isOver };
}

// A real earthquake leads, then one to take cover from now, then the strongest, then the newest.
const rank = ({ alert, isUrgent, intensity }) => [!alert.exercise, isUrgent, intensity, Date.parse(alert.time)];
const byUrgency = (a, b) => rank(b).map((value, index) => value - rank(a)[index]).find(Boolean) ?? 0;

export function currentWarnings(feed, place) {
  const { nowMs } = feed;
  return [...feed.alerts.values()].map((alert) => warningOf(alert, place, nowMs)).filter((each) => each.isShown).sort(byUrgency);
}

export function titleOf({ alert, shaking, severity, isOver }) {
  if (severity === "strong") return say(isOver ? "afterTitle" : alert.exercise ? "exerciseAlertTitle" : "alertTitle");
  return say(shaking?.intensity == null || (isOver && severity === "mild") ? "elsewhereTitle" : `${severity}Title`);
}
