// The list of events: those that go on, then the newest; or a recording's in order. Each links to its strip.

import { byId, element, setChildren, setText } from "./dom.js";
import { now } from "./numbers.js";
import { linkTo } from "./route.js";
import { beginsAt } from "./stream.js";
import { ago, duration, elapsed, kindOf, reasons } from "./words.js";

const MOST = 200;
const MOST_NAMED = 3; // leads
let rows = new Map();
let lastOpened = null;

/** Of all the `streams`, by when they were raised. */
export function showAllEvents(streams) {
  const entries = streams.flatMap((stream) => stream.incidents.map((event) => ({ stream, event })));
  entries.reverse().sort((one, other) => goesOn(other) - goesOn(one) || raised(other) - raised(one));
  show(entries.slice(0, MOST), entries.length, () => false);
}

/** Of the viewer's stream and the kind chosen. Of very many, those around its place. */
export function showEventsOf({ stream, incidents, event: opened, place, isZoomed }) {
  const kind = byId("kind").selectedOptions[0];
  const chosen = incidents.filter(
    (event) => kind.value === "any" || "mark" in kind.dataset || event.kind === kind.value,
  );
  if (stream.scrollsBack) chosen.sort((one, other) => one.start - other.start);
  const here = stream.scrollsBack ? chosen.findLastIndex(({ start }) => start < place) : chosen.length;
  // In steps, so that a click on one does not move the others.
  const first = Math.max(Math.min((MOST / 4) * Math.floor((4 * here) / MOST - 1), chosen.length - MOST), 0);
  const entries = chosen.slice(first, first + MOST).map((event) => ({ stream, event }));
  if (!stream.isRecording) entries.reverse().sort((one, other) => goesOn(other) - goesOn(one));
  show(entries, chosen.length, (event) =>
    opened ? event.id === opened.id : stream.scrollsBack && beginsAt(event, place),
  );
  setText(
    byId("no-events"),
    isZoomed ? "None in this range." : stream.recording?.finished ? "None were found." : "Nothing so far.",
  );
}

function show(entries, total, isOpened) {
  rows = new Map(entries.map((entry) => [keyOf(entry), rows.get(keyOf(entry)) ?? new Row(entry)]));
  for (const entry of entries) rows.get(keyOf(entry)).update(entry.event, isOpened(entry.event));
  setChildren(
    byId("event-list"),
    [...rows.values()].map((row) => row.node),
  );
  byId("no-events").hidden = entries.length > 0;
  setText(byId("event-count"), total > entries.length ? `${entries.length} of ${total}` : total ? String(total) : "");
  const opened = byId("event-list").querySelector("[aria-current]");
  if (opened && opened !== lastOpened) reveal(opened);
  lastOpened = opened;
}

/** Within the list alone, since on a phone the page would leave the chart. */
function reveal(link) {
  const [own, list] = [link, byId("event-list")].map((node) => node.getBoundingClientRect());
  byId("event-list").scrollTop += Math.min(own.top - list.top, 0) + Math.max(own.bottom - list.bottom, 0);
}

const goesOn = ({ event }) => event.end === null;
const keyOf = ({ stream, event }) => JSON.stringify([stream.name, event.id, event.kind, event.start]);

// Ages are measured anew with each answer, and their jitter must not reorder the list.
const raised = (entry) => rows.get(keyOf(entry))?.raisedAt ?? entry.event.raisedAt;

class Row {
  #leads = element("span");
  #when = element("span", "note when");
  #detail = element("span", "note detail");

  constructor({ stream, event }) {
    const { label, tone } = kindOf(event);
    const title = element("span", "title", element("b", "", label), this.#leads);
    title.append(element("span", "stream", ` · ${stream.name}`));
    this.link = element("a", "event", title, this.#when, this.#detail);
    const at = (!stream.recording && event.time) || Number(event.start.toFixed(3));
    this.link.href = linkTo(stream, stream.scrollsBack ? { at } : { event: event.id });
    this.link.dataset.tone = tone;
    this.link.title = `When it was raised: ${reasons(event, true)}`;
    this.node = element("li", "", this.link);
    this.raisedAt = event.raisedAt;
    this.isPlayed = Boolean(event.id) || !stream.recording;
  }

  update(event, opened) {
    const length = event.end - event.start;
    const lasted = event.end !== null && length >= 0.5 ? ` for ${duration(length)}` : "";
    const leads = event.leads.length > MOST_NAMED ? `${event.leads.length} leads` : event.leads.join(", ");
    const date = event.time && !event.time.startsWith("1985-01") ? event.time.slice(0, 10) : "";
    const age = event.id ? now() - this.raisedAt : (Date.now() - Date.parse(event.time)) / 1000;
    const start = event.time?.slice(11, 19) ?? elapsed(event.start);
    setText(this.#leads, leads && ` on ${leads}`);
    setText(this.#when, event.end === null ? "ongoing" : this.isPlayed ? ago(age) : date);
    setText(this.#detail, [`${start}${lasted}`, reasons(event)].filter(Boolean).join(" · "));
    this.link.classList.toggle("ongoing", event.end === null);
    if (opened !== this.link.hasAttribute("aria-current")) this.link.ariaCurrent = opened ? "true" : null;
  }
}
