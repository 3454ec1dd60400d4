// A buffer of all the leads shown, which fetches what the viewer is about to need.
//
// On every frame the viewer calls `cover` with the time in view. If a stretch around that is lacking, it is
// asked for, with one request under way at a time. The newest samples are pushed, and so are never lacking.
// A recording may be read ahead of its analysis, so a stretch that came without its beats and events is asked
// for again once the analysis has passed it.
// All times are seconds.

import { ask, Refusal } from "./server.js";
import { now } from "./numbers.js";
import { SampleBuffer } from "./buffer.js";
import { merged } from "./stream.js";

const MARGIN = 8; // seconds fetched on either side of the view
const GRID = 4; // seconds on which a fetch begins and ends, so that scrolling asks only now and then
const KEPT = 120; // seconds kept on either side of that
const LONGEST_VIEW = 80; // seconds across the widest chart at the lowest speed
const SETTLED = 60; // seconds by which an event may be dated back

// Seconds to wait before the next request.
const AFTER_SAMPLES = 0.02;
const AFTER_NOTHING = 0.3;
const AFTER_FAILURE = 1;

export class FetchingBuffer extends SampleBuffer {
  run = null; // stays null for an event's strip, which does not grow
  problem = null; // why the server refused the last request, if it did
  events = []; // the stored ones, of what has been fetched
  #unanalysed = []; // stretches that came before their beats and events
  #askAfter = 0; // Infinity while a request is under way

  /** `query` names the stream, the first lead and perhaps an event. `onChange` is called after a request. */
  constructor(query, onChange) {
    super();
    this.query = query;
    this.onChange = onChange;
  }

  /** The earliest time that can be shown: what was fetched stays although the server has moved on. */
  get earliest() {
    return Math.min(this.start, this.segments[0]?.start ?? Infinity);
  }

  /** The end of what has been fetched, or Infinity before anything has been. */
  get reached() {
    return this.segments.at(-1)?.end ?? Infinity;
  }

  /** Learns from the `stream` how far there is to fetch, and of beats that came after their samples. */
  follow(stream) {
    this.analysed = stream.analysed ?? Infinity;
    const { end } = stream;
    if (stream.run !== this.run || end < this.end) return;
    const beats = [...stream.buffer.beats].filter(([time]) => time < this.reached);
    const labels = beats.map(([, label]) => label);
    const start = stream.scrollsBack ? this.start : stream.buffer.start;
    this.add({ signal: this.signal, start, end, segments: [], beats, labels });
  }

  /** Takes in the newest `segments` of a `run`, which the server has pushed. */
  extend({ run, lead, segments }) {
    const fits = run === this.run && lead === this.query.lead;
    if (!fits || !segments.length) return;
    const end = Math.max(this.end, segments.at(-1).end);
    this.add({ signal: this.signal, start: this.start, end, segments, beats: [], labels: [] });
    this.keep(end - KEPT - LONGEST_VIEW, Infinity);
  }

  /** Fetches one stretch that is needed to show the time from `from` to `to`, if it is time for a request. */
  async cover(from, to) {
    if (now() < this.#askAfter) return;
    const start = GRID * Math.floor((from - MARGIN) / GRID);
    const end = GRID * Math.ceil((to + MARGIN) / GRID);
    const wanted = this.#nextStretch(start, end);
    if (!wanted) return;
    const kept = { start: start - KEPT, end: end + KEPT };

    this.#askAfter = Infinity;
    try {
      const answer = await ask("trace", { ...this.query, ...wanted });
      this.#take(answer, wanted, kept);
      this.#noteUnanalysed(answer, wanted, kept);
      if (answer.segments.length) this.#askAfter = now() + AFTER_SAMPLES;
      else this.#askAfter = now() + AFTER_NOTHING;
    } catch (error) {
      this.problem = null;
      if (error instanceof Refusal) this.problem = error.message;
      this.#askAfter = now() + AFTER_FAILURE;
    }
    this.onChange();
  }

  /** Lacking samples come first, and then any stretch that has been analysed since it was fetched. */
  #nextStretch(start, end) {
    if (!this.signal) return { start, end };
    const lacking = this.lacking(start, end);
    if (lacking) return lacking;
    return this.#unanalysed.find((stretch) => stretch.end + SETTLED < this.analysed);
  }

  /** Takes in the `answer` for the stretch `wanted`, and drops what lies outside the stretch `kept`. */
  #take(answer, wanted, kept) {
    const hasRestarted = this.run && answer.run && answer.run !== this.run;
    if (hasRestarted) return; // the viewer will start afresh
    this.run = answer.run;
    this.problem = null;
    this.add(answer);
    this.keep(kept.start, kept.end);
    const others = this.events.filter((event) => !reachesInto(event, wanted));
    this.events = merged(others, answer.events).filter((event) => reachesInto(event, kept));
  }

  #noteUnanalysed(answer, wanted, kept) {
    const isKept = (stretch) => stretch.end > kept.start && stretch.start < kept.end;
    this.#unanalysed = this.#unanalysed.filter((stretch) => stretch !== wanted && isKept(stretch));
    const cameEarly = answer.analysed !== null && wanted.end + SETTLED >= answer.analysed;
    if (cameEarly) this.#unanalysed.push(wanted);
  }
}

const reachesInto = (event, { start, end }) => event.start < end && (event.end ?? Infinity) >= start;
