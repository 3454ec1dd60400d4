// From a lead's values to heights in its row. It holds still until the trace no longer fits.

import { extent, median } from "./numbers.js";

export class Scale {
  centre = null;
  range = null; // how much of the lead's unit the row's height stands for

  /** Keeps the given `range`, and moves only the centre. Says whether that moved. */
  centreOn(values, range) {
    this.range = range;
    if (!values.length) return false;
    // Halfway between the baseline and the middle of the swing suits both small and tall beats.
    const [low, high] = extent(values);
    const baseline = median(values.filter((_, index) => index % 16 === 0));
    const lean = ((low + high) / 2 - baseline) / 2;
    const centre = baseline + Math.sign(lean) * Math.min(Math.abs(lean), range / 4);
    const moves = this.centre === null || Math.abs(centre - this.centre) > range / 3;
    if (moves) this.centre = centre;
    return moves;
  }

  /** Chooses both, never magnifying beyond a range of `least`. Says whether they changed. */
  fit(values, least) {
    if (!values.length) return false;
    const [low, high] = extent(values);
    const needed = Math.max(1.3 * (high - low), least);
    const spills = Math.max(high - this.centre, this.centre - low) > this.range / 2;
    const changes = this.centre === null || spills || needed < this.range / 2.5;
    if (changes) Object.assign(this, { range: needed, centre: (low + high) / 2 });
    return changes;
  }

  /** A function from value to y, for the row from `top` to `bottom`. */
  within({ top, bottom }) {
    const pixels = (bottom - top) / this.range;
    return (value) => (top + bottom) / 2 - (value - this.centre) * pixels;
  }

  valueAt(y, { top, bottom }) {
    return this.centre + (((top + bottom) / 2 - y) * this.range) / (bottom - top);
  }
}

/** The least range worth filling a row with: below it, a flat line would look like a signal. */
export const leastRange = (lead) => ({ mV: 1, counts: 20 })[lead.unit] ?? 1e-6;
