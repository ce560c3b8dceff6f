import { element } from "../common/dom.js";

export const PHASE_COLOURS = { P: "#2563eb", S: "#dc2626", event: "#8795a1" };
export const INK = "#14212b";
const AXIS = { gridcolor: "#edf0f3", zerolinecolor: "#c3ccd4", automargin: true };
let loading;

// Plotly is large, so it loads after the tables are on the screen.
function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const error = () => {
      loading = null;
      reject(new Error("Plotly did not load"));
    };
    document.head.append(element("script", { src: "libraries/plotly.js", load: () => resolve(Plotly), error }));
  });
  return loading;
}

// Plotly reads a subset of HTML in its labels.
export const label = (text) => text.replace(/[&<>]/g, (letter) => `&#${letter.charCodeAt(0)};`);

export const axis = (title, options = {}) => ({ ...AXIS, title: { text: title, standoff: 10 }, ...options });

export async function draw(node, traces, layout, options = {}) {
  const common = {
    margin: { l: 60, r: 10, t: 8, b: 32 },
    font: { family: getComputedStyle(node).fontFamily, size: 11, color: "#566572" },
    showlegend: false,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    hovermode: "closest",
    // On a touch screen, a drag must scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  const config = { displayModeBar: false, responsive: true, ...options };
  await (await plotly()).react(node, traces, { ...common, ...layout }, config);
}

export function erase(node) {
  window.Plotly?.purge(node);
}
