import en from "../languages/en.js";
import fa from "../languages/fa.js";
import { byId, remembered } from "./dom.js";

const LANGUAGES = { en, fa };
const saved = remembered("language");
const linked = new URLSearchParams(location.search).get("lang");
const wishes = [linked, saved.get(), ...navigator.languages];
let code = wishes.map((wish) => String(wish).slice(0, 2)).find((wish) => Object.hasOwn(LANGUAGES, wish)) ?? "en";
if (linked?.startsWith(code)) saved.set(code);

// Values are wrapped in Unicode isolates, so that a Latin name keeps its order in a Persian sentence.
export function say(key, values = {}, fallback = key) {
  const isolate = (value) => (LANGUAGES[code].direction === "rtl" ? `\u2068${value}\u2069` : value);
  if (!Object.hasOwn(LANGUAGES[code], key)) return fallback;
  return LANGUAGES[code][key].replace(/\{(\w+)\}/g, (_, name) => isolate(values[name]));
}

// A raised dot is also the Persian zero, so each language has its own separator.
export const listed = (...parts) => parts.filter(Boolean).join(say("separator"));

const numberFormats = new Map();

export function number(value, digits = 0) {
  if (value == null) return "–";
  const key = `${code}${digits}`;
  if (!numberFormats.has(key)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
    numberFormats.set(key, new Intl.NumberFormat(code, options));
  }
  return numberFormats.get(key).format(value);
}

export function localTime(iso, style = { dateStyle: "medium", timeStyle: "short" }) {
  return new Date(iso).toLocaleString(code, style);
}

function apply() {
  Object.assign(document.documentElement, { lang: code, dir: LANGUAGES[code].direction });
  for (const node of document.querySelectorAll("[data-say]")) node.textContent = say(node.dataset.say);
  for (const node of document.querySelectorAll("[data-label]")) {
    node.setAttribute("aria-label", say(node.dataset.label));
    if ("placeholder" in node) node.placeholder = say(node.dataset.label);
  }
}

export function startLanguage(onChange) {
  apply();
  byId("language").addEventListener("click", () => {
    code = code === "en" ? "fa" : "en";
    saved.set(code);
    apply();
    onChange();
  });
}
