import { byId, setText } from "../common/dom.js";
import { Feed, getJson, showLink } from "../common/feed.js";
import { listed, number, say, startLanguage } from "../common/language.js";
import { QuakeMap } from "../common/map.js";
import { ShakingOverlay, TownLabels, shakingScale, withTowns } from "../common/overlays.js";
import { Alarm } from "./alarm.js";
import { showAfterwards, showCancelled, showCard, showOthers } from "./card.js";
import { PlaceChooser } from "./place.js";
import { RecentEvents } from "./recent.js";
import { currentWarnings, titleOf } from "./warnings.js";

const LIST_EVERY_MS = 10_000;

let sites = [];
let towns = [];
let places = [];
let framed = null;
let opened = null;
let stale = true;
let areaKnown = false;
let nextLoadMs = 0;

startLanguage(() => {
  showPlaces();
  show();
});
const map = new QuakeMap("map");
const [labels, overlay] = [new TownLabels(map), new ShakingOverlay(map)];
const alarm = new Alarm();
byId("scale").append(...shakingScale());
const chooser = new PlaceChooser(map, show);
const feed = new Feed({
  onAlert() {
    show();
    recent.show();
  },
  onStatus(changed) {
    stale ||= changed;
    if (feed.state === "offline") areaKnown = false;
    else if (stale && performance.now() >= nextLoadMs) load();
    show();
  },
});
const recent = new RecentEvents(map, feed);
setInterval(show, 200);

async function load() {
  stale = false;
  // Events change every second during an earthquake, and a crowd must not ask in step.
  nextLoadMs = performance.now() + LIST_EVERY_MS * (0.5 + Math.random());
  try {
    if (!areaKnown) showArea(await getJson("api/area"));
    await recent.load();
    if (areaKnown && !towns.length) {
      towns = await getJson("api/towns");
      showPlaces();
    }
  } catch {
    stale = true;
  }
  if (!areaKnown) [stale, nextLoadMs] = [true, 0];
}

function showArea(area) {
  areaKnown = area.corners.length > 0;
  if (JSON.stringify(area.sites) !== JSON.stringify(sites)) {
    sites = area.sites;
    showPlaces();
  }
  if (!framed && areaKnown) {
    map.fit([...area.corners, ...sites]);
    framed = "area";
  }
  map.useTiles(area.tiles);
}

function showPlaces() {
  places = recent.places = withTowns(sites, towns);
  chooser.offer(sites, places.slice(sites.length));
  labels.show(places);
  recent.show();
}

function show() {
  const [nowMs, warnings] = [feed.nowMs, currentWarnings(feed, chooser.place)];
  const active = warnings.filter(({ alert }) => alert.kind !== "cancel");
  const cancelled = warnings.filter(({ alert }) => alert.kind === "cancel");
  // News for this place closes an alert that the visitor had opened, and is brought on screen.
  const hasNews = alarm.follow(warnings, feed);
  if (hasNews) opened = null;
  const shown = active.find(({ alert }) => alert.id === opened) ?? active[0];
  const exercise = (shown ?? cancelled[0])?.alert.exercise ?? feed.status?.exercise;
  const view = shown ? "alert" : cancelled.length ? "cancelled" : feed.state === "watching" ? "quiet" : "unknown";
  showLink(feed, exercise);
  document.body.dataset.view = view;
  for (const [id, own] of Object.entries({ quiet: "quiet", alert: "alert", legend: "alert" })) byId(id).hidden = view !== own;
  const headline = shown ? titleOf(shown) : say(view === "unknown" ? `${feed.state}Title` : `${view}Title`);
  document.title = listed(exercise && say("exerciseTag"), headline, say("name"));
  if (view === "quiet") {
    setText("listening", say("listening", { live: number(feed.status.live), all: number(feed.status.stations) }));
  }
  if (shown) {
    showCard(shown, chooser.name, places, nowMs);
    frame(shown);
  }
  const shookHarder = ({ severity, isOver, intensity }) => severity === "strong" && isOver && intensity > shown.intensity;
  showAfterwards(active.find(shookHarder), places, open);
  showOthers(active.filter((each) => each !== shown), places, open);
  showCancelled(cancelled, places);
  map.drawFronts(active.filter((each) => each === shown || !each.isOver).map(({ alert }) => alert), nowMs);
  overlay.show(active.map(({ alert }) => alert));
  byId("rupture-key").hidden = !active.some(({ alert }) => alert.rupture?.length);
  if (hasNews) scrollTo(0, 0);
}

function open(id) {
  opened = id;
  show();
  scrollTo(0, 0);
}

function frame({ alert, shaking, severity }) {
  const wanted = `${alert.id} ${chooser.choice}`;
  if (framed !== wanted && !chooser.tapped) {
    const isFelt = shaking && severity !== "distant";
    // A large map has room for the country around.
    const km = Math.max((byId("map").clientHeight - 200) / 4, 25, 0.6 * (isFelt ? shaking.km : 100));
    const corners = [-km / 111, km / 111].map((by) => ({ latitude: alert.latitude + by, longitude: alert.longitude + by }));
    map.fit([alert, ...corners, isFelt ? chooser.place : alert]);
  }
  framed = wanted;
}
