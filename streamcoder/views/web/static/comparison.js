// A recording against its original: the worst errors, and the scale on which the chart draws them.

import { byId, element } from "./dom.js";
import { linkTo } from "./route.js";
import { errorText } from "./words.js";

const MARGIN = 1.001; // for rounding

/** For each lead: the error that fills its row, and its `bound` if it has one; in the lead's unit. */
export function errorLimits({ comparison, signal }) {
  if (!comparison) return null;
  const worst = 2 ** Math.ceil(Math.log2(Math.max(comparison.peak.error, 1e-3)));
  return signal.leads.map((lead, index) => {
    const bound = lead.unit === "mV" ? (comparison.bounds[index]?.peak ?? 0) / 1000 : 0;
    return { bound, range: bound && comparison.peak.error <= MARGIN * bound ? bound : worst };
  });
}

export function showComparison(stream, clock) {
  const [node, { comparison, signal, finished } = {}] = [byId("comparison"), stream.recording ?? {}];
  const key = JSON.stringify([comparison, finished, clock]);
  if (node.dataset.key === key) return;
  node.dataset.key = key;
  node.hidden = !comparison;
  if (!comparison) return;
  const { bounds, unit } = comparison;
  const link = (name, words) => {
    const { error, at, lead } = comparison[name];
    const anchor = element(
      "a",
      "",
      `${errorText(error, unit)} ${words} on ${signal.leads[lead].name} at ${clock.text(at)}`,
    );
    return Object.assign(anchor, { href: linkTo(stream, { at: at.toFixed(3) }) });
  };
  const stated = [...new Set(bounds.map(({ text }) => text))].join(" or ");
  const worst = comparison.peak.error ? [link("peak", "peak"), ", and ", link("rms", "RMS in a segment")] : ["none"];
  const errors = comparison.compared ? [`Worst error${finished ? "" : " so far"}: `, ...worst, ". "] : [];
  node.replaceChildren(
    stated && `Bound: ${stated}. `,
    ...errors,
    ...doubts(comparison).map((text) => element("b", "", text)),
  );
}

function doubts({ peak, unit, bounds, compared, uncompared, unrelated }) {
  const question = "is this the file that was encoded, from the same first sample? ";
  const lacking = Math.ceil((100 * uncompared) / (compared + uncompared));
  const exceeds = unit === "mV" && 1000 * peak.error > MARGIN * (bounds[peak.lead]?.peak ?? Infinity);
  return [
    exceeds ? `That is beyond the bound: ${question}` : unrelated && `The two are hardly alike: ${question}`,
    uncompared && `The original lacks ${lacking}% of these samples, which are not compared.`,
  ].filter(Boolean);
}
