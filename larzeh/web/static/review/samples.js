// Waveforms as the server sends them, and the filters. Those are causal, so that an onset never moves early.

import { request } from "../common/feed.js";
import { ask } from "../common/session.js";

// Low and high corners in hertz.
export const BANDS = [[1, null], [null, null], [0.1, 2], [0.7, 5], [1, 10], [2, 20], [5, 40], [20, null]];
// The two sections of a Butterworth filter of four poles.
const QUALITIES = [0.5412, 1.3066];

// The answer is the length of a JSON list of traces, that list, and then every trace's samples as float32.
export async function loadTraces({ span_ms: [start, end], stations }) {
  const body = { start_ms: start, end_ms: end, stations: stations.map(({ code }) => code) };
  const bytes = await (await ask("traces", body, request)).arrayBuffer();
  let offset = 4 + new DataView(bytes).getUint32(0, true);
  const { traces, problems } = JSON.parse(new TextDecoder().decode(bytes.slice(4, offset)));
  for (const trace of traces) {
    trace.raw = new Float32Array(bytes, offset, trace.count);
    offset += 4 * trace.count;
  }
  return { byStation: Map.groupBy(traces, (trace) => trace.station), problems };
}

export function filtered(trace, band) {
  if (trace.band !== band) {
    const samples = trace.raw.slice();
    for (const [side, cornerHz] of band.entries()) {
      if (!cornerHz || cornerHz >= 0.49 * trace.rate_hz) continue;
      for (const quality of QUALITIES) runSection(samples, cornerHz / trace.rate_hz, quality, side === 0);
    }
    Object.assign(trace, { band, samples });
  }
  return trace.samples;
}

function runSection(samples, cyclesPerSample, quality, isHighPass) {
  const k = Math.tan(Math.PI * cyclesPerSample);
  const scale = 1 / (1 + k / quality + k * k);
  const [a1, a2] = [2 * (k * k - 1) * scale, (1 - k / quality + k * k) * scale];
  const b0 = isHighPass ? scale : k * k * scale;
  const b1 = isHighPass ? -2 * b0 : 2 * b0;
  // It starts as if the first sample had always been there, so an offset does not ring.
  let [x1, x2] = [samples[0], samples[0]];
  let [y1, y2] = isHighPass ? [0, 0] : [x1, x2];
  for (let index = 0; index < samples.length; index++) {
    const x = samples[index];
    const y = b0 * (x + x2) + b1 * x1 - a1 * y1 - a2 * y2;
    x2 = x1;
    x1 = x;
    y2 = y1;
    y1 = samples[index] = y;
  }
}
