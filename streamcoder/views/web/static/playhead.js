// A time that moves evenly, a little behind segments that arrive in steps.
//
// 1. The latest arrivals tell how often segments come, and how fast the signal runs if it is a replay.
// 2. The target lies so far behind the newest sample that the next segment comes before it is reached.
// 3. The time runs a little faster or slower to meet the target. It jumps only if it has fallen far behind.

import { clamp, median, now } from "./numbers.js";

const SLACK = 0.25; // seconds in hand for a late segment, and its way here
const TOGETHER = 0.5; // seconds within which the parts of one delivery come, if segments travel together
const UNSHOWN = 0.7; // seconds between two frames, after which it does not move smoothly on
const SETTLING = 1.5; // seconds in which most of an error is made up
const FURTHEST = 12; // seconds of signal that it may trail by, however fast the replay
const STEPS = 7; // arrivals that are remembered
const REAL_TIME = 0.15; // a speed this near to 1 is taken to be 1

export class Playhead {
  speed = 1; // seconds of signal a second
  #furthest = FURTHEST;
  #interval = 0; // seconds between arrivals
  #steps = []; // from each arrival to the next: the seconds of `signal`, and those on the `wall` clock
  #last = null; // the latest arrival's `end` and `when`
  #time = null; // what `read` gave last
  #readAt = 0; // and when

  /** Notes that samples up to `end` reached the server at `when`, in a segment of `length`.
   * With a `delay`, so many seconds of segments come together. */
  arrive(end, when, length, delay = 0) {
    this.#furthest = FURTHEST + delay;
    if (this.#last?.end === end) return;
    if (this.#last) {
      const step = { signal: end - this.#last.end, wall: when - this.#last.when };
      const isRestOfLast = delay > 2 * TOGETHER && step.wall < TOGETHER && this.#steps.length > 0;
      if (isRestOfLast) {
        const earlier = this.#steps.pop();
        step.signal += earlier.signal;
        step.wall += earlier.wall;
      }
      this.#steps.push(step);
    }
    this.#steps = this.#steps.slice(-STEPS);
    this.#last = { end, when };

    let steps = this.#steps;
    if (steps.length < 3) {
      // Two steps of real time stand in at first.
      const seconds = delay || Math.min(length, 2);
      const usual = { signal: seconds, wall: seconds };
      steps = [usual, usual, ...steps];
    }
    // Medians pass over a stall or a long gap.
    this.#interval = median(steps.map((step) => step.wall));
    this.speed = median(steps.map((step) => step.signal / Math.max(step.wall, 0.01)));
    if (Math.abs(this.speed - 1) < REAL_TIME) this.speed = 1;
  }

  /** The time to show now, in seconds since sample 0. It never runs backwards, nor past the samples. */
  read() {
    if (!this.#last) return 0;
    const { end, when } = this.#last;
    const elapsed = now() - this.#readAt;
    this.#readAt += elapsed;

    const lag = Math.min((this.#interval + SLACK) * this.speed, this.#furthest);
    const playedSinceArrival = (this.#readAt - when) * this.speed;
    const target = end + Math.min(playedSinceArrival - lag, this.speed);
    const error = target - (this.#time ?? -Infinity);
    const isFarBehind = error > 2 * lag;
    const wasNotShown = elapsed > UNSHOWN;

    let time = target;
    if (!isFarBehind && !wasNotShown) {
      const pace = Math.max(0, this.speed + error / SETTLING);
      time = this.#time + pace * elapsed;
    }
    const earliest = Math.max(this.#time ?? 0, end - this.#furthest);
    this.#time = clamp(time, earliest, end);
    return this.#time;
  }

  /** Seconds that may pass between arrivals before one is overdue. */
  get patience() {
    return Math.max(5, 3 * this.#interval);
  }
}
