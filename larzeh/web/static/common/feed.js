// The push feed, with the centre's clock and a watchdog: a link can go silent without closing.

import { byId, setText } from "./dom.js";
import { say } from "./language.js";

const SILENCE_MS = 5000;
const RETRY_MS = 1000;

export class Feed {
  status = null;
  alerts = new Map();
  #source;
  #timer;
  #failed = false;
  #heardAt = 0;
  #statusAt = 0;

  constructor({ onAlert, onStatus }) {
    Object.assign(this, { onAlert, onStatus });
    this.#open();
  }

  // A phone's own clock may be minutes wrong, so only its rate is used.
  get nowMs() {
    if (!this.status) return NaN;
    return Date.parse(this.status.now) + (performance.now() - this.#statusAt) * this.status.speed;
  }

  get state() {
    if (this.#failed) return "offline";
    if (!this.status) return "connecting";
    // Timers stop while a phone sleeps, and the wall clock does not.
    if (Date.now() - this.#heardAt > SILENCE_MS) return "offline";
    if (this.status.ended) return "ended";
    return this.status.ok ? "watching" : "down";
  }

  // Every connection starts with the newest version of each recent alert, so nothing is missed.
  #open() {
    let first = true;
    this.#source = new EventSource("api/feed");
    this.#source.addEventListener("error", () => this.#drop());
    this.#source.addEventListener("alert", ({ data }) => {
      const alert = JSON.parse(data);
      this.alerts.set(alert.id, alert);
      if (!first) this.onAlert(alert);
    });
    this.#source.addEventListener("status", ({ data }) => {
      const [before, status] = [this.status, JSON.parse(data)];
      this.status = status;
      this.#failed = false;
      this.#heardAt = Date.now();
      this.#statusAt = performance.now();
      this.#watch();
      for (const id of this.alerts.keys()) if (!status.alerts.includes(id)) this.alerts.delete(id);
      this.onStatus(first || before.revision !== status.revision);
      first = false;
    });
    this.#watch();
  }

  #watch() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#drop(), SILENCE_MS);
  }

  #drop() {
    this.#source.close();
    this.#failed = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#open(), RETRY_MS * (0.5 + Math.random()));
    this.onStatus(false);
  }
}

export function showLink(feed, exercise) {
  const state = feed.state;
  document.body.dataset.link = state;
  byId("exercise").hidden = !exercise;
  byId("link").hidden = state === "watching";
  if (state === "watching") return;
  setText("link-title", say(`${state}Title`));
  setText("link-text", say(`${state}Text`));
}

export async function request(path, options = {}) {
  const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(30000), ...options });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  const message = typeof detail === "string" ? detail : (detail?.[0]?.msg ?? response.statusText);
  throw Object.assign(new Error(message), { status: response.status });
}

export async function getJson(path, options) {
  const response = await request(path, options);
  return response.status === 204 ? null : response.json();
}
