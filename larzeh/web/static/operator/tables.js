import { byId, element } from "../common/dom.js";
import { whereIs } from "../common/geography.js";
import { number, say } from "../common/language.js";
import { figure, fillTable, name, pill, utc } from "../common/tables.js";
import { cancelButton, places } from "./actions.js";

export function showStages(stages) {
  // Stages run from microseconds to seconds, so the bar is logarithmic.
  const bar = (stage) => element("meter", { max: 4.5, value: Math.log10(1 + Math.max(0, stage.median_ms ?? 0)) });
  const columns = [
    ["stage", (stage) => name(say(`stage ${stage.name}`, {}, stage.name))],
    figure("medianMs", (stage) => stage.median_ms, 1),
    figure("p99Ms", (stage) => stage.p99_ms, 1),
    [null, bar],
  ];
  fillTable("stages", columns, stages);
}

export function showCentres({ centres, clusters }) {
  const centreColumns = [
    ["centre", (centre) => name(centre.name)],
    ["cluster", (centre) => name(centre.cluster ?? say("allStations"))],
    ["role", ({ role }) => pill(role === "active" ? "live" : role, say(`role ${role}`, {}, role ?? "–"))],
    figure("heardAgo", (centre) => centre.heard_s, 1),
  ];
  fillTable("centres", centreColumns, centres);
  const clusterColumns = [
    ["cluster", (cluster) => name(cluster.name)],
    figure("stations", (cluster) => cluster.stations),
    figure("stationsLive", (cluster) => cluster.live),
  ];
  byId("clusters").hidden = !clusters.length;
  fillTable("clusters", clusterColumns, clusters);
}

export function showNodes(nodes) {
  const state = ({ silent, problems }) => (silent ? "silent" : problems.length ? "suspect" : "live");
  const columns = [
    ["node", (node) => name(node.name)],
    ["state", (node) => pill(state(node), say(state(node)))],
    figure("stations", (node) => node.stations),
    figure("spool", (node) => node.spool_depth),
    figure("heardAgo", (node) => node.heard_s, 1),
    ["problems", (node) => node.problems.map((problem) => element("p", { dir: "ltr" }, problem)), "wrapped"],
  ];
  byId("nodes-panel").hidden = !nodes.length;
  fillTable("nodes", columns, nodes);
}

function deliveryPill({ receiver, state, attempts, detail }) {
  const tries = attempts > 1 ? ` ×${number(attempts)}` : "";
  const node = pill(state, name(receiver));
  node.append(`: ${say(`delivery ${state}`, {}, state)}${tries}`);
  node.title = detail ?? "";
  return node;
}

export function showLog({ alerts, actions }, onAction) {
  // An alert from another cluster has no row among the events, so it can be cancelled here too.
  const stands = (alert) => alert.kind !== "cancel" && alert === alerts.find(({ id }) => id === alert.id);
  const rows = alerts.map((alert) => ({ ...alert, where: whereIs(alert, places), stands: stands(alert) }));
  const alertColumns = [
    ["time", (alert) => utc(alert.issued)],
    ["kind", (alert) => pill(alert.kind, `${say(alert.kind)} ${number(alert.version)}`)],
    figure("magnitude", (alert) => alert.magnitude, 1),
    ["location", (alert) => name(alert.where)],
    ["event", (alert) => name(alert.id)],
    ["delivery", (alert) => (alert.deliveries.length ? alert.deliveries.map(deliveryPill) : "–")],
    [null, (alert) => (alert.stands ? cancelButton(() => alert, onAction) : "")],
  ];
  fillTable("alerts", alertColumns, rows);
  const actionColumns = [
    ["time", (action) => utc(action.time)],
    ["action", (action) => say(action.kind === "cancel" ? "cancelAlert" : action.kind)],
    ["target", (action) => name(action.target)],
    ["operator", (action) => name(action.operator)],
    ["privateNote", (action) => name(action.reason)],
    ["publicReason", (action) => name(action.public_reason)],
  ];
  fillTable("actions", actionColumns, actions);
}
