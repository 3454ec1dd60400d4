// What the page knows of one stream.

import { now } from "./numbers.js";
import { Playhead } from "./playhead.js";
import { SampleBuffer } from "./buffer.js";
import { duration, kindOf, mostUrgent } from "./words.js";

const TILE_SECONDS = 24;

export class Stream {
  events = [];
  incidents = []; // the events again, with those that began together on several leads as one
  connected = true;

  constructor(name) {
    this.name = name;
  }

  update(update) {
    if (update.run !== this.run) {
      Object.assign(this, {
        run: update.run,
        buffer: new SampleBuffer(),
        playhead: new Playhead(),
        trend: [],
        lead: 0,
      });
    }
    for (const key of ["ended", "heartRate", "failure", "scrollsBack", "recording"]) this[key] = update[key];
    this.arrived = update.age === null ? null : now() - update.age;
    if (update.events) {
      this.events = update.events.filter((event) => !event.explained);
      this.incidents = incidentsOf(this.events);
    }
    if (!update.signal) return;
    this.lead = update.lead;
    this.buffer.add(update);
    this.buffer.keep(update.end - TILE_SECONDS, update.end);
    this.trend = [...this.trend, ...update.trend].filter(([time]) => time > update.start);
    const last = this.buffer.segments.at(-1);
    if (last) this.playhead.arrive(last.end, this.arrived, last.end - last.start);
  }

  /** Whether it is only looked through, and not played. */
  get isRecording() {
    return Boolean(this.recording) && this.arrived === null;
  }

  get end() {
    return this.isRecording ? this.recording.end : this.buffer.end;
  }

  /** The time that a recording's analysis has reached, or null if there is none under way. */
  get analysed() {
    return this.isRecording && !this.recording.finished && !this.failure ? this.recording.analysed : null;
  }

  /** Changes whenever there are new findings. */
  get progress() {
    return [this.end, this.analysed, this.ended, this.events.length].join();
  }

  /** The `stored` events of the present run, with the live ones in their place. */
  withLive(stored) {
    return merged(
      stored,
      this.events.filter(({ run }) => run === this.run),
    );
  }

  incidentsWith(stored) {
    return this.scrollsBack
      ? incidentsOf(this.withLive(stored).map((event) => ({ ...event, run: this.run })))
      : this.incidents;
  }

  /** A label, its tone, and whether what is shown is current. Its `rank` is 0 for the most urgent. */
  get state() {
    const state = this.#state();
    const event = mostUrgent(this.incidents.filter(({ end }) => end === null));
    // A patient who is not watched comes right after the critical events.
    const tier = state.fresh
      ? { critical: 0, warning: 2, technical: 2 }[event?.urgency]
      : state.tone === "warn"
        ? 1
        : 3;
    const rank = 100 * (tier ?? 3) + (state.fresh ? (event?.rank ?? 0) : 0);
    return { ...state, rank };
  }

  #state() {
    if (this.failure) return { label: "Failed", tone: "warn", fresh: false };
    if (this.isRecording)
      return { label: this.analysed === null ? "Analysed" : "Analysing", tone: "quiet", fresh: true };
    if (this.ended) return { label: "Ended", tone: "quiet", fresh: false };
    if (this.arrived === null) return { label: "Waiting", tone: "quiet", fresh: false };
    const silence = now() - this.arrived;
    const open = this.incidents.filter((event) => event.end === null);
    const event = mostUrgent(open);
    if (!this.connected || open.some(({ kind }) => kind === "stale") || silence > this.playhead.patience) {
      return { label: `Stale · ${duration(silence)}`, tone: "warn", fresh: false };
    }
    return { ...(event ? kindOf(event) : { label: "Live", tone: "good" }), fresh: true };
  }

  /** An old or unknown rate is a dash, never a number. */
  get rateText() {
    return this.state.fresh && this.heartRate !== null ? this.heartRate.toFixed(0) : "–";
  }

  get srText() {
    return this.trend.at(-1)?.[1]?.toFixed(0) ?? "–";
  }
}

/** As nearly as a link can say. */
export const beginsAt = (event, time) => Math.abs(event.start - time) < 0.05;

/** Of two reports of an event, the `newer` counts. */
export function merged(older, newer) {
  return [
    ...new Map([...older, ...newer].map((event) => [[event.kind, event.index, event.start].join(), event])).values(),
  ];
}

/** An incident is its first event, with all the `leads`, and lasts until the last of them ends. */
function incidentsOf(events) {
  const incidents = new Map();
  for (const event of events) {
    const key = [event.run, event.kind, event.start].join();
    if (!incidents.has(key)) incidents.set(key, { ...event, leads: [], raisedAt: now() - event.age });
    const incident = incidents.get(key);
    if (event.lead !== null) incident.leads.push(event.lead);
    incident.end = incident.end === null || event.end === null ? null : Math.max(incident.end, event.end);
  }
  return [...incidents.values()];
}
