// What the page knows of one stream.

import { now } from "./numbers.js";
import { Playhead } from "./playhead.js";
import { Tape } from "./tape.js";
import { duration, kindOf, mostUrgent } from "./words.js";

const TILE_SECONDS = 24;

export class Stream {
  events = [];
  connected = true;

  constructor(name) {
    this.name = name;
  }

  update(news) {
    if (news.run !== this.run) {
      Object.assign(this, { run: news.run, tape: new Tape(), playhead: new Playhead(), trend: [], lead: 0 });
    }
    this.ended = news.ended;
    this.heartRate = news.heartRate;
    this.arrived = news.age === null ? null : now() - news.age;
    if (news.events) this.events = news.events.map((event) => ({ ...event, raisedAt: now() - event.age }));
    if (!news.signal) return;
    this.lead = news.lead;
    this.tape.add(news);
    this.tape.keep(news.end - TILE_SECONDS, news.end);
    this.trend = [...this.trend, ...news.trend].filter(([time]) => time > news.start);
    const last = this.tape.segments.at(-1);
    if (last) this.playhead.arrive(last.end, this.arrived, last.end - last.start);
  }

  /** The events whose times are those of the present samples. */
  get eventsOfRun() {
    return this.events.filter((event) => event.run === this.run);
  }

  /** A label, its tone, and whether what is shown is current. */
  get state() {
    if (this.ended) return { label: "Ended", tone: "quiet", fresh: false };
    if (this.arrived === null) return { label: "Waiting", tone: "quiet", fresh: false };
    const silence = now() - this.arrived;
    const event = mostUrgent(this.events.filter((event) => event.end === null));
    if (!this.connected || event?.kind === "stale" || silence > this.playhead.patience) {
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
