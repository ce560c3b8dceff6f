// One earthquake afterwards: its last solution, its forecast, and what each station measured.

import { byId, element, setText } from "../common/dom.js";
import { Feed, getJson, showLink } from "../common/feed.js";
import { COLOURS, level, paint } from "../common/forecast.js";
import { distanceKm, nameOf, whereIs } from "../common/geography.js";
import { listed, localTime, number, say, startLanguage } from "../common/language.js";
import { QuakeMap } from "../common/map.js";
import { ShakingOverlay, TownLabels, loadPlaces, shakingScale } from "../common/overlays.js";
import { savedPlace } from "./place.js";
import { currentWarnings, titleOf } from "./warnings.js";

const REFRESH_MS = 15_000;
const MOST_ROWS = 200;
const FRAMED_STATIONS = 20;
const GRAVITY_M_S2 = 9.80665;

const id = new URLSearchParams(location.search).get("id") ?? "";
let found = null;
let places = [];
let standingAtFirst = null;

startLanguage(() => {
  showNews();
  if (found) show(found);
});
const map = new QuakeMap("map");
const [labels, overlay, markers] = [new TownLabels(map), new ShakingOverlay(map), map.layer()];
byId("scale").append(...shakingScale());
const feed = new Feed({ onAlert: showNews, onStatus: showNews });
load().then(showPlaces);
setInterval(() => document.hidden || load(), REFRESH_MS);

async function load() {
  try {
    const first = !found;
    found = await getJson(`api/events/${encodeURIComponent(id)}/shaking`);
    if (first) map.fit([found.event, ...found.stations.slice(0, FRAMED_STATIONS)]);
    show(found);
  } catch (error) {
    if (!found) setText("where", say(error.status === 404 ? "noSuchEarthquake" : "offlineTitle"));
  }
}

async function showPlaces() {
  places = await loadPlaces(map);
  labels.show(places);
  if (found) show(found);
}

// Shaking that is on its way takes the visitor to the live page. Any other alert is a link to it.
function showNews() {
  showLink(feed, found?.event.exercise);
  const coming = currentWarnings(feed, savedPlace()).filter(({ alert, isOver }) => alert.kind !== "cancel" && !isOver);
  if (!standingAtFirst && feed.status) standingAtFirst = new Set(feed.alerts.keys());
  if (coming.some(({ alert, isUrgent }) => isUrgent && !standingAtFirst.has(alert.id))) location.assign("./");
  byId("notice").hidden = !coming.length;
  if (coming.length) setText("notice", listed(titleOf(coming[0]), nameOf(coming[0].alert, places), say("seeWarning")));
}

function show({ event, alert, first_issued: firstIssued, stations }) {
  const withdrawn = event.status === "withdrawn" || alert?.kind === "cancel";
  const spread = event.magnitude_uncertainty == null ? "" : ` ± ${number(event.magnitude_uncertainty, 1)}`;
  const size = event.magnitude == null ? null : `${say("magnitude")} ${number(event.magnitude, 1)}${spread}`;
  setText("magnitude", size ?? "");
  setText("where", whereIs(event, places));
  document.title = listed(nameOf(event, places), say("name"));
  byId("exercise").hidden = !event.exercise;
  setText("when", listed(localTime(event.time), say("depth", { km: number(event.depth_km) })));
  const seconds = number((Date.parse(firstIssued) - Date.parse(event.time)) / 1000, 1);
  setText("story", withdrawn ? say("wasWithdrawn") : firstIssued ? say("alertedAfter", { seconds }) : say("noAlertSent"));
  overlay.show(alert && !withdrawn ? [alert] : []);
  byId("rupture-key").hidden = withdrawn || !alert?.rupture?.length;
  markers.clearLayers();
  for (const station of stations.toReversed()) {
    const style = { radius: 7, color: "#14212b", weight: 1, fillColor: COLOURS[level(station.intensity)], fillOpacity: 1 };
    markers.addLayer(L.circleMarker(map.point(station), style).bindTooltip(element("span", {}, station.station)));
  }
  markers.addLayer(map.marker(event, "epicentre"));
  showTable(event, stations);
}

// To three figures, as the server gives it.
const peak = (value) => number(value, value >= 100 ? 0 : value >= 10 ? 1 : 2);

function showTable(event, stations) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const rows = stations.slice(0, MOST_ROWS).map((station) =>
    row("td", [
      element("bdi", {}, station.station),
      number(distanceKm(event, station)),
      element("span", { dir: "ltr" }, station.at_least ? "≥ " : "", paint(element("b", { class: "level" }), station.intensity)),
      peak(station.pga_m_s2 && (100 * station.pga_m_s2) / GRAVITY_M_S2),
      peak(station.pgv_m_s && 100 * station.pgv_m_s),
    ]),
  );
  const titles = row("th", ["station", "km", "intensity", "pga", "pgv"].map((key) => say(key)));
  byId("no-events").hidden = rows.length > 0;
  byId("measured").replaceChildren(...(rows.length ? [element("thead", {}, titles), element("tbody", {}, ...rows)] : []));
}
