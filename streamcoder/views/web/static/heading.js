// Writes the words around the chart: the stream's name and state, its heart rate, and its notes.
// `left` and `right` are the times at the chart's edges, in seconds.

import { byId, setPill, setText } from "./dom.js";
import { LEADS_AT_ONCE } from "./layout.js";
import { count, digits, duration, isTroubled, kindOf, mostUrgent } from "./words.js";

const MOST_NOTES = 8;
const HIDING_KINDS = ["vf", "gap"]; // events during which beats may be missing

/** While the chart follows a live stream. */
export function showPresent(stream) {
  setPill(byId("state"), stream.state);
  setText(byId("rate"), stream.rateText);
  byId("state").hidden = false;
  byId("present").hidden = true;
}

/** Otherwise, given the `events` and the times of the `beats` in view. Any present trouble stands beside it. */
export function showPast(stream, events, beats) {
  const { state, isRecording } = stream;
  const event = mostUrgent(events);
  if (stream.isEarlier) setPill(byId("state"), { label: "Earlier stay", tone: "quiet" });
  else if (isRecording) setPill(byId("state"), state);
  else if (event) setPill(byId("state"), { ...kindOf(event), label: `Past · ${event.title}` });
  else setPill(byId("state"), { label: "Past", tone: "quiet" });
  byId("state").hidden = isRecording && stream.recording.finished && !stream.isEarlier;
  setText(byId("rate"), rateOf(beats, events));

  setPill(byId("present"), { ...state, label: `Now: ${state.label}` });
  byId("present").hidden = isRecording || !isTroubled(state);
}

/** Shows what the stream is, and whose. A recording also has its progress and its report. */
export function showStream(stream) {
  const { recording, isRecording } = stream;
  setText(byId("name"), stream.name);
  setText(byId("subject"), stream.subject ?? "");
  setText(byId("about"), about(stream));
  setText(byId("failure"), stream.failure ?? "");
  byId("viewer").classList.toggle("still", isRecording);

  const report = byId("report");
  report.hidden = !recording?.finished;
  report.search = new URLSearchParams(stream.query);
  report.target = stream.isEarlier ? "_blank" : ""; // a ward's page must go on showing alarms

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
function rateOf(beats, events) {
  const mayLackBeats = events.some(({ kind }) => HIDING_KINDS.includes(kind));
  if (beats.length < 2 || mayLackBeats) return "–";
  const seconds = Math.max(...beats) - Math.min(...beats);
  return ((60 * (beats.length - 1)) / seconds).toFixed(0);
}
