// Sound and browser notifications. Each is off until the visitor turns it on.

import { byId, remembered, setText } from "../common/dom.js";
import { listed, say } from "../common/language.js";
import { titleOf } from "./warnings.js";

const saved = remembered("alarm");
// The pitches in hertz, and how often they are played.
const TUNES = { strong: [[880, 660], 8], mild: [[660, 520], 1] };
const NOTE_S = 0.25;
const CLOCK_STEP_MS = 10_000;
const RANKS = ["distant", "mild", "strong"];

export class Alarm {
  #wishes = { sound: false, notify: false, ...saved.get() };
  #audio = null;
  #playing = null;
  #raised = new Map();
  #registration = null;
  #nowMs = NaN;

  constructor() {
    byId("notify").hidden = !window.isSecureContext || !window.Notification || !navigator.serviceWorker;
    byId("sound").addEventListener("click", () => {
      this.#set({ sound: !this.#wishes.sound });
      this.#play(this.#wishes.sound ? "mild" : null);
    });
    byId("notify").addEventListener("click", async () => {
      const wanted = byId("notify").ariaPressed !== "true";
      if (wanted && (await Notification.requestPermission()) === "granted") await this.#register();
      this.#set({ notify: wanted && this.#canNotify });
      setText("alarm-note", wanted && !this.#canNotify ? say("notifyRefused") : "");
    });
    // A browser lets a page sound only after a touch, so a remembered wish waits for one.
    addEventListener("click", () => {
      if (this.#wishes.sound) this.#context().resume();
      if (byId("alarm-note").textContent === say("touchForSound")) setText("alarm-note", "");
    });
    if (this.#wishes.sound) setText("alarm-note", say("touchForSound"));
    this.#set({});
    if (this.#wishes.notify) this.#register().then(() => this.#set({}));
  }

  // An earthquake is told of once, and again if its forecast here grows from mild to strong. True if one was.
  follow(warnings, feed) {
    // A drill that is played again has the same ids, and a clock that has gone back.
    const isReplayed = feed.nowMs < this.#nowMs - CLOCK_STEP_MS;
    this.#nowMs = feed.nowMs;
    for (const id of this.#raised.keys()) if (isReplayed || !feed.alerts.has(id)) this.#raised.delete(id);
    // The most urgent comes last, so that its tune is the one that plays.
    return warnings.toReversed().filter((warning) => this.#tell(warning)).length > 0;
  }

  #tell(warning) {
    const { alert, severity, isOver } = warning;
    const titled = (title) => listed(alert.exercise && say("exerciseTag"), title);
    if (alert.kind === "cancel") {
      if (!this.#raised.delete(alert.id)) return false;
      if (this.#playing?.id === alert.id) this.#play(null);
      this.#notify(alert.id, titled(say("cancelledTitle")), say("cancelledText"));
      return true;
    }
    if (isOver || RANKS.indexOf(severity) <= (this.#raised.get(alert.id) ?? 0)) return false;
    this.#raised.set(alert.id, RANKS.indexOf(severity));
    if (this.#wishes.sound) this.#play(severity, alert.id);
    this.#notify(alert.id, titled(titleOf(warning)), say(severity === "strong" ? "protect" : "adviceMild"));
    return true;
  }

  // Phones show notifications only through a service worker, so every browser is given one.
  async #register() {
    try {
      const registration = await navigator.serviceWorker.register("static/public/worker.js");
      const worker = registration.active ?? registration.waiting ?? registration.installing;
      while (worker.state !== "activated" && worker.state !== "redundant") {
        await new Promise((changed) => worker.addEventListener("statechange", changed, { once: true }));
      }
      this.#registration = registration.active && registration;
    } catch {
      this.#registration = null;
    }
  }

  get #canNotify() {
    return Boolean(this.#registration) && Notification.permission === "granted";
  }

  #set(wishes) {
    saved.set(Object.assign(this.#wishes, wishes));
    byId("sound").ariaPressed = String(this.#wishes.sound);
    byId("notify").ariaPressed = String(this.#wishes.notify && this.#canNotify);
  }

  #context() {
    return (this.#audio ??= new AudioContext());
  }

  #play(severity, id) {
    this.#playing?.stop();
    this.#playing = null;
    if (!severity) return;
    const [[pitches, times], audio] = [TUNES[severity], this.#context()];
    const tone = (this.#playing = Object.assign(new OscillatorNode(audio, { type: "triangle" }), { id }));
    const notes = pitches.length * times;
    for (let note = 0; note < notes; note++) {
      tone.frequency.setValueAtTime(pitches[note % pitches.length], audio.currentTime + note * NOTE_S);
    }
    tone.connect(audio.destination);
    tone.start();
    tone.stop(audio.currentTime + notes * NOTE_S);
  }

  #notify(tag, title, body) {
    if (byId("notify").ariaPressed !== "true") return;
    this.#registration.showNotification(title, { body, tag, renotify: true, data: location.href }).catch(() => {
      this.#set({ notify: false });
      setText("alarm-note", say("notifyRefused"));
    });
  }
}
