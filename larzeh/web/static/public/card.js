// The card of one alert, and the list from which the others open.

import { byId, element, setText } from "../common/dom.js";
import { paint } from "../common/forecast.js";
import { nameOf, whereIs } from "../common/geography.js";
import { listed, localTime, number, say } from "../common/language.js";
import { titleOf } from "./warnings.js";

const timeOf = (alert) => localTime(alert.time, { timeStyle: "medium" });

export function showCard(warning, placeName, places, nowMs) {
  const { alert, shaking, severity, isOver, isUrgent } = warning;
  Object.assign(byId("alert").dataset, { event: alert.id, version: alert.version, severity, over: isOver });
  setText("alert-title", titleOf(warning));
  byId("size").hidden = alert.magnitude == null;
  setText("magnitude", number(alert.magnitude, 1));
  setText("where", whereIs(alert, places));
  const basis = alert.basis === "shaking" ? say("fromShaking") : say("depth", { km: number(alert.depth_km) });
  setText("alert-notes", listed(timeOf(alert), basis, say("estimate", { n: number(alert.version) })));
  byId("forecast").hidden = !shaking;
  byId("no-place").hidden = Boolean(shaking) || isOver;
  if (shaking) showForecast(warning, placeName, nowMs);
  byId("steps").hidden = !isUrgent;
  const advice = { strong: isOver ? "adviceAfter" : "adviceStrong", mild: "adviceMild", distant: "adviceDistant" };
  setText("advice", say(advice[severity]));
}

function showForecast({ shaking: { arrivalMs, intensity }, severity, isOver }, place, nowMs) {
  // Rounded down: a warning must not promise time that is not there.
  const seconds = Math.floor((arrivalMs - nowMs) / 1000);
  const counting = seconds > 0;
  byId("timer").hidden = severity === "distant";
  byId("countdown").classList.toggle("word", !counting);
  setText("countdown", counting ? number(seconds) : say(isOver ? "passed" : "now"));
  const caption = counting ? (seconds === 1 ? "secondUntil" : "secondsUntil") : isOver ? "passedAt" : "shakingAt";
  setText("countdown-caption", say(caption, { place }));
  paint(byId("intensity"), intensity);
  setText("intensity-caption", say(isOver ? "estimatedShaking" : "expectedShaking"));
  setText("intensity-word", say(intensity ? `intensity${intensity}` : "intensityUnknown"));
}

// An earthquake that shook the place harder than the card's stays in view beneath it.
export function showAfterwards(warning, places, onOpen) {
  byId("afterwards").hidden = !warning;
  if (!warning) return;
  setText("afterwards-name", listed(nameOf(warning.alert, places), timeOf(warning.alert)));
  byId("afterwards").onclick = () => onOpen(warning.alert.id);
}

let drawn = "";

// Drawn again only when it would change, so that a touch is never swallowed.
export function showOthers(others, places, onOpen) {
  const rows = others.map(({ alert, shaking, intensity }) => {
    return [alert.id, nameOf(alert, places), timeOf(alert), shaking ? shaking.intensity : intensity];
  });
  byId("others").hidden = !rows.length;
  if (drawn === JSON.stringify(rows)) return;
  drawn = JSON.stringify(rows);
  const button = ([id, name, time, intensity]) => {
    const text = element("span", {}, name, element("small", {}, time));
    return element("button", { click: () => onOpen(id) }, paint(element("b", { class: "level" }), intensity), text);
  };
  byId("other-alerts").replaceChildren(...rows.map(button));
}

export function showCancelled(cancelled, places) {
  byId("cancelled").hidden = !cancelled.length;
  setText("cancelled-where", cancelled.map(({ alert }) => listed(nameOf(alert, places), timeOf(alert))).join("\n"));
}
