// What the page knows of one stream, from the server's updates: its state, its events, and one lead's
// latest samples for its tile.
//
// A *run* lasts from one opening of the source to the next, and each counts its time from its own sample 0.
// An *incident* is one event, or several of a kind that began together on different leads.

import { now } from "./numbers.js";
import { Playhead } from "./playhead.js";
import { SampleBuffer } from "./buffer.js";
import { duration, kindOf, mostUrgent } from "./words.js";

const TILE_SECONDS = 24; // of samples that are kept
const LINK_PRECISION = 0.05; // seconds

// Streams are ordered by these tiers. A patient who is not watched comes right after the critical events.
const TIERS = { critical: 0, unwatched: 1, warning: 2, technical: 2, untroubled: 3 };

export class Stream {
  events = []; // without those that a more specific one explains
  incidents = [];
  connected = true; // whether the server is heard from

  /** One that `isEarlier` is a stay that is over, and is looked through as a recording is. */
  constructor(name, isEarlier = false) {
    this.name = name;
    this.isEarlier = isEarlier;
  }

  /** What names it in a request. With its stay, no answer can be of another subject. */
  get query() {
    if (this.stay) return { stream: this.name, stay: this.stay };
    return { stream: this.name };
  }

  /** Takes in this stream's part of an update. */
  update(update) {
    if (update.stay !== this.stay) this.#setEvents([]);
    if (update.run !== this.run) this.#beginRun(update.run);
    this.stay = update.stay;
    this.subject = update.subject;
    this.ended = update.ended;
    this.heartRate = update.heartRate;
    this.failure = update.failure;
    this.link = update.link; // "up" or "lost", if the stream comes from a gateway or a feed
    this.linkTrouble = update.linkTrouble;
    this.delay = update.delay; // seconds for which its segments may wait, to travel together
    this.behind = update.behind; // the age in seconds of its latest samples, while it is catching up
    this.scrollsBack = update.scrollsBack; // whether the server can show any time of its past
    this.recording = update.recording;
    this.arrived = null; // when its latest samples reached the server, by `now()`
    if (update.age !== null) this.arrived = now() - update.age;
    if (update.events) this.#setEvents(update.events);
    if (update.signal) this.#addSamples(update);
  }

  /** Whether it is only looked through, and not played. */
  get isRecording() {
    return Boolean(this.recording) && this.arrived === null;
  }

  /** The time at which its samples end, in seconds. */
  get end() {
    if (this.isRecording) return this.recording.end;
    return this.buffer.end;
  }

  /** The time that a recording's analysis has reached, or null if there is none under way. */
  get analysed() {
    const isUnderWay = this.isRecording && !this.recording.finished && !this.failure;
    if (isUnderWay) return this.recording.analysed;
    return null;
  }

  /** A text that changes whenever there are new findings. */
  get progress() {
    return [this.end, this.analysed, this.ended, this.events.length].join();
  }

  /** The `stored` events of the present run, brought up to date with the live ones. */
  withLive(stored) {
    const live = this.events.filter(({ run }) => run === this.run);
    return merged(stored, live);
  }

  /** The incidents to list. They take in the `stored` events if the stream scrolls back. */
  incidentsWith(stored) {
    if (!this.scrollsBack) return this.incidents;
    const events = this.withLive(stored).map((event) => ({ ...event, run: this.run }));
    // One from while the source could not be opened lies among no samples, so it is not stored with them.
    return incidentsOf([...events, ...this.events.filter(({ placed }) => !placed)]);
  }

  /** A `label` with its `tone`, whether what is shown is `fresh`, and a `rank`: 0 is the most urgent. */
  get state() {
    const open = this.incidents.filter(({ end }) => end === null);
    const state = this.#describe(open);
    const event = mostUrgent(open);
    let rank = 100 * TIERS.untroubled;
    if (state.fresh && event) rank = 100 * TIERS[event.urgency] + event.rank;
    else if (state.tone === "warn") rank = 100 * TIERS.unwatched;
    return { ...state, rank };
  }

