// Where each lead goes on the chart: one below another, or as on a standard 12-lead ECG.

import { clamp } from "./numbers.js";

export const LEADS_AT_ONCE = 16;
export const MM = 4; // pixels: a whole number keeps the grid even
export const HEAD = 10 * MM; // room for beats, annotations and events
const FOOT = 5 * MM; // room for times
const SQUARE = 5 * MM;
const ERROR_HEIGHT = 3 * SQUARE;
const TWELVE = [
  ["i", "ii", "iii"],
  ["avr", "avl", "avf"],
  ["v1", "v2", "v3"],
  ["v4", "v5", "v6"],
];

const namesOf = (leads) => leads.map(({ name }) => name.toLowerCase());

export const hasTwelve = (leads) => TWELVE.flat().every((name) => namesOf(leads).includes(name));

/**
 * The `height` in all, and the `rows`: each with its lead's `number`, its `top` and `bottom`, the `columns` that
 * it crosses, and perhaps a place for the `error`. The 12-lead columns follow each other in time, above lead II.
 */
export function layOut(leads, { twelve, gain, room, withError }) {
  const numberOf = (name) => namesOf(leads).indexOf(name);
  const cells = twelve
    ? TWELVE.flatMap((names, column) =>
        names.map((name, line) => ({ number: numberOf(name), line, columns: [column] })),
      )
    : leads.map((_, number) => ({ number, line: number, columns: [0] }));
  if (twelve) cells.push({ number: numberOf("ii"), line: 3, columns: [0, 1, 2, 3] });
  const [lines, extra] = [cells.at(-1).line + 1, withError ? ERROR_HEIGHT : 0];
  const squares = clamp(Math.floor(((room - HEAD - FOOT) / lines - extra) / SQUARE), twelve ? 3 : 4, 12);
  const height = SQUARE * Math.max(squares, Math.ceil(0.3 * gain));
  const rows = cells.map(({ line, ...cell }) => {
    const top = HEAD + line * (height + extra);
    const error = withError ? { top: top + height, bottom: top + height + extra } : null;
    return { ...cell, top, bottom: top + height, error };
  });
  return { rows, columns: twelve ? TWELVE.length : 1, height: HEAD + lines * (height + extra) + FOOT };
}
