// The words around the chart.

import { byId, setPill, setText } from "./dom.js";
import { LEADS_AT_ONCE } from "./layout.js";
import { count, digits, duration } from "./words.js";

const MOST_NOTES = 8;

/** Of a recording, it is that of the beats from `left` to `right`. */
export function showRate(stream, fetched, left, right) {
  setText(byId("rate"), stream.isRecording ? rateBetween(fetched, left, right) : stream.rateText);
}

export function showState(stream) {
  const { recording, isRecording } = stream;
  setText(byId("name"), stream.name);
  setText(byId("about"), about(stream));
  setPill(byId("state"), stream.state);
  byId("state").hidden = isRecording && recording.finished;
  setText(byId("failure"), stream.failure ?? "");
  document.body.classList.toggle("recording", isRecording);
  Object.assign(byId("report"), { hidden: !recording?.finished, search: new URLSearchParams({ stream: stream.name }) });
  const done = recording && (recording.analysed - recording.start) / (recording.end - recording.start);
  Object.assign(byId("progress"), { hidden: !isRecording || stream.analysed === null, value: done || 0 });
}

/** The notes in sight, in full: the chart has room for a few words. */
export function showNotes(fetched, left, right, clock) {
  const notes = fetched.annotations(left, right).filter(({ note }) => note);
  const lines = notes.slice(0, MOST_NOTES).map(({ start, text }) => `${clock.text(start, { decimals: 1 })} ${text}`);
  const more = notes.length > MOST_NOTES ? [`and ${notes.length - MOST_NOTES} more`] : [];
  setText(byId("notes"), [...lines, ...more].join(" · "));
}

export function offerLeads(leads, chosen, twelve) {
  const select = byId("lead-group");
  if (select.dataset.leads !== String(leads)) {
    select.dataset.leads = leads;
    select.replaceChildren();
    for (let first = 0; first < leads; first += LEADS_AT_ONCE) {
      select.add(new Option(`Leads ${first + 1}–${Math.min(first + LEADS_AT_ONCE, leads)}`, first));
    }
  }
  if (select.value !== String(chosen)) select.value = chosen;
  select.hidden = leads <= LEADS_AT_ONCE;
  byId("layout").hidden = !twelve;
}

function about({ buffer, playhead: { speed }, recording, isRecording }) {
  const signal = buffer.signal ?? recording?.signal;
  if (!signal) return "";
  const replay = speed === 1 ? "" : ` · ${digits(Number(speed.toPrecision(1)))}× real time`;
  const length = isRecording ? ` · ${duration(recording.end - recording.start)}` : replay;
  return `${count(signal.leads.length, "lead")} · ${Number(signal.rate.toFixed(2))} Hz${length}`;
}

/** A dash where beats may be missing. */
function rateBetween(fetched, left, right) {
  const times = [...fetched.beats.keys()].filter((time) => time >= left && time <= right);
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const hidesBeats = ({ kind, start, end }) => ["vf", "gap"].includes(kind) && start < right && (end ?? right) > left;
  return times.length < 2 || fetched.events.some(hidesBeats)
    ? "–"
    : ((60 * (times.length - 1)) / (last - first)).toFixed(0);
}