  /** The heart rate. An old or unknown one is a dash, never a number. */
  get rateText() {
    if (this.state.fresh && this.heartRate !== null) return this.heartRate.toFixed(0);
    return "–";
  }

  /** The latest sr, or a dash. */
  get srText() {
    const [, sr] = this.trend.at(-1) ?? [];
    return sr?.toFixed(0) ?? "–";
  }

  #setEvents(events) {
    this.events = events.filter((event) => !event.explained);
    this.incidents = incidentsOf(this.events);
  }

  #beginRun(run) {
    this.run = run;
    this.buffer = new SampleBuffer();
    this.playhead = new Playhead();
    this.trend = []; // [time, sr] for each segment
    this.lead = 0; // the index of the one in the buffer
  }

  #addSamples(update) {
    this.lead = update.lead;
    this.buffer.add(update);
    this.buffer.keep(update.end - TILE_SECONDS, update.end);
    const [known] = this.trend.at(-1) ?? [-Infinity]; // a new connection is sent all of it again
    const later = update.trend.filter(([time]) => time > known);
    this.trend = [...this.trend, ...later].filter(([time]) => time > update.start);
    const last = this.buffer.segments.at(-1);
    if (last) this.playhead.arrive(last.end, this.arrived, last.end - last.start, this.delay);
  }

  /** The state without its rank, given the incidents that are `open`. */
  #describe(open) {
    if (this.failure) return { label: "Failed", tone: "warn", fresh: false };
    if (this.analysed !== null) return { label: "Analysing", tone: "quiet", fresh: true };
    if (this.isRecording) return { label: "Analysed", tone: "quiet", fresh: true };
    if (this.ended) return { label: "Ended", tone: "quiet", fresh: false };
    const isLost = this.connected && this.link === "lost";
    if (this.arrived === null && isLost) return { label: "Link lost", tone: "warn", fresh: false };
    if (this.arrived === null) return { label: "Waiting", tone: "quiet", fresh: false };

    const silence = now() - this.arrived;
    if (isLost) return { label: `Link lost · ${duration(silence)}`, tone: "warn", fresh: false };
    const isOverdue = silence > this.playhead.patience + this.delay;
    const serverSaysStale = open.some(({ kind }) => kind === "stale");
    if (!this.connected || serverSaysStale || isOverdue) {
      let word = "Stale";
      if (this.connected && this.link === "up") word = "Device silent";
      return { label: `${word} · ${duration(silence)}`, tone: "warn", fresh: false };
    }
    // What it shows is of the past, so neither its rate nor an open event may pass for a present one.
    if (this.behind) {
      return { label: `Catching up · ${duration(this.behind)} behind`, tone: "warn", fresh: false };
    }
    if (open.length) return { ...kindOf(mostUrgent(open)), fresh: true };
    return { label: "Live", tone: "good", fresh: true };
  }
}

/** Whether an event begins at `time` (seconds), as nearly as a link can say. */
export const beginsAt = (event, time) => Math.abs(event.start - time) < LINK_PRECISION;

/** Joins two lists of events. Of two reports of one event, the `newer` counts. */
export function merged(older, newer) {
  const events = new Map();
  for (const event of [...older, ...newer]) {
    const key = [event.kind, event.index, event.start].join();
    events.set(key, event);
  }
  return [...events.values()];
}

/** An incident is its first event, with all the `leads`, and lasts until the last of them ends. */
function incidentsOf(events) {
  const incidents = new Map();
  for (const event of events) {
    const key = [event.run, event.kind, event.start].join();
    if (!incidents.has(key)) incidents.set(key, { ...event, leads: [], raisedAt: now() - event.age });
    const incident = incidents.get(key);
    if (event.lead !== null) incident.leads.push(event.lead);
    const goesOn = incident.end === null || event.end === null;
    if (goesOn) incident.end = null;
    else incident.end = Math.max(incident.end, event.end);
  }
  return [...incidents.values()];
}
