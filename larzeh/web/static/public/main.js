import { byId, element, setText } from "../common/dom.js";
import { Feed, getJson, showLink } from "../common/feed.js";
import { shakingAt, whereIs } from "../common/geography.js";
import { localTime, number, say, startLanguage } from "../common/language.js";
import { QuakeMap } from "../common/map.js";
import { PlaceChooser } from "./place.js";

const SHOWN_AFTER_ORIGIN_MS = 180_000;
const SHAKING_LASTS_MS = 60_000;
const LIST_EVERY_MS = 10_000;
const PROTECT_FROM_INTENSITY = 4;
const ROMAN = ["", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"];

let sites = [];
let events = null;
let framed = null;
let stale = true;
let areaKnown = false;
let nextLoadMs = 0;

startLanguage(() => {
  chooser.offer(sites);
  showEvents();
  show();
});
const map = new QuakeMap("map");
const [siteLayer, eventLayer] = [map.layer(), map.layer()];
const chooser = new PlaceChooser(map, show);
const feed = new Feed({
  onAlert: show,
  onStatus(changed) {
    stale ||= changed;
    if (feed.state === "offline") areaKnown = false;
    else if (stale && performance.now() >= nextLoadMs) load();
    show();
  },
});
setInterval(show, 100);

async function load() {
  stale = false;
  // Events change every second during an earthquake, and a crowd must not ask in step.
  nextLoadMs = performance.now() + LIST_EVERY_MS * (0.5 + Math.random());
  try {
    if (!areaKnown) showArea(await getJson("api/area"));
    events = await getJson("api/events?limit=20");
    showEvents();
  } catch {
    stale = true;
  }
  if (!areaKnown) [stale, nextLoadMs] = [true, 0];
}

function showArea(area) {
  areaKnown = area.corners.length > 0;
  if (JSON.stringify(area.sites) !== JSON.stringify(sites)) showSites(area.sites);
  if (!framed && areaKnown) {
    map.fit([...area.corners, ...sites]);
    framed = "area";
  }
  map.useTiles(area.tiles);
}

function showSites(named) {
  sites = named;
  chooser.offer(sites);
  siteLayer.clearLayers();
  for (const site of sites.slice(0, 40)) siteLayer.addLayer(map.marker(site, "site", site.name));
}

function showEvents() {
  if (!events) return;
  byId("no-events").hidden = events.length > 0;
  byId("events").replaceChildren(...events.map(eventRow));
  eventLayer.clearLayers();
  for (const event of events) {
    const radius = 2 + 1.5 * Math.max(1, event.magnitude ?? 1);
    const style = { radius, color: "#9a3412", weight: 1, fillColor: "#fb923c", fillOpacity: 0.6, interactive: false };
    eventLayer.addLayer(L.circleMarker(map.point(event), style));
  }
}

function eventRow(event) {
  const size = event.magnitude >= 5.5 ? "large" : event.magnitude >= 4 ? "medium" : "small";
  const detail = `${localTime(event.time)} · ${say("depth", { km: number(event.depth_km) })}`;
  const tag = event.exercise ? element("em", { class: "tag" }, say("exerciseTag")) : null;
  const button = element(
    "button",
    { type: "button", click: () => map.leaflet.setView(map.point(event), 9) },
    element("b", { class: `magnitude ${size}` }, number(event.magnitude, 1)),
    element("span", {}, element("strong", {}, whereIs(event, sites)), element("small", {}, detail)),
    tag,
  );
  return element("li", {}, button);
}

function currentWarnings(nowMs) {
  const warnings = [...feed.alerts.values()].map((alert) => {
    const shaking = chooser.place ? shakingAt(chooser.place, alert) : null;
    const untilMs = Math.max(
      Date.parse(alert.time) + SHOWN_AFTER_ORIGIN_MS,
      Date.parse(alert.issued) + SHAKING_LASTS_MS,
      (shaking?.arrivalMs ?? 0) + SHAKING_LASTS_MS,
    );
    return { alert, shaking, untilMs };
  });
  // Of several earthquakes: a real one, then shaking still to come, then the strongest, then the newest.
  const rank = ({ alert, shaking }) => [
    alert.kind !== "cancel",
    !alert.exercise,
    shaking?.arrivalMs > nowMs && (shaking.intensity ?? 10) > 1,
    shaking?.arrivalMs > nowMs ? (shaking.intensity ?? 0) : 0,
    Date.parse(alert.time),
  ];
  const byUrgency = (a, b) => rank(b).map((value, index) => value - rank(a)[index]).find(Boolean) ?? 0;
  return warnings.filter(({ untilMs }) => nowMs < untilMs).sort(byUrgency);
}

function show() {
  const nowMs = feed.nowMs;
  const warnings = currentWarnings(nowMs);
  const active = warnings.map(({ alert }) => alert).filter((alert) => alert.kind !== "cancel");
  const exercise = warnings.length ? warnings[0].alert.exercise : feed.status?.exercise;
  const calm = feed.state === "watching" ? "quiet" : "unknown";
  const view = active.length ? "alert" : warnings.length ? "cancelled" : calm;
  showLink(feed, exercise);
  document.body.dataset.view = view;
  for (const name of ["quiet", "alert", "cancelled"]) byId(name).hidden = view !== name;
  byId("legend").hidden = view !== "alert";
  const headline = say(view === "unknown" ? `${feed.state}Title` : `${view}Title`);
  document.title = [exercise && say("exerciseTag"), headline, say("name")].filter(Boolean).join(" · ");
  if (view === "quiet") {
    setText("listening", say("listening", { live: number(feed.status.live), all: number(feed.status.stations) }));
  }
  if (view === "cancelled") setText("cancelled-where", whereIs(warnings[0].alert, sites));
  if (view === "alert") showWarning(warnings[0], active.length - 1, nowMs);
  map.drawFronts(active, nowMs);
}

function showWarning({ alert, shaking }, others, nowMs) {
  Object.assign(byId("alert").dataset, { event: alert.id, version: alert.version });
  setText("alert-title", say(alert.exercise ? "exerciseAlertTitle" : "alertTitle"));
  setText("magnitude", number(alert.magnitude, 1));
  setText("where", whereIs(alert, sites));
  const notes = [say("depth", { km: number(alert.depth_km) }), say("estimate", { n: number(alert.version) })];
  if (others) notes.push(say("others", { n: number(others) }));
  setText("alert-notes", notes.join(" · "));
  byId("forecast").hidden = !shaking;
  byId("no-place").hidden = Boolean(shaking);
  if (shaking) showForecast(shaking, nowMs);
  const passed = shaking?.arrivalMs + SHAKING_LASTS_MS < nowMs;
  const mild = (shaking?.intensity ?? Infinity) < PROTECT_FROM_INTENSITY;
  byId("steps").hidden = passed || mild;
  setText("advice", say(passed ? "adviceAfter" : mild ? "adviceMild" : "adviceStrong"));
  const frame = `${alert.id} ${chooser.choice}`;
  if (framed !== frame && !chooser.tapped) {
    // A large map has room for the country around.
    const km = Math.max((byId("map").clientHeight - 200) / 4, 25, 0.6 * (shaking?.km ?? 100));
    map.fit([alert, ...surroundings(alert, km), chooser.place ?? alert]);
  }
  framed = frame;
}

function surroundings({ latitude, longitude }, km) {
  return [-km / 111, km / 111].map((degrees) => ({ latitude: latitude + degrees, longitude: longitude + degrees }));
}

function showForecast({ arrivalMs, intensity }, nowMs) {
  // Rounded down: a warning must not promise time that is not there.
  const seconds = Math.floor((arrivalMs - nowMs) / 1000);
  const passed = arrivalMs + SHAKING_LASTS_MS < nowMs;
  const counting = seconds > 0;
  byId("countdown").classList.toggle("word", !counting);
  setText("countdown", counting ? number(seconds) : say(passed ? "passed" : "now"));
  const caption = counting ? (seconds === 1 ? "secondUntil" : "secondsUntil") : passed ? "passedAt" : "shakingAt";
  setText("countdown-caption", say(caption, { place: chooser.name }));
  byId("intensity").dataset.level = intensity ?? "";
  setText("intensity", intensity ? ROMAN[intensity] : "?");
  setText("intensity-word", say(intensity ? `intensity${intensity}` : "intensityUnknown"));
}
