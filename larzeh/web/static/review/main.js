import { byId, element, setText } from "../common/dom.js";
import { listed, say, startLanguage } from "../common/language.js";
import { ask, showSignIn, signature, startSignIn } from "../common/session.js";
import { Editor } from "./editor.js";
import { nameKeys, startKeys } from "./keys.js";
import { EventList } from "./list.js";
import { EventMap } from "./map.js";
import { showSolution, tell } from "./solution.js";
import { Traces, clock } from "./traces.js";

const REFRESH_MS = 3000;
const UNCERTAINTIES_S = [0.02, 0.05, 0.1, 0.2, 0.5];
const REPEATS = { repeats: true };

const list = new EventList({ attempt, onOpen: open, onFilter: loadPlaces });
const map = new EventMap(open, chooseStation);
const traces = new Traces(
  (pick, ms) => attempt(() => amend(pick.phase, { near_ms: pick.time_ms, time_ms: ms, sensor: traces.sensor })),
  (station) => map.highlight(station),
);
const editor = new Editor({ onShow: show, onSamples: showSamples, onSaved: (event) => [list, map].forEach((view) => view.update(event)) });

const onEvent = (job) => () => editor.event && job();
const commands = {
  confirm: [["Enter"], onEvent(() => (editor.event.id ? judge({ status: "confirmed" }) : addDraft()))],
  reject: [["R"], onEvent(() => judge({ status: "rejected" }))],
  noise: [["Shift+R"], onEvent(() => judge({ status: "rejected", type: "not existing" }))],
  blast: [["B"], onEvent(() => judge({ status: "confirmed", type: "quarry blast" }))],
  chooseType: [["T"], () => byId("type").focus()],
  nextEvent: [["J", "PageDown"], onEvent(() => turn(1)), REPEATS],
  previousEvent: [["K", "PageUp"], onEvent(() => turn(-1)), REPEATS],
  addEvent: [["A"], askForTime],
  undo: [["Ctrl+Z"], () => editor.undo()],
  redo: [["Ctrl+Shift+Z", "Ctrl+Y"], () => editor.undo(true)],
  nextStation: [["ArrowDown"], onEvent(() => traces.step(1)), REPEATS],
  previousStation: [["ArrowUp"], onEvent(() => traces.step(-1)), REPEATS],
  goToP: [["1"], onEvent(() => traces.goTo("P"))],
  goToS: [["2"], onEvent(() => traces.goTo("S"))],
  earlier: [["ArrowLeft"], () => traces.moveCursor(-0.0025), REPEATS],
  later: [["ArrowRight"], () => traces.moveCursor(0.0025), REPEATS],
  muchEarlier: [["Shift+ArrowLeft"], () => traces.moveCursor(-0.05), REPEATS],
  muchLater: [["Shift+ArrowRight"], () => traces.moveCursor(0.05), REPEATS],
  pickP: [["P"], onEvent(() => pickAtCursor("P"))],
  pickS: [["S"], onEvent(() => pickAtCursor("S"))],
  removePick: [["Delete", "Backspace"], onEvent(() => amend(traces.phase, { kind: "remove" }))],
  up: [["U"], onEvent(() => amend("P", { polarity: "up" }))],
  down: [["D"], onEvent(() => amend("P", { polarity: "down" }))],
  noPolarity: [["X"], onEvent(() => amend("P", { polarity: null }))],
  uncertainty: [["W"], onEvent(nextUncertainty)],
  fixDepth: [["H"], () => byId("depth").select()],
  zoomIn: [["+", "="], () => traces.zoom(2 / 3), REPEATS],
  zoomOut: [["-"], () => traces.zoom(1.5), REPEATS],
  louder: [["]", "BracketRight"], () => traces.amplify(2), REPEATS],
  quieter: [["[", "BracketLeft"], () => traces.amplify(0.5), REPEATS],
  sectionIn: [["."], onEvent(() => traces.zoomSection(2 / 3)), REPEATS],
  sectionOut: [[","], onEvent(() => traces.zoomSection(1.5)), REPEATS],
  resetView: [["0"], onEvent(() => traces.resetSection())],
  nextFilter: [["F"], () => cycle("filter", 1)],
  previousFilter: [["Shift+F"], () => cycle("filter", -1)],
  nextComponent: [["C"], () => cycle("component", 1)],
  nextAlignment: [["O"], onEvent(() => cycle("alignment", 1))],
  nextSensor: [["I"], onEvent(() => traces.nextSensor())],
  filterList: [["/"], () => byId("filters").elements[0].focus()],
  toggleList: [["L"], () => byId("panels").classList.toggle("no-list")],
  toggleMap: [["M"], toggleMap],
  help: [["?"], () => byId("help").showModal()],
};

