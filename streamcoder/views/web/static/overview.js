// Draws the timeline's picture. From the top it has a lane for the heart rate, one for sr, three lines of
// marks, and the times. Events are tinted bands behind those. Times are seconds, and lengths pixels.

import { clamp, extent, median } from "./numbers.js";
import { FONT } from "./paper.js";
import { colour } from "./theme.js";
import { kindOf } from "./words.js";

const AXIS = 15; // pixels for the times
const TIME_SPACING = 85; // pixels that two times lie apart at the least
const GUIDE_SPACING = 12; // the same for two guides of the heart rate
const MARKS = {
  V: { ink: "alert", line: 0 },
  S: { ink: "caution", line: 1 },
  note: { ink: "accent", line: 2 },
};
const MARK_LINES = 3;
const MARK_HEIGHT = 4;

/** Draws the server's `overview` of a stream on `canvas`, for the `start` to the `end` of a `range`. */
export function drawOverview(canvas, overview, range, clock) {
  const { trend, step, marks, events, analysed } = overview;
  const picture = new Picture(canvas, range);
  picture.drawEvents(events, Math.max(overview.end, range.end));
  if (analysed !== null) picture.dimFrom(analysed);
  picture.drawTimes(clock);
  picture.drawMarks(marks, step);
  picture.drawTrends(binsToShow(trend, events, range), step);
}

/** The trend's bins within a range. Each has its times, three heart rates and its sr, or null for them. */
function binsToShow(trend, events, { start, end }) {
  const fibrillations = events.filter(({ kind }) => kind === "vf");
  const bins = [];
  for (const [from, to, slowest, rate, fastest, sr] of trend) {
    if (to <= start || from >= end) continue;
    // Fibrillation is dated back over beats that the monitor had taken for a rate.
    const middle = (from + to) / 2;
    const fibrillates = fibrillations.some((one) => middle > one.start && middle < (one.end ?? Infinity));
    if (fibrillates) bins.push({ from, to, slowest: null, rate: null, fastest: null, sr });
    else bins.push({ from, to, slowest, rate, fastest, sr });
  }
  return bins;
}

/** A function from a value between `low` and `high` to its y in a lane. */
function laneScale(low, high, { top, bottom }) {
  return (value) => bottom - ((bottom - top) * (clamp(value, low, high) - low)) / (high - low);
}

/** The sr at the top of its lane. That of a flat line is huge, so it is at most about twice the median. */
function highestSr(bins) {
  const ratios = bins.map(({ sr }) => sr);
  const [, highest] = extent(ratios);
  return Math.ceil(Math.min(highest, 2 * median(ratios)) / 10) * 10 || 10;
}

/** A cleared canvas with its lanes, for one drawing. */
class Picture {
  constructor(canvas, range) {
    this.range = range;
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    this.context = canvas.getContext("2d");
    this.context.scale(devicePixelRatio, devicePixelRatio);
    this.context.font = FONT;
    this.floor = this.height - AXIS;
    this.rateLane = { top: 3, bottom: 0.58 * this.floor };
    this.srLane = { top: 0.62 * this.floor, bottom: this.floor - MARK_LINES * MARK_HEIGHT - 2 };
  }

