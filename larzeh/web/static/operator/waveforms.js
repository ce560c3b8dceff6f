// Live waveforms. They are fetched only for the chosen stations, and only while they can be seen.

import { byId, element, setText } from "../common/dom.js";
import { number, say } from "../common/language.js";
import { INK, PHASE_COLOURS, axis, draw, erase, label } from "./plot.js";
import { ask } from "../common/session.js";

const MOST_STATIONS = 6;
const MOST_CHANNELS = 6;

export class Waveforms {
  #figures = new Map();

  has(code) {
    return this.#figures.has(code);
  }

  toggle(code) {
    if (this.has(code)) return this.#remove(code);
    if (this.#figures.size === MOST_STATIONS) this.#remove(this.#figures.keys().next().value);
    const [note, plot] = [element("small"), element("div", { class: "plot", dir: "ltr" })];
    const node = element("figure", { "data-code": code }, element("figcaption", {}, element("bdi", {}, code), note), plot);
    byId("waveforms").append(node);
    this.#figures.set(code, { node, note, plot, busy: false });
    this.#update(code);
  }

  refresh() {
    setText("waveforms-hint", say("chooseStations", { n: number(MOST_STATIONS) }));
    for (const [code, { node }] of this.#figures) {
      const { top, bottom } = node.getBoundingClientRect();
      if (bottom > 0 && top < innerHeight) this.#update(code);
    }
  }

  #remove(code) {
    const { node, plot } = this.#figures.get(code);
    this.#figures.delete(code);
    erase(plot);
    node.remove();
  }

  async #update(code) {
    const figure = this.#figures.get(code);
    if (figure.busy) return;
    figure.busy = true;
    try {
      const data = await ask(`waveforms?station=${encodeURIComponent(code)}`);
      setText(figure.note, data.channels.length ? "" : say("noData"));
      if (figure.node.isConnected) await drawStation(figure.plot, data);
    } catch (error) {
      setText(figure.note, error.message);
    } finally {
      figure.busy = false;
    }
  }
}

function line(series, y, color, options = {}) {
  const x0 = new Date(series.start_ms).toISOString();
  return { x0, dx: series.step_ms, y, mode: "lines", line: { color, width: 1 }, ...options };
}

function scaleOf({ scale, unit }) {
  if (unit === "counts") return `${scale.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 2 })} ${unit}`;
  const [factor, prefix] = [[1, ""], [1e-3, "m"], [1e-6, "µ"]].find(([least]) => scale >= least) ?? [1e-9, "n"];
  return `${Number((scale / factor).toPrecision(2))} ${prefix}${unit}`;
}

function drawStation(node, { window_ms, channels: allChannels, curves, picks }) {
  const channels = allChannels.slice(0, MOST_CHANNELS);
  const utc = (ms) => new Date(ms).toISOString();
  const hasCurves = Object.keys(curves).length > 0;
  const traces = [
    ...channels.map((c, row) => line(c, c.values.map((v) => (v == null ? null : 0.48 * v - row)), INK)),
    ...Object.entries(curves).map(([name, c]) => line(c, c.values, PHASE_COLOURS[name], { name, yaxis: "y2", fill: "tozeroy" })),
  ];
  const marks = picks.map((pick) => ({ ...pick, x: utc(pick.time_ms), color: PHASE_COLOURS[pick.phase] }));
  const layout = {
    margin: { l: 50, r: 10, t: 16, b: 22 },
    xaxis: axis("", { type: "date", range: window_ms.map(utc), tickformat: "%H:%M:%S", anchor: hasCurves ? "y2" : "y" }),
    yaxis: axis("", {
      domain: [hasCurves ? 0.26 : 0, 1],
      range: [0.5 - channels.length, 0.5],
      tickvals: channels.map((_, row) => -row),
      ticktext: channels.map((c) => `${label(c.channel)}<br>±${scaleOf(c)}`),
      zeroline: false,
    }),
    yaxis2: axis("", { domain: [0, 0.21], range: [0, 1.05], tickvals: [0.5], ticktext: [say("probability")], showgrid: false }),
    shapes: marks.map(({ x, color, status }) => {
      const line = { color, width: 1.5, dash: status === "provisional" ? "dot" : "solid" };
      return { type: "line", x0: x, x1: x, yref: "paper", y0: hasCurves ? 0.26 : 0, y1: 1, line };
    }),
    annotations: marks.map(({ x, color, phase }) => {
      return { x, yref: "paper", y: 1, yanchor: "bottom", text: phase, showarrow: false, font: { color } };
    }),
  };
  return draw(node, traces, layout, { staticPlot: true });
}
