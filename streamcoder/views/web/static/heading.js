// Writes the words around the chart: the stream's name and state, its heart rate, and its notes.
// `left` and `right` are the times at the chart's edges, in seconds.

import { byId, setPill, setText } from "./dom.js";
import { LEADS_AT_ONCE } from "./layout.js";
import { count, digits, duration } from "./words.js";

const MOST_NOTES = 8;
const HIDING_KINDS = ["vf", "gap"]; // events during which beats may be missing

/** A live stream shows its present heart rate, and a recording that of the beats in view. */
export function showRate(stream, fetched, left, right) {
  if (stream.isRecording) setText(byId("rate"), rateBetween(fetched, left, right));
  else setText(byId("rate"), stream.rateText);
}

/** Shows what the stream is and how it is doing. A recording also has its progress and its report. */
export function showState(stream) {
  const { recording, isRecording } = stream;
  setText(byId("name"), stream.name);
  setText(byId("about"), about(stream));
  setPill(byId("state"), stream.state);
  byId("state").hidden = isRecording && recording.finished;
  setText(byId("failure"), stream.failure ?? "");
  document.body.classList.toggle("recording", isRecording);

  const report = byId("report");
  report.hidden = !recording?.finished;
  report.search = new URLSearchParams({ stream: stream.name });

  const progress = byId("progress");
  progress.hidden = !isRecording || stream.analysed === null;
  progress.value = analysedShare(recording);
}

/** Shows the notes in view in full, since the chart has room for only a few words. */
export function showNotes(fetched, left, right, clock) {
  const notes = fetched.annotations(left, right).filter(({ note }) => note);
  const shown = notes.slice(0, MOST_NOTES);
  const lines = shown.map(({ start, text }) => `${clock.text(start, { decimals: 1 })} ${text}`);
  if (notes.length > MOST_NOTES) lines.push(`and ${notes.length - MOST_NOTES} more`);
  setText(byId("notes"), lines.join(" · "));
}

/**
 * Offers so many `leads` in groups, if they do not fit at once. `chosen` is the shown group's first.
 * The 12-lead layout is offered if that group has the standard `twelve`.
 */
export function offerLeads(leads, chosen, twelve) {
  const select = byId("lead-group");
  if (select.dataset.leads !== String(leads)) {
    select.dataset.leads = leads;
    select.replaceChildren();
    for (let first = 0; first < leads; first += LEADS_AT_ONCE) {
      const last = Math.min(first + LEADS_AT_ONCE, leads);
      select.add(new Option(`Leads ${first + 1}–${last}`, first));
    }
  }
  if (select.value !== String(chosen)) select.value = chosen;
  select.hidden = leads <= LEADS_AT_ONCE;
  byId("layout").hidden = !twelve;
}

/** From 0 to 1. */
function analysedShare(recording) {
  if (!recording) return 0;
  const { start, end, analysed } = recording;
  return (analysed - start) / (end - start) || 0;
}

/** Such as "2 leads · 360 Hz · 30 min". */
function about(stream) {
  const { recording } = stream;
  const signal = stream.buffer.signal ?? recording?.signal;
  if (!signal) return "";
  const parts = [count(signal.leads.length, "lead"), `${Number(signal.rate.toFixed(2))} Hz`];
  const { speed } = stream.playhead;
  if (stream.isRecording) parts.push(duration(recording.end - recording.start));
  else if (speed !== 1) parts.push(`${digits(Number(speed.toPrecision(1)))}× real time`);
  return parts.join(" · ");
}

/** Beats a minute as text, or a dash where beats may be missing. */
function rateBetween(fetched, left, right) {
  const times = [...fetched.beats.keys()].filter((time) => time >= left && time <= right);
  const inView = fetched.events.filter(({ start, end }) => start < right && (end ?? right) > left);
  const mayLackBeats = inView.some(({ kind }) => HIDING_KINDS.includes(kind));
  if (times.length < 2 || mayLackBeats) return "–";
  const seconds = Math.max(...times) - Math.min(...times);
  return ((60 * (times.length - 1)) / seconds).toFixed(0);
}
