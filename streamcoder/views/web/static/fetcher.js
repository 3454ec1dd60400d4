// A buffer of all the leads shown, which fetches what the viewer is about to need.

import { ask, Refusal } from "./server.js";
import { now } from "./numbers.js";
import { SampleBuffer } from "./buffer.js";
import { merged } from "./stream.js";

const MARGIN = 8; // seconds fetched on either side of the view
const GRID = 4; // seconds on which a fetch begins and ends, so that scrolling asks only now and then
const KEPT = 120;
const SETTLED = 60; // seconds by which an event may be dated back

export class FetchingBuffer extends SampleBuffer {
  run = null; // stays null for an event's strip, which does not grow
  problem = null;
  events = []; // the stored ones, of what has been fetched
  #unanalysed = []; // stretches that came before their beats and events
  #askAfter = 0;

  /** `query` names the stream, the first lead and perhaps an event. */
  constructor(query, onChange) {
    super();
    this.query = query;
    this.onChange = onChange;
  }

  /** The earliest time that can be shown: what was fetched stays although the server has moved on. */
  get earliest() {
    return Math.min(this.start, this.segments[0]?.start ?? Infinity);
  }

  /** The end of what has been fetched. */
  get reached() {
    return this.segments.at(-1)?.end ?? Infinity;
  }

  /** Learns from the stream's own buffer how far there is to fetch, and of beats that came late. */
  follow({ run, buffer, end, scrollsBack, analysed }) {
    this.analysed = analysed ?? Infinity;
    if (run !== this.run || end < this.end) return;
    const beats = [...buffer.beats].filter(([time]) => time < this.reached);
    const start = scrollsBack ? this.start : buffer.start;
    this.add({ signal: this.signal, start, end, segments: [], beats, labels: beats.map(([, label]) => label) });
  }

  async cover(from, to) {
    if (now() < this.#askAfter) return;
    const [start, end] = [GRID * Math.floor((from - MARGIN) / GRID), GRID * Math.ceil((to + MARGIN) / GRID)];
    const analysedSince = this.#unanalysed.find((one) => one.end + SETTLED < this.analysed);
    const wanted = this.signal ? (this.lacking(start, end) ?? analysedSince) : { start, end };
    if (!wanted) return;
    this.#askAfter = Infinity;
    try {
      const answer = await ask("trace", { ...this.query, ...wanted });
      this.#take(answer, wanted, start, end);
      const near = (one) => one !== wanted && one.end > start - KEPT && one.start < end + KEPT;
      const early = answer.analysed !== null && wanted.end + SETTLED >= answer.analysed;
      this.#unanalysed = [...this.#unanalysed.filter(near), ...(early ? [wanted] : [])];
      this.#askAfter = now() + (answer.segments.length ? 0.02 : 0.3);
    } catch (error) {
      this.problem = error instanceof Refusal ? error.message : null;
      this.#askAfter = now() + 1;
    }
    this.onChange();
  }

  #take(answer, wanted, start, end) {
    if (this.run && answer.run && answer.run !== this.run) return; // restarted: the viewer will start afresh
    this.run = answer.run;
    this.problem = null;
    this.add(answer);
    this.keep(start - KEPT, end + KEPT);
    const within = (from, to) => (event) => event.start < to && (event.end ?? Infinity) >= from;
    const others = this.events.filter((event) => !within(wanted.start, wanted.end)(event));
    this.events = merged(others, answer.events).filter(within(start - KEPT, end + KEPT));
  }
}
