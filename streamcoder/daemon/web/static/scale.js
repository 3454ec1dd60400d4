// From a lead's values to heights in its row. It holds still until the trace no longer fits.

import { extent, median } from "./numbers.js";

export class Scale {
  centre = null;
  range = null; // how much of the lead's unit the row's height stands for

  /** Keeps the given `range`, and moves only the centre. */
  centreOn(values, range) {
    this.range = range;
    if (!values.length) return;
    // Halfway between the baseline and the middle of the swing suits both small and tall beats.
    const [low, high] = extent(values);
    const baseline = median(values);
    const lean = ((low + high) / 2 - baseline) / 2;
    const centre = baseline + Math.sign(lean) * Math.min(Math.abs(lean), range / 4);
    if (this.centre === null || Math.abs(centre - this.centre) > range / 3) this.centre = centre;
  }

  /** Chooses both, never magnifying beyond a range of `least`. */
  fit(values, least) {
    if (!values.length) return;
    const [low, high] = extent(values);
    const needed = Math.max(1.3 * (high - low), least);
    const spills = Math.max(high - this.centre, this.centre - low) > this.range / 2;
    if (this.centre === null || spills || needed < this.range / 2.5) {
      this.range = needed;
      this.centre = (low + high) / 2;
    }
  }

  /** A function from value to y, for the row from `top` to `bottom`. */
  within({ top, bottom }) {
    const pixels = (bottom - top) / this.range;
    return (value) => (top + bottom) / 2 - (value - this.centre) * pixels;
  }
}

/** The least range worth filling a row with: below it, a flat line would look like a signal. */
export const leastRange = (lead) => ({ mV: 1, counts: 20 })[lead.unit] ?? 1e-6;
