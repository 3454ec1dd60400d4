// Decides where each lead goes on the chart: one below another, or as on a standard 12-lead ECG.
// All lengths are pixels.

import { clamp } from "./numbers.js";

export const LEADS_AT_ONCE = 16;
export const MM = 4; // a whole number keeps the grid even
export const SHEET_MM = 250; // across a 12-lead ECG, which is 10 s at the usual speed
export const HEAD = 40; // room for beats, annotations and events
const FOOT = 20; // room for times
const SQUARE_MM = 5; // of the bold grid
const ERROR_HEIGHT = 60;
const MOST_SQUARES = 12; // of a row's height, unless its gain needs more
const SQUARES_PER_GAIN = 0.3; // so that a row has room for 1.5 mV

// The columns of the 12-lead layout.
const TWELVE = [
  ["I", "II", "III"],
  ["aVR", "aVL", "aVF"],
  ["V1", "V2", "V3"],
  ["V4", "V5", "V6"],
];

const namesOf = (leads) => leads.map(({ standard }) => standard);

/** The `signal`'s leads from the index `first` on that are shown together, and then any derived ones. */
export function groupOf(signal, first) {
  if (!signal) return [];
  const own = signal.leads.slice(first, first + LEADS_AT_ONCE);
  if (first > 0) return own;
  return [...own, ...signal.derived.map((lead) => ({ ...lead, isDerived: true }))];
}

/** Whether the twelve standard leads are all among `leads`. */
export function hasTwelve(leads) {
  const names = namesOf(leads);
  return TWELVE.flat().every((name) => names.includes(name));
}

/**
 * Places `leads` at a `gain` (mm a millivolt) and with `mm` pixels to a millimetre, within a height of `room`
 * if they fit.
 *
 * Gives the `height` in all, the number of `columns`, and the `rows`. Each row has its lead's `number`, its
 * `top` and `bottom`, the `columns` that it crosses, and `withError` a strip below it for the `error`.
 */
export function layOut(leads, { twelve, gain, mm, room, withError }) {
  const square = SQUARE_MM * mm;
  let cells = leads.filter(({ isDerived }) => !isDerived).map((_, number) => ({ number, line: number, columns: [0] }));
  let columns = 1;
  let fewestSquares = 4;
  if (twelve) {
    cells = twelveCells(leads);
    columns = TWELVE.length;
    fewestSquares = 3;
  }
  const lines = cells.at(-1).line + 1;
  const errorHeight = withError ? ERROR_HEIGHT : 0;
  const roomForTrace = (room - HEAD - FOOT) / lines - errorHeight;
  const squares = clamp(Math.floor(roomForTrace / square), fewestSquares, MOST_SQUARES);
  const traceHeight = Math.round(square * Math.max(squares, Math.ceil(SQUARES_PER_GAIN * gain)));
  const lineHeight = traceHeight + errorHeight;

  const rows = cells.map(({ line, ...cell }) => {
    const top = HEAD + line * lineHeight;
    const bottom = top + traceHeight;
    let error = null;
    if (withError) error = { top: bottom, bottom: bottom + errorHeight };
    return { ...cell, top, bottom, error };
  });
  return { rows, columns, height: HEAD + lines * lineHeight + FOOT };
}

/** Four columns that follow each other in time, above lead II across the whole width. */
function twelveCells(leads) {
  const names = namesOf(leads);
  const cells = [];
  for (const [column, columnNames] of TWELVE.entries()) {
    for (const [line, name] of columnNames.entries()) {
      cells.push({ number: names.indexOf(name), line, columns: [column] });
    }
  }
  cells.push({ number: names.indexOf("II"), line: 3, columns: [0, 1, 2, 3] });
  return cells;
}
