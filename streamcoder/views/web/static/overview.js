// Drawing the timeline.

import { clamp, extent, median } from "./numbers.js";
import { FONT } from "./paper.js";
import { colour } from "./theme.js";
import { kindOf } from "./words.js";

const AXIS = 15; // pixels for the times
const MARKS = { V: { ink: "alert", line: 0 }, S: { ink: "caution", line: 1 }, note: { ink: "accent", line: 2 } };
const MARK_HEIGHT = 4;

export function drawOverview(canvas, { trend, step, marks, events, end: last, analysed }, { start, end }, clock) {
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = FONT;
  const x = (time) => clamp((width * (time - start)) / (end - start), -9, width + 9);
  const floor = height - AXIS;
  const lanes = { rate: [3, 0.58 * floor], sr: [0.62 * floor, floor - 3 * MARK_HEIGHT - 2] };
  const fill = (ink, alpha, ...box) => {
    Object.assign(context, { fillStyle: colour(ink), globalAlpha: alpha }).fillRect(...box);
    context.globalAlpha = 1;
  };

  for (const event of events.toSorted((one, other) => other.rank - one.rank)) {
    // What is wrong with one lead lies behind the sr, and the rest behind all.
    const top = event.index === null ? 0 : lanes.sr[0];
    const box = [x(event.start), top, Math.max(x(event.end ?? Math.max(last, end)) - x(event.start), 1.5), floor - top];
    fill("card", 1, ...box);
    fill(kindOf(event).tone, event.kind === "vf" ? 0.65 : 0.25, ...box);
  }
  if (analysed !== null) fill("muted", 0.15, x(analysed), 0, width, floor);
  for (const [time, label] of clock.ticks(clock.known ? start : Math.max(start, 0), end, width / 85)) {
    fill("muted", 0.25, Math.round(x(time)), 0, 1, height);
    context.fillStyle = colour("muted");
    if (x(time) + context.measureText(label).width < width - 4) context.fillText(label, x(time) + 4, height - 3);
  }
  for (const [time, label, count] of marks) {
    const { ink, line } = MARKS[label];
    const density = clamp(0.45 + count / Math.max(step, 1), 0, 1);
    fill(ink, density, x(time) - 1, floor - (3 - line) * MARK_HEIGHT, 2, MARK_HEIGHT - 1);
  }

  // Fibrillation is dated back over beats that the monitor had taken for a rate.
  const fibrillates = (time) =>
    events.some((one) => one.kind === "vf" && time > one.start && time < (one.end ?? Infinity));
  const shown = trend
    .filter(([from, to]) => to > start && from < end)
    .map((bin) => (fibrillates((bin[0] + bin[1]) / 2) ? [bin[0], bin[1], null, null, null, bin[5]] : bin));
  const rates = shown.filter(([, , slowest]) => slowest !== null);
  const [slowest, fastest] = extent(rates.flatMap(([, , slowest, , fastest]) => [slowest, fastest]));
  const bpm = [Math.min(20 * Math.floor(slowest / 20), 60), Math.max(20 * Math.ceil(fastest / 20), 100)];
  const rateY = scale(bpm, lanes.rate);
  for (const [from, to, slowest, , fastest] of rates) {
    fill("trace", 0.25, x(from), rateY(fastest), Math.max(x(to) - x(from), 0.5), rateY(slowest) - rateY(fastest));
  }
  const ratios = shown.map((bin) => bin[5]);
  const sr = [0, Math.ceil(Math.min(extent(ratios)[1], 2 * median(ratios)) / 10) * 10 || 10]; // a flat line's is huge
  for (const [ink, column, y] of [
    ["trace", 3, rateY],
    ["accent", 5, scale(sr, lanes.sr)],
  ]) {
    context.beginPath();
    let reached = null;
    for (const bin of shown) {
      const [from, to, value] = [bin[0], bin[1], bin[column]];
      if (value !== null && (reached === null || from - reached > 2 * step + 0.1)) context.moveTo(x(from), y(value));
      if (value !== null) context.lineTo(x((from + to) / 2), y(value));
      reached = value === null ? null : to;
    }
    Object.assign(context, { strokeStyle: colour(ink), lineWidth: 1, lineJoin: "round" }).stroke();
  }
  fill("line", 1, 0, Math.round(lanes.sr[0]) - 1, width, 1);
  const label = (text, y, atRight) => {
    const room = context.measureText(text).width + 6;
    fill("card", 0.7, atRight ? width - room : 0, y - 9, room, 11);
    Object.assign(context, { fillStyle: colour("muted") }).fillText(text, atRight ? width - room + 3 : 3, y);
  };
  const every = [20, 50, 100].find((step) => rateY(bpm[0]) - rateY(bpm[0] + step) >= 12) ?? 200;
  for (let guide = every * Math.ceil(bpm[0] / every); guide <= bpm[1]; guide += every) {
    fill("muted", 0.2, 0, Math.round(rateY(guide)), width, 1);
    label(String(guide), clamp(rateY(guide) + 4, 10, lanes.rate[1]), true);
  }
  label("bpm", 11);
  label(`sr 0–${sr[1]}`, lanes.sr[0] + 10);
}

const scale =
  ([low, high], [top, bottom]) =>
  (value) =>
    bottom - ((bottom - top) * (clamp(value, low, high) - low)) / (high - low);
