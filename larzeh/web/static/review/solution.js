// What is known of the open event: its origin, residuals, first motions and history.

import { byId, element, setText, shape } from "../common/dom.js";
import { number, say } from "../common/language.js";
import { statusPill } from "./list.js";
import { ticks } from "./strip.js";
import { clock } from "./traces.js";

const PLOT = { left: 26, right: 184, middle: 54, reach: 48 };
const SPHERE_RADIUS = 44;

export function showSolution(event, { onPick, onUndo }) {
  const size = event.magnitude == null ? "" : `${event.magnitude_type} ${number(event.magnitude, 2)}`;
  const when = element("bdi", { dir: "ltr" }, clock(event.time_ms).slice(0, 22));
  byId("headline").replaceChildren(when, " ", element("bdi", {}, event.id ? size : say("newEvent")));
  byId("status").replaceChildren(event.id ? statusPill(event) : "", event.type === "earthquake" ? "" : (event.type ?? ""));
  for (const id of ["solution", "changes"]) byId(id).hidden = !event.id;
  if (!event.id) return;
  const picks = event.stations.flatMap((station) => station.picks.map((pick) => ({ ...pick, station })));
  const dot = (pick, attributes) => {
    const title = shape("title", {}, `${pick.station.code} ${pick.phase} ${number(pick.residual_s, 2)} s`);
    return shape("circle", { r: 3, click: () => onPick(pick.station.code, pick.time_ms), ...attributes }, title);
  };
  showOrigin(event, picks.length);
  drawResiduals(picks, dot);
  drawMotions(picks, dot);
  showHistory(event, onUndo);
}

function showOrigin(event, picks) {
  const depthError = event.fixed_depth_km == null ? `± ${number(event.depth_error_km, 1)}` : say("fixed");
  const facts = {
    location: `${event.latitude.toFixed(4)}, ${event.longitude.toFixed(4)}`,
    errorKm: `${number(event.major_error_km, 2)} × ${number(event.minor_error_km, 2)}`,
    depthKm: `${number(event.depth_km, 1)} ${depthError}`,
    rmsAndGap: `${number(event.rms_s, 2)} s, ${number(event.gap_deg)}°`,
    picksAndStations: `${number(picks)}, ${number(event.row.stations)}`,
    event: event.id,
  };
  const lines = Object.entries(facts).flatMap(([key, text]) => [
    element("dt", {}, say(key)),
    element("dd", { id: `origin-${key}` }, element("bdi", { dir: "ltr" }, text)),
  ]);
  const note = event.magnitude_note && element("dd", { class: "note", dir: "ltr" }, `M: ${event.magnitude_note}`);
  byId("origin").replaceChildren(...lines, note || "");
  if (document.activeElement !== byId("depth")) byId("depth").value = event.fixed_depth_km ?? "";
  if (![...byId("type").options].some(({ value }) => value === event.type)) byId("type").add(element("option", {}, event.type));
  byId("type").value = event.type;
}

function drawResiduals(picks, dot) {
  const limitS = 1.1 * Math.max(0.1, ...picks.map((pick) => Math.abs(pick.residual_s)));
  const farthestKm = 1.05 * Math.max(0.1, ...picks.map((pick) => pick.station.distance_km));
  const x = (km) => PLOT.left + ((PLOT.right - PLOT.left) * km) / farthestKm;
  const y = (s) => PLOT.middle - (PLOT.reach * s) / limitS;
  byId("residuals").replaceChildren(
    ...ticks(-limitS, limitS, 6).flatMap((s) => [
      shape("line", { x1: PLOT.left, x2: PLOT.right, y1: y(s), y2: y(s), class: s ? "" : "zero" }),
      shape("text", { x: PLOT.left - 4, y: y(s) + 3, "text-anchor": "end" }, String(s)),
    ]),
    ...ticks(0, farthestKm, 5).map((km) => shape("text", { x: x(km), y: 116, "text-anchor": "middle" }, km ? String(km) : "km")),
    ...picks.map((pick) => dot(pick, { cx: x(pick.station.distance_km), cy: y(pick.residual_s), class: pick.phase })),
  );
}

// The lower hemisphere, in equal areas. A ray that leaves upwards is drawn at its opposite point.
function drawMotions(picks, dot) {
  const dots = picks.filter((pick) => pick.phase === "P" && pick.takeoff_deg != null).map((pick) => {
    const rises = pick.takeoff_deg > 90;
    const radius = Math.SQRT2 * SPHERE_RADIUS * Math.sin(((rises ? 180 - pick.takeoff_deg : pick.takeoff_deg) * Math.PI) / 360);
    const bearing = ((pick.station.azimuth_deg + 180 * rises) * Math.PI) / 180;
    const place = { cx: radius * Math.sin(bearing), cy: -radius * Math.cos(bearing) };
    return dot(pick, { ...place, class: pick.polarity ?? "unclear", r: pick.polarity ? 3 : 1.5 });
  });
  byId("motions").replaceChildren(shape("circle", { r: SPHERE_RADIUS, class: "sphere" }), ...dots);
}

function showHistory({ id, history }, onUndo) {
  const line = ({ revision, author, time_ms: ms, what, can_undo: canUndo }) => {
    const signed = element("small", {}, element("bdi", {}, author), " ", element("bdi", { dir: "ltr" }, clock(ms).slice(0, 19)));
    const undo = canUndo ? element("button", { click: () => onUndo(id, revision) }, say("command undo")) : null;
    return element("li", {}, element("span", {}, element("bdi", { dir: "ltr" }, `${revision}. ${what}`), signed), undo);
  };
  byId("history").replaceChildren(...history.toReversed().map(line));
}

export function tell(text, isError = false) {
  setText("message", text);
  byId("message").classList.toggle("failed", isError);
}
