// Draws one column of the chart, layer on layer: the grid, events, gaps, traces, beats and annotations.
// paper.js says what a sheet is, and chart.js what rows and a scene are. Times are seconds, lengths pixels.

import { errorLimitOf } from "./comparison.js";
import { setText } from "./dom.js";
import { HEAD } from "./layout.js";
import { caption, CAPTION_SPACING, drawBeats, drawGaps, drawTrace, place } from "./renderer.js";
import { colour } from "./theme.js";
import { errorText, kindOf } from "./words.js";

const LINE = 13; // pixels between two lines of text
const TIME_SPACING = 79; // pixels that two times lie apart at the least
const TIME_WIDTH = 100; // pixels left of the sheet, from which a time's text may reach into it
const FINEST_GRID = 3; // pixels between two lines
const NOTE_LINES = 4; // on which notes stand above each other, where they would overlap
const LAST_SECONDS = 0.5;
const LEAST_PACE = 50; // pixels a second, below which the marks on a lead's waves would overprint
const LONGEST_TEXT = 40; // characters of an annotation

/** Fills a `sheet` with its `rows` of the buffer `fetched`, at `pace` pixels a second and `mm` a millimetre. */
export function drawLayers(sheet, rows, fetched, scene, { pace, mm }) {
  const { events, clock, selection, annotated, errorLimits } = scene;
  if (mm >= FINEST_GRID) drawGrid(sheet, mm, "grid-fine");
  drawGrid(sheet, 5 * mm, "grid");
  drawTimes(sheet, clock, pace);
  if (!fetched.signal) return;

  for (const event of events) {
    if (event.kind !== "gap") drawEvent(sheet, rows, fetched, event, events);
  }
  for (const row of rows) {
    if (row.index === selection?.lead) shade(sheet, selection, row, "accent");
  }
  drawGaps(sheet, fetched);
  for (const row of rows) {
    const y = row.scale.within(row);
    if (row.error) drawComparison(sheet, fetched, row, y, errorLimitOf(row, errorLimits));
    drawTrace(sheet, fetched, row.number, y, row);
  }
  drawBeats(sheet, fetched.beats, 10);
  if (annotated) drawAnnotations(sheet, rows, fetched, pace, scene.isRecording);
}

/** The width of a thin line, in whole device pixels. */
const hairline = () => Math.round(devicePixelRatio / 1.5) / devicePixelRatio;

/** The nearest position on a whole device pixel, where a line stays sharp. */
const snap = (pixels) => Math.round(pixels * devicePixelRatio) / devicePixelRatio;

function drawGrid({ context, width, height, x }, step, ink) {
  const hair = hairline();
  context.fillStyle = colour(ink);
  for (let left = x(0) % step; left < width; left += step) context.fillRect(snap(left), 0, hair, height);
  for (let top = step; top < height; top += step) context.fillRect(0, snap(top), width, hair);
}

/** Round times along the foot. Without a clock, there are none before sample 0. */
function drawTimes({ context, height, from, to, x }, clock, pace) {
  let start = from - TIME_WIDTH / pace;
  if (!clock.known) start = Math.max(start, 0);
  const most = ((to - start) * pace) / TIME_SPACING;
  context.fillStyle = colour("muted");
  for (const [time, label] of clock.ticks(start, to, most)) {
    context.fillRect(snap(x(time)), height - 14, hairline(), 14);
    context.fillText(label, x(time) + 4, height - 5);
  }
}

/** Shades and names an `event`: in its lead's row, or over all rows if it is of the whole stream. */
function drawEvent(sheet, rows, fetched, event, allEvents) {
  const stretch = { start: event.start, end: event.end ?? Math.min(fetched.end, fetched.reached) };
  if (stretch.end < sheet.from || stretch.start > sheet.to) return;
  const { label, tone } = kindOf(event);
  if (event.index !== null) {
    for (const row of rows.filter(({ index }) => index === event.index)) {
      shade(sheet, stretch, row, tone);
      caption(sheet, stretch, label, row.top + 32, tone);
    }
    return;
  }
  // Its caption goes one line down for each more urgent kind that it overlaps.
  const moreUrgent = allEvents.filter((other) => other.index === null && other.rank < event.rank);
  const overlaps = (other) => other.start < stretch.end && (other.end ?? Infinity) > event.start;
  const kindsAbove = new Set(moreUrgent.filter(overlaps).map(({ kind }) => kind));
  shade(sheet, stretch, { top: 0, bottom: sheet.height }, tone);
  caption(sheet, stretch, label, HEAD - 1 + LINE * kindsAbove.size, tone);
}

