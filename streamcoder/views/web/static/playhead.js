// A time that moves evenly, a little behind segments that arrive in steps.

import { clamp, median, now } from "./numbers.js";

const SLACK = 0.7; // seconds in hand for polling and a late segment
const SETTLING = 1.5; // seconds in which most of an error is made up
const FURTHEST = 12; // seconds of signal that it may trail by, however fast the replay
const STEPS = 7;

export class Playhead {
  speed = 1; // seconds of signal a second
  #interval = 0; // seconds between arrivals
  #steps = [];
  #last = null;
  #time = null;
  #moved = 0;

  /** Samples up to `end` had reached the server at `when`, the last segment being `length` long. */
  arrive(end, when, length) {
    if (this.#last?.end === end) return;
    if (this.#last) this.#steps.push({ signal: end - this.#last.end, wall: when - this.#last.when });
    this.#steps = this.#steps.slice(-STEPS);
    this.#last = { end, when };
    // Medians pass over a stall or a long gap, and two steps of real time stand in at first.
    const usual = { signal: Math.min(length, 2), wall: Math.min(length, 2) };
    const steps = this.#steps.length < 3 ? [usual, usual, ...this.#steps] : this.#steps;
    this.#interval = median(steps.map((step) => step.wall));
    const speed = median(steps.map((step) => step.signal / Math.max(step.wall, 0.01)));
    this.speed = Math.abs(speed - 1) < 0.15 ? 1 : speed;
  }

  /** The time to show now. It never runs backwards, nor past the samples. */
  read() {
    if (!this.#last) return 0;
    const { end, when } = this.#last;
    const elapsed = now() - this.#moved;
    this.#moved += elapsed;
    const lag = Math.min((this.#interval + SLACK) * this.speed, FURTHEST);
    const target = end + Math.min((this.#moved - when) * this.speed - lag, this.speed);
    const error = target - (this.#time ?? -Infinity);
    const skips = error > 2 * lag || elapsed > SLACK;
    const advance = Math.max(0, this.speed + error / SETTLING) * elapsed;
    const earliest = Math.max(this.#time ?? 0, end - FURTHEST);
    this.#time = clamp(skips ? target : this.#time + advance, earliest, end);
    return this.#time;
  }

  /** Seconds that may pass between arrivals before one is overdue. */
  get patience() {
    return Math.max(5, 3 * this.#interval);
  }
}
