// The open event and the changes to it. Each is stored as it is made, in order, and the answer is the new solution.

import { byId } from "../common/dom.js";
import { distanceKm } from "../common/geography.js";
import { number, say } from "../common/language.js";
import { ask } from "../common/session.js";
import { loadTraces } from "./samples.js";
import { tell } from "./solution.js";

const path = (id) => `events/${encodeURIComponent(id)}`;

export class Editor {
  event = null;
  #saving = Promise.resolve();
  #unsaved = 0;
  #opened = 0;
  #loaded = null;
  #ahead = null;
  #done = [];
  #undone = [];

  // `onShow(event, isSame)` and `onSamples(byStation)` draw. `onSaved(event)` hears of every stored change.
  constructor(listeners) {
    Object.assign(this, listeners);
    addEventListener("beforeunload", (event) => (this.#unsaved || this.#hasDraft) && event.preventDefault());
  }

  open(id) {
    return this.#open(() => ask(path(id)));
  }

  // A new event has no origin until enough of it is picked, so its picks wait here.
  draft(time) {
    const { latitude = "", longitude = "" } = this.event ?? {};
    const near = latitude === "" ? {} : { latitude, longitude };
    return this.#open(() => ask(`draft?${new URLSearchParams({ time, ...near })}`));
  }

  // The next event's waveforms load while the analyst works on this one.
  async prepare(id) {
    const event = await ask(path(id));
    this.#ahead = { event, traces: await loadTraces(event) };
  }

  // Shows what another analyst, or a new run, has done to the open event.
  async refresh() {
    const { id, revision } = this.event ?? {};
    if (!id || this.#unsaved) return;
    const event = await ask(`${path(id)}?known=${revision}`);
    if (!event || this.#unsaved || this.event.id !== id || this.event.revision !== revision) return;
    tell(say("changedBy", { name: event.history.at(-1).author }));
    await this.#show(event, true);
  }

  async change(change) {
    const { id } = this.event;
    if (!id) return this.#changeDraft(change);
    const event = await this.#save(path(id), { change });
    this.#done.push([id, event.revision]);
    this.#undone = [];
  }

  async addDraft() {
    const picks = this.event.stations.flatMap((station) => station.picks);
    const event = await this.#save("events", { picks });
    this.#done.push([event.id, event.revision]);
    await this.#show(event, false);
  }

  async undo(isRedo = false) {
    await this.#saving;
    const [from, to] = isRedo ? [this.#undone, this.#done] : [this.#done, this.#undone];
    if (!from.length) return tell(say("nothingToUndo"));
    const [id, revision] = from.pop();
    const event = await this.#save(path(id), { change: { kind: "undo", revision } });
    to.push([id, event.revision]);
    if (this.event.id !== id) await this.open(id);
  }

  get #hasDraft() {
    return this.event?.id === null && this.event.stations.some(({ picks }) => picks.length);
  }

  async #open(load) {
    if (this.#hasDraft && !confirm(say("dropDraft"))) return;
    const turn = ++this.#opened;
    await this.#saving;
    const event = await load();
    if (turn === this.#opened) await this.#show(event, false);
  }

  async #show(event, isSame) {
    this.event = event;
    this.onShow(event, isSame);
    if (!isSame || !covers(this.#loaded?.event, event)) {
      const loaded = covers(this.#ahead?.event, event) ? this.#ahead : { event, traces: await loadTraces(event) };
      if (this.event.id !== event.id) return;
      this.#loaded = loaded;
      this.onSamples(loaded.traces.byStation);
      if (loaded.traces.problems.length) tell(loaded.traces.problems.join("; "), true);
    }
  }

  #save(target, body) {
    this.#unsaved++;
    const saved = this.#saving.then(async () => {
      const [before, author] = [this.event, byId("analyst").value];
      try {
        const event = await ask(target, { author, ...body });
        this.onSaved(event);
        tell(savedText(before, event));
        if (this.event.id === event.id) this.#show(event, true).catch((error) => tell(error.message, true));
        return event;
      } catch (error) {
        this.onShow(this.event, true);
        throw Object.assign(error, { message: say("notSaved", { cause: error.message }) });
      } finally {
        this.#unsaved--;
      }
    });
    this.#saving = saved.catch(() => {});
    return saved;
  }

  #changeDraft({ kind, ...change }) {
    const station = this.event.stations.find(({ code }) => code === change.station);
    if (!station) return;
    const before = station.picks.find(({ phase }) => phase === change.phase);
    station.picks = station.picks.filter((pick) => pick !== before);
    if (kind === "pick" && (before || change.time_ms)) station.picks.push({ ...before, ...change });
    this.onShow(this.event, true);
  }
}

// The span of a solution has room to spare, so a small move needs no new waveforms.
function covers(had, wanted) {
  if (had?.id !== wanted.id || !wanted.id) return false;
  const slackMs = 0.1 * (wanted.span_ms[1] - wanted.span_ms[0]);
  const codes = new Set(had.stations.map(({ code }) => code));
  const isNear = had.span_ms.every((ms, end) => Math.abs(ms - wanted.span_ms[end]) < slackMs);
  return isNear && wanted.stations.every(({ code }) => codes.has(code));
}

function savedText(before, event) {
  const text = say("saved", { what: event.history.at(-1).what });
  if (before.id !== event.id || before.time_ms === event.time_ms) return text;
  const km = Math.hypot(distanceKm(before, event), before.depth_km - event.depth_km);
  return `${text} ${say("moved", { km: number(km, 2), before: number(before.rms_s, 2), after: number(event.rms_s, 2) })}`;
}