/** Draws the original behind a row's trace, and the error in a strip below it. */
function drawComparison(sheet, fetched, row, y, { range, bound }) {
  const { context, width } = sheet;
  const { top, bottom } = row.error;
  const errorY = row.errorScale.within(row.error);
  context.fillStyle = colour("card");
  context.fillRect(0, top, width, bottom - top);
  if (bound) {
    context.fillStyle = colour("muted");
    context.fillRect(0, Math.round(errorY(-bound)), width, 0.6);
    context.fillRect(0, Math.round(errorY(bound)), width, 0.6);
    setText(row.errorLabel, `error, with its bound of ±${errorText(bound, row.lead.unit)}`);
  } else {
    setText(row.errorLabel, `error, ±${errorText(range, row.lead.unit)}`);
  }
  drawTrace(sheet, fetched, row.number, y, row, { series: "original", ink: "original", width: 2.6 });
  drawTrace(sheet, fetched, row.number, errorY, row.error, { series: "error", ink: "caution", width: 0.9 });
}

/** Beats' labels go on top and notes below. What belongs to one lead goes in that lead's row. */
function drawAnnotations(sheet, rows, fetched, pace, isRecording) {
  const { context, from, to, height } = sheet;
  const leadNames = fetched.signal.leads.map(({ name }) => name.toLowerCase());
  context.fillStyle = colour("accent");
  const lines = linesOfNotes(context, fetched, pace);
  for (const annotation of fetched.annotations(from - CAPTION_SPACING / pace, to + CAPTION_SPACING / pace)) {
    const annotator = annotation.annotator.toLowerCase();
    if (leadNames.includes(annotator)) {
      const ownRows = rows.filter(({ lead }) => lead.name.toLowerCase() === annotator);
      if (pace < LEAST_PACE) continue;
      for (const row of ownRows) drawAnnotation(sheet, annotation, row.bottom - 8); // its label is at the top
    } else if (annotation.note) {
      const isLast = isRecording && fetched.end - annotation.start < LAST_SECONDS;
      drawAnnotation(sheet, annotation, height - 22 - LINE * lines.get(annotation), isLast);
    } else {
      drawAnnotation(sheet, annotation, 27);
    }
  }
  context.textAlign = "left";
}

/** For each note, the lowest line on which the one before has ended, or else the one that is free soonest. */
function linesOfNotes(context, fetched, pace) {
  const lines = new Map();
  const freeFrom = Array(NOTE_LINES).fill(-Infinity);
  for (const annotation of fetched.annotations(-Infinity, Infinity).filter(({ note }) => note)) {
    let line = freeFrom.findIndex((time) => time <= annotation.start);
    if (line < 0) line = freeFrom.indexOf(Math.min(...freeFrom));
    freeFrom[line] = annotation.start + (context.measureText(shortened(annotation.text)).width + 8) / pace;
    lines.set(annotation, line);
  }
  return lines;
}

function shortened(text) {
  if (text.length > LONGEST_TEXT) return `${text.slice(0, LONGEST_TEXT - 1)}…`;
  return text;
}

/** A beat's label is centred on its time. A note begins there, with a line under all that it covers. */
function drawAnnotation(sheet, annotation, y, isLast = false) {
  const { context, x } = sheet;
  const room = CAPTION_SPACING - 8;
  const text = shortened(annotation.text);
  if (annotation.note) {
    const [left, width] = place(sheet, annotation);
    // At the recording's very end, there is room only to the left.
    context.textAlign = isLast ? "right" : "left";
    context.fillText(text, x(annotation.start) + (isLast ? -4 : 4), y, room);
    context.fillRect(left, y - 10, 1, 14);
    context.fillRect(left, y + 3, width, 1);
  } else {
    context.textAlign = "center";
    context.fillText(text, x(annotation.start), y, room);
  }
}

/** Tints a `stretch` of time from `top` to `bottom`, under a solid edge. */
function shade(sheet, stretch, { top, bottom }, ink) {
  const { context } = sheet;
  const [left, width] = place(sheet, stretch);
  context.fillStyle = colour(ink);
  context.fillRect(left, top, width, 2);
  context.globalAlpha = 0.09;
  context.fillRect(left, top, width, bottom - top);
  context.globalAlpha = 1;
}
