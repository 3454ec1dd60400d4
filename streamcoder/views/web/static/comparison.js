// Compares a recording with its original: states the worst errors, and scales the chart's error strips.
// Errors are in their lead's unit, and the stated bounds in µV.

import { byId, element } from "./dom.js";
import { linkTo } from "./route.js";
import { errorText } from "./words.js";

const MARGIN = 1.001; // by which rounding may take an error beyond its bound

/**
 * For each lead, in its unit: the error that fills its strip (`range`), and its `bound` or else 0.
 * It is null if the recording is not compared with anything.
 */
export function errorLimits({ comparison, signal }) {
  if (!comparison) return null;
  const { peak, bounds } = comparison;
  // A power of two, so that the scale seldom changes as worse errors are found.
  const worst = 2 ** Math.ceil(Math.log2(Math.max(peak.error, 1e-3)));
  return signal.leads.map((lead, index) => {
    let bound = 0;
    if (lead.unit === "mV") bound = (bounds[index]?.peak ?? 0) / 1000;
    const boundHolds = bound > 0 && peak.error <= MARGIN * bound;
    if (boundHolds) return { bound, range: bound };
    return { bound, range: worst };
  });
}

/** The limits of a row of the chart. A derived lead has no bound, and the errors of two leads in it. */
export function errorLimitOf(row, limits) {
  return limits[row.index] ?? { bound: 0, range: 2 * Math.max(...limits.map(({ range }) => range)) };
}

/** Writes the line about the bound and the worst errors, if it has changed. */
export function showComparison(stream, clock) {
  const node = byId("comparison");
  const { comparison, finished } = stream.recording ?? {};
  const key = JSON.stringify([comparison, finished, clock]);
  if (node.dataset.key === key) return;
  node.dataset.key = key;
  node.hidden = !comparison;
  if (!comparison) return;

  const parts = [];
  const stated = [...new Set(comparison.bounds.map(({ text }) => text))].join(" or ");
  if (stated) parts.push(`Bound: ${stated}. `);
  if (comparison.compared) {
    if (finished) parts.push("Worst error: ");
    else parts.push("Worst error so far: ");
    if (comparison.peak.error) {
      parts.push(linkToError(stream, clock, comparison.peak, "peak"));
      parts.push(", and ");
      parts.push(linkToError(stream, clock, comparison.rms, "RMS in a segment"));
    } else {
      parts.push("none");
    }
    parts.push(". ");
  }
  for (const warning of warnings(comparison)) parts.push(element("b", "", warning));
  node.replaceChildren(...parts);
}

/** A link that names one error, and leads to its time and its lead. */
function linkToError(stream, clock, { error, at, lead }, measure) {
  const { comparison, signal } = stream.recording;
  const size = errorText(error, comparison.unit);
  const link = element("a", "", `${size} ${measure} on ${signal.leads[lead].name} at ${clock.text(at)}`);
  link.href = linkTo(stream, { at: at.toFixed(3), lead });
  return link;
}

/** Sentences for what suggests that the wrong original was given, or only a part of it. */
function warnings({ peak, unit, bounds, compared, uncompared, unrelated }) {
  const sentences = [];
  const question = "is this the file that was encoded, from the same first sample? ";
  const bound = bounds[peak.lead]?.peak ?? Infinity;
  const exceeds = unit === "mV" && 1000 * peak.error > MARGIN * bound;
  if (exceeds) sentences.push(`That is beyond the bound: ${question}`);
  else if (unrelated) sentences.push(`The two are hardly alike: ${question}`);
  if (uncompared) {
    const percent = Math.ceil((100 * uncompared) / (compared + uncompared));
    sentences.push(`The original lacks ${percent}% of these samples, which are not compared.`);
  }
  return sentences;
}
