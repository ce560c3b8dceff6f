// A stretch of time at one station: its components on a canvas, under marks for picks and predicted arrivals.

import { element } from "../common/dom.js";
import { filtered } from "./samples.js";

const DRAG_PX = 3;
const POLARITIES = { up: "↑", down: "↓" };

export class Strip {
  #canvas = element("canvas");
  #marks = element("div");
  #cursor = element("i", { class: "cursor", hidden: true });
  node = element("div", { class: "strip" }, this.#canvas, this.#marks, this.#cursor);
  range = [0, 1];

  // `on` has click(ms), move(pick, ms), pan(ms) and zoom(factor, ms), and may have hover(ms).
  constructor(on, { zoomsByWheel = false } = {}) {
    this.on = on;
    this.node.addEventListener("pointerdown", (event) => event.button === 0 && this.#press(event));
    this.node.addEventListener("pointermove", (event) => event.buttons || on.hover?.(this.#timeAt(event)));
    this.node.addEventListener("wheel", (event) => {
      if (!zoomsByWheel && !event.ctrlKey) return;
      event.preventDefault();
      on.zoom(event.deltaY > 0 ? 1.25 : 0.8, this.#timeAt(event));
    });
  }

  // A lane is one component's traces, of which gaps make several.
  draw(lanes, range, band, gain) {
    this.range = range;
    const [width, height] = [this.node.clientWidth, this.node.clientHeight].map((px) => Math.round(px * devicePixelRatio));
    Object.assign(this.#canvas, { width, height });
    const context = this.#canvas.getContext("2d");
    Object.assign(context, { strokeStyle: "#14212b", lineWidth: 0.8 * devicePixelRatio, lineJoin: "bevel" });
    const laneHeight = height / lanes.length;
    lanes.forEach((traces, lane) => {
      const lines = traces.map((trace) => outline(trace, filtered(trace, band), range, width));
      drawLane(context, lines, (lane + 0.5) * laneHeight, laneHeight / 2, gain);
    });
  }

  mark({ picks, others, predicted_ms: predicted }, chosen) {
    const line = (kind, phase, ms, text = "") => {
      return element("i", { class: `${kind} ${phase}`, style: `left: ${this.#percent(ms)}%` }, element("b", {}, text));
    };
    const pickMark = (pick) => {
      const node = line("pick", pick.phase, pick.time_ms, pick.phase + (POLARITIES[pick.polarity] ?? ""));
      const spread = this.#percent(this.range[0] + 2000 * (pick.uncertainty_s ?? 0));
      node.style.setProperty("--spread", `${spread}cqw`);
      node.classList.toggle("manual", pick.manual ?? true);
      node.classList.toggle("chosen", pick === chosen);
      return Object.assign(node, { pick, title: pick.author ?? "" });
    };
    this.#marks.replaceChildren(
      ...Object.entries(predicted).map(([phase, ms]) => line("predicted", phase, ms, phase)),
      ...others.map((pick) => line("other", "", pick.time_ms, pick.phase)),
      ...picks.map(pickMark),
    );
  }

  showCursor(ms) {
    this.#cursor.hidden = ms == null;
    this.#cursor.style.left = `${this.#percent(ms)}%`;
  }

  #percent(ms) {
    return (100 * (ms - this.range[0])) / (this.range[1] - this.range[0]);
  }

  #timeAt({ clientX }) {
    const { left, width } = this.node.getBoundingClientRect();
    return this.range[0] + ((clientX - left) / width) * (this.range[1] - this.range[0]);
  }

  // A drag moves the pick that it starts on, or else the view.
  #press(down) {
    const [mark, heldMs, gesture] = [down.target.closest(".pick"), this.#timeAt(down), new AbortController()];
    const movedMs = (event) => mark.pick.time_ms + this.#timeAt(event) - heldMs;
    let dragging = false;
    const listen = (name, listener) => this.node.addEventListener(name, listener, { signal: gesture.signal });
    this.node.setPointerCapture(down.pointerId);
    listen("pointermove", (event) => {
      dragging ||= Math.abs(event.clientX - down.clientX) >= DRAG_PX;
      if (dragging && mark) mark.style.left = `${this.#percent(movedMs(event))}%`;
      else if (dragging) this.on.pan(heldMs - this.#timeAt(event));
    });
    listen("pointerup", (event) => {
      if (!dragging) this.on.click(mark?.pick.time_ms ?? heldMs);
      else if (mark) this.on.move(mark.pick, movedMs(event));
    });
    listen("lostpointercapture", () => gesture.abort());
  }
}

// The points of a trace that are in view. Where samples outnumber pixels, each pixel has its lowest and highest.
function outline({ start_ms: firstMs, rate_hz: rateHz }, samples, [startMs, endMs], width) {
  const [from, to] = [startMs, endMs].map((ms) => ((ms - firstMs) * rateHz) / 1000);
  const step = Math.max(1, Math.floor((to - from) / width));
  const stop = Math.min(samples.length, Math.ceil(to) + 1);
  const [xs, values] = [[], []];
  for (let index = Math.max(0, Math.floor(from / step) * step); index < stop; index += step) {
    let low = samples[index];
    let high = low;
    for (let next = index + 1; next < Math.min(index + step, stop); next++) {
      if (samples[next] < low) low = samples[next];
      else if (samples[next] > high) high = samples[next];
    }
    const x = ((index + (step - 1) / 2 - from) / (to - from)) * width;
    xs.push(x, x);
    values.push(low, high);
  }
  return { xs, values };
}

// At a gain of 1, the largest swing in view fills the lane. Above that it is cut off at the lane's edge.
function drawLane(context, lines, middle, reach, gain) {
  const all = lines.flatMap(({ values }) => values);
  const mean = all.reduce((sum, value) => sum + value, 0) / all.length;
  const peak = all.reduce((most, value) => Math.max(most, Math.abs(value - mean)), 0) || 1;
  context.beginPath();
  for (const { xs, values } of lines) {
    xs.forEach((x, index) => {
      const share = Math.max(-1, Math.min(1, (0.92 * gain * (values[index] - mean)) / peak));
      context[index ? "lineTo" : "moveTo"](x, middle - reach * share);
    });
  }
  context.stroke();
}

// Round numbers between two others, about `count` of them.
export function ticks(low, high, count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power * count >= high - low || factor === 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => Number(((first + n) * step).toPrecision(9)));
}

export function drawAxis(node, [startMs, endMs]) {
  const label = (s) => element("span", { style: `left: ${(100 * (1000 * s - startMs)) / (endMs - startMs)}%` }, `${s} s`);
  node.replaceChildren(...ticks(startMs / 1000, endMs / 1000, Math.max(4, node.clientWidth / 70)).map(label));
}
