// What tiles and the chart both draw on a sheet of paper.

import { clamp } from "./numbers.js";
import { colour } from "./theme.js";

const HATCH = 8; // pixels between the lines of a gap
export const CAPTION_SPACING = 300; // pixels, and the most that one takes
const STROKE_POINTS = 48;

/** One row of a buffer, with `y(value)`. Missing samples are hatched from `top` to `bottom`, never bridged. */
export function drawTrace(
  sheet,
  buffer,
  row,
  y,
  { top, bottom },
  { series = "leads", ink = "trace", width = 1.3 } = {},
) {
  const { context, from, to, x } = sheet;
  const renderer = new TraceRenderer(context, ink, width);
  let [reached, holes] = [null, null];
  for (const { start, end, [series]: leads = [] } of buffer.between(from, to)) {
    const values = leads[row] ?? [];
    const [left, step] = [x(start), (x(end) - x(start)) / values.length];
    if (start !== reached || !values.length) renderer.lift();
    values.forEach((value, index) => {
      if (!Number.isNaN(value)) return renderer.to(left + index * step, y(value));
      renderer.lift();
      (holes ??= new Path2D()).rect(left + index * step, top, Math.max(step, 1), bottom - top);
    });
    reached = end;
  }
  renderer.lift();
  if (holes && series === "leads") hatch(sheet, holes);
}

/** Draws a line in short strokes and without steps too small to see. One long path is far slower. */
class TraceRenderer {
  #points = 0;

  constructor(context, ink, lineWidth) {
    this.context = Object.assign(context, { strokeStyle: colour(ink), lineWidth, lineJoin: "bevel" });
    context.beginPath();
  }

  to(x, y) {
    if (this.#points && x - this.x < 1.5 && Math.abs(y - this.y) < 0.5) return;
    this.context.lineTo((this.x = x), (this.y = y));
    if (++this.#points < STROKE_POINTS) return;
    this.lift();
    this.to(x, y);
  }

  lift() {
    if (!this.#points) return;
    this.context.stroke();
    this.context.beginPath();
    this.#points = 0;
  }
}

export function drawGaps(sheet, buffer) {
  for (const gap of buffer.gaps(sheet.from, sheet.to)) {
    const area = new Path2D();
    const [left, width] = place(sheet, gap);
    area.rect(left, 0, width, sheet.height);
    hatch(sheet, area);
    caption(sheet, gap, `Gap: ${gap.cause}`, sheet.height / 2, "text");
  }
}

/** The corners of each label's mark, so that colour is not the only sign. A normal beat has a dot. */
const MARKS = {
  V: {
    tone: "alert",
    corners: [
      [-5, -4],
      [5, -4],
      [0, 5],
    ],
  },
  S: {
    tone: "caution",
    corners: [
      [0, -5],
      [4, 0],
      [0, 5],
      [-4, 0],
    ],
  },
  Q: {
    tone: "muted",
    corners: [
      [-1, -5],
      [1, -5],
      [1, 5],
      [-1, 5],
    ],
  },
};

export function drawBeats({ context, from, to, x }, beats, y) {
  for (const [time, label] of beats) {
    if (time < from - 1 || time > to + 1) continue;
    const { tone, corners } = MARKS[label] ?? { tone: "muted" };
    context.fillStyle = colour(tone);
    context.beginPath();
    if (corners) for (const [dx, dy] of corners) context.lineTo(x(time) + dx, y + dy);
    else context.arc(x(time), y, 2, 0, 2 * Math.PI);
    context.fill();
  }
}

/** The left edge and width of a stretch, cut to the sheet: a gap may last for days. */
export function place({ x, width }, { start, end }) {
  const [left, right] = [start, end].map((time) => clamp(x(time), -2, width + 2));
  return [left, Math.max(right - left, 1)];
}

/** Text along a stretch, repeated so that some of it is always in view. */
export function caption(sheet, stretch, text, y, ink) {
  const { context, x } = sheet;
  const [left, width] = place(sheet, stretch);
  const room = Math.min(context.measureText(text).width, CAPTION_SPACING - 24);
  const skipped = Math.max(0, Math.floor(-x(stretch.start) / CAPTION_SPACING));
  context.fillStyle = colour(ink);
  for (let at = x(stretch.start) + skipped * CAPTION_SPACING + 6; at < left + width; at += CAPTION_SPACING) {
    if (at + room < x(stretch.end)) context.fillText(text, at, y, room);
  }
}

function hatch({ context, width, height, x }, area) {
  context.save();
  context.clip(area);
  context.beginPath();
  for (let left = (x(0) % HATCH) - HATCH * Math.ceil(height / HATCH); left < width; left += HATCH) {
    context.moveTo(left, height);
    context.lineTo(left + height, 0);
  }
  Object.assign(context, { strokeStyle: colour("warn"), lineWidth: 1, globalAlpha: 0.3 });
  context.stroke();
  context.restore();
}
