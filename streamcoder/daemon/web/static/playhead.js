// A time that moves evenly, a little behind segments that arrive in steps.

import { clamp, median, now } from "./numbers.js";

const SLACK = 0.7; // seconds in hand for polling and a late segment
const SETTLING = 1.5; // seconds in which most of an error is made up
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
    const lag = this.#interval + SLACK;
    const target = Math.min(end + (this.#moved - when - lag) * this.speed, end + this.speed);
    const error = target - (this.#time ?? -Infinity);
    const farBehind = error > 2 * lag * this.speed;
    const advance = Math.max(0, this.speed + error / SETTLING) * elapsed;
    this.#time = clamp(farBehind || elapsed > SLACK ? target : this.#time + advance, this.#time ?? 0, end);
    return this.#time;
  }

  /** Seconds that may pass between arrivals before one is overdue. */
  get patience() {
    return Math.max(5, 3 * this.#interval);
  }
}
