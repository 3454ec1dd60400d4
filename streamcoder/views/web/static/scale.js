// Maps a lead's values to heights in its row. The scale holds still until the trace no longer fits, because
// each change makes the trace jump. Values are in the lead's unit, and heights in pixels.

import { extent, median } from "./numbers.js";

const BASELINE_STRIDE = 16; // only one sample in so many is sorted to find the baseline
const HEADROOM = 1.3; // a fitted range is this many times the swing
const MOST_SLACK = 2.5; // it is fitted anew when it is this many times what is needed
const LEAST_RANGES = { mV: 1, counts: 20 }; // by unit

export class Scale {
  centre = null; // the value in the middle of the row
  range = null; // how much of the lead's unit the row's height stands for

  /** Keeps the given `range`, and moves only the centre to suit `values`. Says whether that moved. */
  centreOn(values, range) {
    this.range = range;
    if (!values.length) return false;
    // Halfway between the baseline and the middle of the swing suits both small and tall beats.
    const [low, high] = extent(values);
    const baseline = median(values.filter((_, index) => index % BASELINE_STRIDE === 0));
    const lean = ((low + high) / 2 - baseline) / 2;
    const centre = baseline + Math.sign(lean) * Math.min(Math.abs(lean), range / 4);
    const moves = this.centre === null || Math.abs(centre - this.centre) > range / 3;
    if (moves) this.centre = centre;
    return moves;
  }

  /** Puts 0 in the middle of the given `range`. */
  centreOnZero(range) {
    this.centre = 0;
    this.range = range;
  }

  /** Chooses a centre, and a range of `least` or more, for `values`. Says whether they changed. */
  fit(values, least) {
    if (!values.length) return false;
    const [low, high] = extent(values);
    const needed = Math.max(HEADROOM * (high - low), least);
    const spills = Math.max(high - this.centre, this.centre - low) > this.range / 2;
    const isTooWide = needed < this.range / MOST_SLACK;
    const changes = this.centre === null || spills || isTooWide;
    if (changes) {
      this.range = needed;
      this.centre = (low + high) / 2;
    }
    return changes;
  }

  /** A function from a value to its y, for the row from `top` to `bottom`. */
  within({ top, bottom }) {
    const middle = (top + bottom) / 2;
    const pixelsPerUnit = (bottom - top) / this.range;
    return (value) => middle - (value - this.centre) * pixelsPerUnit;
  }

  /** The value at the height `y`, in the row from `top` to `bottom`. */
  valueAt(y, { top, bottom }) {
    const middle = (top + bottom) / 2;
    return this.centre + ((middle - y) * this.range) / (bottom - top);
  }
}

/** The least range worth filling a row with: below it, a flat line would look like a signal. */
export const leastRange = (lead) => LEAST_RANGES[lead.unit] ?? 1e-6;