startLanguage(() => {
  nameKeys(commands);
  traces.nameFilters();
  list.draw();
  if (editor.event) show(editor.event, true);
});
nameKeys(commands);
startKeys(commands, attempt);
startSignIn(() => attempt(start));
byId("analyst").addEventListener("change", ({ target }) => signature.set(target.value));
byId("type").addEventListener("change", ({ target }) => attempt(() => editor.change({ kind: "judge", type: target.value })));
byId("depth").addEventListener("change", ({ target }) => {
  attempt(() => editor.change({ kind: "depth", depth_km: target.value === "" ? null : target.valueAsNumber }));
});
byId("add").addEventListener("submit", () => attempt(() => draft(byId("add-time").value)));
byId("help").addEventListener("click", () => byId("help").close());
// A failure here is one that the next change will report.
setInterval(() => document.hidden || editor.refresh().catch(() => {}), REFRESH_MS);
attempt(start);

async function attempt(job) {
  try {
    await job();
  } catch (error) {
    if (error.status === 401) showSignIn(true);
    else tell(error.message, true);
  }
}

async function start() {
  const about = await ask("about");
  showSignIn(false);
  setText("catalogue", about.name);
  document.title = listed(about.name, say("review"));
  byId("analyst").value = signature.get() || about.user;
  byId("type").replaceChildren(...about.types.map((type) => element("option", {}, type)));
  map.useTiles(about.tiles);
  await list.reload();
  const id = new URLSearchParams(location.search).get("id") ?? list.rows[0]?.id;
  if (id) await open(id);
  else tell(say("noEventsToReview"));
  await loadPlaces();
}

function loadPlaces() {
  return map.loadPlaces(list.query());
}

function open(id) {
  tell("");
  return attempt(() => editor.open(id));
}

function show(event, isSame) {
  const onUndo = (id, revision) => attempt(() => editor.change({ kind: "undo", revision }));
  showSolution(event, { onPick: chooseStation, onUndo });
  map.show(event, isSame);
  traces.show(event, isSame);
  map.highlight(traces.station);
  if (isSame) return;
  list.select(event);
  if (event.id) history.replaceState(null, "", `?${new URLSearchParams({ id: event.id })}`);
}

function showSamples(byStation) {
  traces.showSamples(byStation);
  const next = editor.event.id && list.beside(editor.event.id, 1);
  if (next) requestAnimationFrame(() => editor.prepare(next.id).catch(() => {}));
}

function chooseStation(code, ms) {
  traces.choose(traces.stations.find((station) => station.code === code), ms);
}

// In a new event's traces, the next and the previous are stretches of time.
async function turn(step) {
  const { id, time_ms: timeMs, span_ms: [startMs, endMs] } = editor.event;
  if (!id) return draft(clock(timeMs + 0.8 * step * (endMs - startMs)));
  const row = await (step > 0 ? list.after(id) : list.before(id));
  if (row) await editor.open(row.id);
  else if (step > 0) tell(say("endOfList"));
}

async function judge(verdict) {
  const { id } = editor.event;
  if (!id) return;
  await editor.change({ kind: "judge", ...verdict });
  if (editor.event.id === id) await turn(1);
}

function askForTime() {
  byId("add-time").value = editor.event ? clock(traces.cursorMs).slice(0, 19) : "";
  byId("adding").showModal();
  byId("add-time").select();
}

async function draft(time) {
  tell(say("draftHelp"));
  await editor.draft(time);
}

async function addDraft() {
  await editor.addDraft();
  await list.reload();
}

// A station may have two picks of a phase, such as Pn and Pg, and the one nearer to the cursor is meant.
function amend(phase, change) {
  return editor.change({ kind: "pick", station: traces.station.code, phase, near_ms: traces.cursorMs, ...change });
}

function pickAtCursor(phase) {
  traces.phase = phase;
  return amend(phase, { time_ms: traces.cursorMs, sensor: traces.sensor });
}

function nextUncertainty() {
  const wider = UNCERTAINTIES_S.find((s) => s > (traces.pick?.uncertainty_s ?? 0));
  return amend(traces.phase, { uncertainty_s: wider ?? UNCERTAINTIES_S[0] });
}

function toggleMap() {
  byId("panels").classList.toggle("large-map");
  map.frame();
}

function cycle(id, step) {
  const select = byId(id);
  select.selectedIndex = (select.selectedIndex + step + select.length) % select.length;
  select.dispatchEvent(new Event("change"));
}