  /** Draws the most urgent last, so that they lie on top. Those that go on reach to the time `latest`. */
  drawEvents(events, latest) {
    for (const event of events.toSorted((one, other) => other.rank - one.rank)) {
      // What is wrong with one lead lies behind the sr, and the rest behind all.
      let top = 0;
      if (event.index !== null) top = this.srLane.top;
      const left = this.#x(event.start);
      const width = Math.max(this.#x(event.end ?? latest) - left, 1.5);
      const opacity = event.kind === "vf" ? 0.65 : 0.25;
      this.#fill("card", 1, left, top, width, this.floor - top);
      this.#fill(kindOf(event).tone, opacity, left, top, width, this.floor - top);
    }
  }

  /** Greys out what has not been analysed yet. */
  dimFrom(time) {
    this.#fill("muted", 0.15, this.#x(time), 0, this.width, this.floor);
  }

  drawTimes(clock) {
    const { context, width, height, range } = this;
    let { start } = range;
    if (!clock.known) start = Math.max(start, 0);
    for (const [time, label] of clock.ticks(start, range.end, width / TIME_SPACING)) {
      const x = this.#x(time);
      this.#fill("muted", 0.25, Math.round(x), 0, 1, height);
      const fits = x + context.measureText(label).width < width - 4;
      if (fits) context.fillText(label, x + 4, height - 3);
    }
  }

  /** Each mark stands for a `count` of beats or notes in `step` seconds, and is darker for more. */
  drawMarks(marks, step) {
    for (const [time, label, count] of marks) {
      const { ink, line } = MARKS[label];
      const opacity = clamp(0.45 + count / Math.max(step, 1), 0, 1);
      const top = this.floor - (MARK_LINES - line) * MARK_HEIGHT;
      this.#fill(ink, opacity, this.#x(time) - 1, top, 2, MARK_HEIGHT - 1);
    }
  }

  /** Draws the heart rate with its range, and the sr, from `bins` of `step` seconds. */
  drawTrends(bins, step) {
    const withRate = bins.filter(({ slowest }) => slowest !== null);
    const [slowest, fastest] = extent(withRate.flatMap((bin) => [bin.slowest, bin.fastest]));
    // The lane spans at least 60 to 100 beats a minute, and grows in steps of 20.
    const lowRate = Math.min(20 * Math.floor(slowest / 20), 60);
    const highRate = Math.max(20 * Math.ceil(fastest / 20), 100);
    const rateY = laneScale(lowRate, highRate, this.rateLane);
    const highSr = highestSr(bins);

    for (const bin of withRate) {
      const left = this.#x(bin.from);
      const top = rateY(bin.fastest);
      this.#fill("trace", 0.25, left, top, Math.max(this.#x(bin.to) - left, 0.5), rateY(bin.slowest) - top);
    }
    this.#drawLine(bins, step, "rate", rateY, "trace");
    this.#drawLine(bins, step, "sr", laneScale(0, highSr, this.srLane), "accent");
    this.#fill("line", 1, 0, Math.round(this.srLane.top) - 1, this.width, 1);
    this.#drawGuides(lowRate, highRate, rateY);
    this.#label("bpm", 11, "left");
    this.#label(`sr 0–${highSr}`, this.srLane.top + 10, "left");
  }

  /** A line through one `field` of the bins. It is broken where that is unknown, or bins are missing. */
  #drawLine(bins, step, field, y, ink) {
    const { context } = this;
    context.beginPath();
    let reached = null;
    for (const bin of bins) {
      const value = bin[field];
      if (value === null) {
        reached = null;
        continue;
      }
      const beginsAnew = reached === null || bin.from - reached > 2 * step + 0.1;
      if (beginsAnew) context.moveTo(this.#x(bin.from), y(value));
      context.lineTo(this.#x((bin.from + bin.to) / 2), y(value));
      reached = bin.to;
    }
    context.strokeStyle = colour(ink);
    context.lineWidth = 1;
    context.lineJoin = "round";
    context.stroke();
  }

  /** Level lines at round heart rates from `low` to `high`. */
  #drawGuides(low, high, y) {
    const every = [20, 50, 100].find((step) => y(low) - y(low + step) >= GUIDE_SPACING) ?? 200;
    for (let rate = every * Math.ceil(low / every); rate <= high; rate += every) {
      this.#fill("muted", 0.2, 0, Math.round(y(rate)), this.width, 1);
      this.#label(String(rate), clamp(y(rate) + 4, 10, this.rateLane.bottom), "right");
    }
  }

  /** Writes `text` on a pale patch, at the "left" or "right" `side`. */
  #label(text, y, side) {
    const room = this.context.measureText(text).width + 6;
    let left = 0;
    if (side === "right") left = this.width - room;
    this.#fill("card", 0.7, left, y - 9, room, 11);
    this.context.fillStyle = colour("muted");
    this.context.fillText(text, left + 3, y);
  }

  /** A time far outside the range is put just beyond the edge. */
  #x(time) {
    const { start, end } = this.range;
    return clamp((this.width * (time - start)) / (end - start), -9, this.width + 9);
  }

  #fill(ink, opacity, left, top, width, height) {
    this.context.fillStyle = colour(ink);
    this.context.globalAlpha = opacity;
    this.context.fillRect(left, top, width, height);
    this.context.globalAlpha = 1;
  }
}
