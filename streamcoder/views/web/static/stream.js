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
      Object.assign(this, { run: update.run, buffer: new SampleBuffer(), playhead: new Playhead(), trend: [], lead: 0 });
    }
    this.ended = update.ended;
    this.heartRate = update.heartRate;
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

  /** A label, its tone, and whether what is shown is current. */
  get state() {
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
