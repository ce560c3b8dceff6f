import { byId, element, setText } from "../common/dom.js";
import { Feed, showLink } from "../common/feed.js";
import { listed, number, say, startLanguage } from "../common/language.js";
import { QuakeMap } from "../common/map.js";
import { ShakingOverlay, TownLabels, loadPlaces, shakingScale } from "../common/overlays.js";
import { places } from "./actions.js";
import { showActive } from "./active.js";
import { Events } from "./events.js";
import { ask, showSignIn, startSignIn } from "../common/session.js";
import { Stations } from "./stations.js";
import { showCentres, showLog, showNodes, showStages } from "./tables.js";
import { Waveforms } from "./waveforms.js";

const REFRESH_MS = 1500;
const FRONTS_FOR_MS = 180_000;
const DAMAGING = 5.5;

let started = false;
let refreshing = false;

startLanguage(refresh);
startSignIn(refresh);
const map = new QuakeMap("map");
const [labels, overlay] = [new TownLabels(map), new ShakingOverlay(map)];
byId("scale").append(...shakingScale());
const feed = new Feed({ onAlert: refresh, onStatus: showMoment });
const waveforms = new Waveforms();
const stations = new Stations(map, waveforms, refresh);
const events = new Events(map, feed, refresh);
refresh();
setInterval(() => document.hidden || byId("sign-in").hidden === false || refresh(), REFRESH_MS);
setInterval(showMoment, 250);

async function refresh() {
  if (refreshing) return;
  refreshing = true;
  try {
    const [network, recent, log] = await Promise.all(["network", events.path, "log"].map((path) => ask(path)));
    showSignIn(false);
    showNetwork(network);
    events.show(recent);
    showLog(log, refresh);
    waveforms.refresh();
    byId("panels").classList.remove("stale");
  } catch (error) {
    if (error.status === 401) showSignIn(true);
    else byId("panels").classList.add("stale");
  } finally {
    refreshing = false;
  }
}

function showNetwork(network) {
  if (!started && network.stations.length) {
    started = true;
    const live = network.stations.filter((station) => station.state === "live");
    for (const station of (live.length ? live : network.stations).slice(0, 2)) waveforms.toggle(station.code);
    loadPlaces(map).then((loaded) => {
      places.push(...loaded);
      labels.show(places);
    });
  }
  const heard = network.stations.filter(({ state }) => state === "live" || state === "late");
  const delays = heard.map((station) => station.delay_s).sort((a, b) => a - b);
  setText("figure-live", say("share", { some: number(heard.length), all: number(network.stations.length) }));
  setText("figure-delay", number(delays[delays.length >> 1], 1));
  setText("figure-spool", number(network.stations.reduce((sum, station) => sum + (station.spool_depth ?? 0), 0)));
  byId("problems").replaceChildren(...network.problems.map((problem) => element("li", {}, problem)));
  byId("warnings").replaceChildren(...network.warnings.map((warning) => element("li", {}, warning)));
  byId("warnings").hidden = !network.warnings.length;
  stations.show(network.stations);
  showNodes(network.nodes);
  showStages(network.stages);
  showCentres(network);
}

function showMoment() {
  const nowMs = feed.nowMs;
  const isFresh = (alert) => nowMs - Date.parse(alert.time) < FRONTS_FOR_MS;
  // A damaging one stays for as long as the feed has it.
  const active = [...feed.alerts.values()].filter((a) => a.kind !== "cancel" && (isFresh(a) || a.max_intensity >= DAMAGING));
  showLink(feed, feed.status?.exercise);
  document.title = listed(active.length && `${say("activeAlerts")} ${number(active.length)}`, say("operatorView"), say("name"));
  setText("clock", nowMs ? `${new Date(nowMs).toISOString().slice(0, 19).replace("T", " ")} UTC` : "");
  setText("figure-alerts", number(active.length));
  byId("figure-alerts").classList.toggle("bad", active.length > 0);
  map.drawFronts(active.filter(isFresh), nowMs);
  overlay.show(active);
  byId("scale").hidden = !active.length;
  showActive(active, refresh);
}
