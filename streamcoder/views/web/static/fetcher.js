// A buffer of all the leads shown, which fetches what the viewer is about to need.

import { ask, Refusal } from "./server.js";
import { now } from "./numbers.js";
import { SampleBuffer } from "./buffer.js";

const MARGIN = 8; // seconds fetched on either side of the view
const KEPT = 120;

export class FetchingBuffer extends SampleBuffer {
  run = null; // stays null for an event's strip, which does not grow
  problem = null;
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
  follow({ run, buffer }) {
    if (run !== this.run || buffer.end < this.end) return;
    this.add({ ...buffer, segments: [], beats: [...buffer.beats].filter(([time]) => time < this.reached) });
  }

  async cover(from, to) {
    if (now() < this.#askAfter) return;
    const [start, end] = [from - MARGIN, to + MARGIN];
    const wanted = this.signal ? this.lacking(start, end) : { start, end };
    if (!wanted) return;
    this.#askAfter = Infinity;
    try {
      const answer = await ask("trace", { ...this.query, ...wanted });
      this.#take(answer, start, end);
      this.#askAfter = now() + (answer.segments.length ? 0.05 : 0.5);
    } catch (error) {
      this.problem = error instanceof Refusal ? error.message : null;
      this.#askAfter = now() + 1;
    }
    this.onChange();
  }

  #take(answer, start, end) {
    if (this.run && answer.run && answer.run !== this.run) return; // restarted: the viewer will start afresh
    this.run = answer.run;
    this.problem = null;
    this.add(answer);
    this.keep(start - KEPT, end + KEPT);
  }
}
