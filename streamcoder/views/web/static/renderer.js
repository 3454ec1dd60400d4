// Draws what the tiles and the chart have in common: traces, gaps, beats and captions.
// paper.js says what a sheet is. Times are seconds, lengths are pixels, and an `ink` is a colour's name.

import { clamp } from "./numbers.js";
import { colour } from "./theme.js";

const HATCH = 8; // pixels between the lines of a gap
export const CAPTION_SPACING = 300; // pixels between two captions, and the most that one takes
const STROKE_POINTS = 48; // after which a trace's path is drawn and a new one begun

/**
 * Draws one `row` of a buffer, with `y(value)`. The `series` is "leads", "original" or "error".
 * Missing samples are never bridged. In the leads, they are hatched from `top` to `bottom`.
 */
export function drawTrace(sheet, buffer, row, y, { top, bottom }, style = {}) {
  const { series = "leads", ink = "trace", width = 1.3 } = style;
  const { context, from, to, x } = sheet;
  const pen = new Pen(context, ink, width);
  let reached = null; // the end of the segment before
  let holes = null;
  for (const segment of buffer.between(from, to)) {
    const values = segment[series]?.[row] ?? [];
    const left = x(segment.start);
    const step = (x(segment.end) - left) / values.length;
    if (segment.start !== reached || !values.length) pen.lift();
    for (let index = 0; index < values.length; index++) {
      const value = values[index];
      if (Number.isNaN(value)) {
        pen.lift();
        holes ??= new Path2D();
        holes.rect(left + index * step, top, Math.max(step, 1), bottom - top);
      } else {
        pen.to(left + index * step, y(value));
      }
    }
    reached = segment.end;
  }
  pen.lift();
  if (holes && series === "leads") hatch(sheet, holes);
}

/** Draws a line in short strokes and without steps too small to see. One long path is far slower. */
class Pen {
  #points = 0; // in the stroke that is under way

  constructor(context, ink, lineWidth) {
    this.context = context;
    context.strokeStyle = colour(ink);
    context.lineWidth = lineWidth;
    context.lineJoin = "bevel";
    context.beginPath();
  }

  to(x, y) {
    const isTooSmall = this.#points > 0 && x - this.x < 1.5 && Math.abs(y - this.y) < 0.5;
    if (isTooSmall) return;
    this.x = x;
    this.y = y;
    this.context.lineTo(x, y);
    this.#points += 1;
    if (this.#points >= STROKE_POINTS) {
      this.lift();
      this.to(x, y); // the next stroke begins where this one ended
    }
  }

  lift() {
    if (!this.#points) return;
    this.context.stroke();
    this.context.beginPath();
    this.#points = 0;
  }
}

/** Hatches each gap over the sheet's whole height, and names its cause. */
export function drawGaps(sheet, buffer) {
  for (const gap of buffer.gaps(sheet.from, sheet.to)) {
    const [left, width] = place(sheet, gap);
    const area = new Path2D();
    area.rect(left, 0, width, sheet.height);
    hatch(sheet, area);
    caption(sheet, gap, `Gap: ${gap.cause}`, sheet.height / 2, "text");
  }
}

// Each label has a shape, so that colour is not the only sign: a triangle, a diamond or a bar.
const MARKS = {
  V: { tone: "alert", corners: [[-5, -4], [5, -4], [0, 5]] },
  S: { tone: "caution", corners: [[0, -5], [4, 0], [0, 5], [-4, 0]] },
  Q: { tone: "muted", corners: [[-1, -5], [1, -5], [1, 5], [-1, 5]] },
};
const DOT = { tone: "muted", corners: null }; // of a normal beat

/** Marks `beats`, which are [time, label], at the height `y`. */
export function drawBeats({ context, from, to, x }, beats, y) {
  for (const [time, label] of beats) {
    if (time < from - 1 || time > to + 1) continue;
    const { tone, corners } = MARKS[label] ?? DOT;
    context.fillStyle = colour(tone);
    context.beginPath();
    if (corners) {
      for (const [dx, dy] of corners) context.lineTo(x(time) + dx, y + dy);
    } else {
      context.arc(x(time), y, 2, 0, 2 * Math.PI);
    }
    context.fill();
  }
}

/** The [left, width] of a stretch of time. It is cut to the sheet, since a gap may last for days. */
export function place({ x, width }, { start, end }) {
  const left = clamp(x(start), -2, width + 2);
  const right = clamp(x(end), -2, width + 2);
  return [left, Math.max(right - left, 1)];
}

/** Writes `text` along a stretch of time, repeated so that some of it is always in view. */
export function caption(sheet, stretch, text, y, ink) {
  const { context, x } = sheet;
  const [left, width] = place(sheet, stretch);
  const room = Math.min(context.measureText(text).width, CAPTION_SPACING - 24);
  const skipped = Math.max(0, Math.floor(-x(stretch.start) / CAPTION_SPACING)); // those left of the sheet
  const first = x(stretch.start) + skipped * CAPTION_SPACING + 6;
  context.fillStyle = colour(ink);
  for (let at = first; at < left + width; at += CAPTION_SPACING) {
    if (at + room < x(stretch.end)) context.fillText(text, at, y, room);
  }
}

/** Fills an `area` with slanting lines. They are counted from time 0, so that pieces drawn apart join up. */
function hatch({ context, width, height, x }, area) {
  context.save();
  context.clip(area);
  context.beginPath();
  const first = (x(0) % HATCH) - HATCH * Math.ceil(height / HATCH);
  for (let left = first; left < width; left += HATCH) {
    context.moveTo(left, height);
    context.lineTo(left + height, 0);
  }
  context.strokeStyle = colour("warn");
  context.lineWidth = 1;
  context.globalAlpha = 0.3;
  context.stroke();
  context.restore();
}
