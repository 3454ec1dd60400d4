// The list of events, each of which links to its place in the trace.
//
// Live streams list those that go on first, and then the newest. A recording lists its events in order.
// An entry is an `event` with its `stream`. Its row is kept from one update to the next, so the focus stays.

import { byId, element, setChildren, setText } from "./dom.js";
import { now } from "./numbers.js";
import { linkTo } from "./route.js";
import { beginsAt } from "./stream.js";
import { ago, duration, elapsed, kindOf, reasons } from "./words.js";

const MOST = 200; // rows
const WINDOW_STEP = MOST / 4; // rows by which a longer list moves, so that a click seldom moves the others
const MOST_NAMED = 3; // leads; more are only counted
const SHORTEST_STATED = 0.5; // seconds; a shorter event's duration is left out
const NOTHING = "Nothing so far.";
const UNKNOWN_MONTH = "1985-01"; // in which the days of a recording without a date are counted

let rows = new Map(); // by the key of their entry
let lastOpened = null; // the link that was last scrolled into view

/** Lists the events of all `streams`, by when they were raised. */
export function showAllEvents(streams) {
  const entries = streams.flatMap((stream) => stream.incidents.map((event) => ({ stream, event })));
  entries.reverse();
  entries.sort((one, other) => ongoingFirst(one, other) || raisedAt(other) - raisedAt(one));
  show(entries.slice(0, MOST), entries.length, () => false);
  setText(byId("no-events"), NOTHING);
}

/** Lists the viewer's events of the chosen kind. Of very many, it lists those near the viewer's place. */
export function showEventsOf(viewer) {
  const { stream, place } = viewer;
  const chosen = ofChosenKind(viewer.incidents);
  let here = chosen.length;
  if (stream.scrollsBack) {
    chosen.sort(byStart);
    here = chosen.findLastIndex(({ start, placed }) => placed !== false && start < place);
  }
  const wantedFirst = WINDOW_STEP * Math.floor(here / WINDOW_STEP - 1);
  const first = Math.max(Math.min(wantedFirst, chosen.length - MOST), 0);
  const entries = chosen.slice(first, first + MOST).map((event) => ({ stream, event }));
  if (!stream.isRecording) entries.reverse().sort(ongoingFirst);

  const isOpened = (event) => {
    if (viewer.event) return event.id === viewer.event.id;
    return stream.scrollsBack && event.placed !== false && beginsAt(event, place);
  };
  show(entries, chosen.length, isOpened);
  setText(byId("no-events"), emptyText(viewer, viewer.incidents.length));
}

/** One that is not `placed` among the samples has only its clock time to go by. */
function byStart(one, other) {
  if (one.placed === false || other.placed === false) return Date.parse(one.time) - Date.parse(other.time);
  return one.start - other.start;
}

/** A choice of marks, such as ectopic beats, is no kind of event, and leaves all events listed. */
function ofChosenKind(events) {
  const option = byId("kind").selectedOptions[0];
  const takesAll = option.value === "any" || "mark" in option.dataset;
  return events.filter((event) => takesAll || event.kind === option.value);
}

function emptyText({ stream, isZoomed }, ofAnyKind) {
  if (ofAnyKind) return `None of this kind, but ${ofAnyKind} of others.`;
  if (isZoomed) return "None in this range.";
  if (stream.recording?.finished) return "None were found.";
  return NOTHING;
}

/** Shows `entries` out of a `total`, and marks the one whose event `isOpened`. */
function show(entries, total, isOpened) {
  const before = rows;
  rows = new Map();
  for (const entry of entries) {
    const key = keyOf(entry);
    const row = before.get(key) ?? new Row(entry);
    row.update(entry.event, isOpened(entry.event));
    rows.set(key, row);
  }
  const list = byId("event-list");
  const nodes = [...rows.values()].map((row) => row.node);
  setChildren(list, nodes);
  byId("no-events").hidden = entries.length > 0;
  setText(byId("event-count"), countText(entries.length, total));

  const opened = list.querySelector("[aria-current]");
  if (opened && opened !== lastOpened) reveal(opened, list);
  lastOpened = opened;
}

function countText(shown, total) {
  if (total > shown) return `${shown} of ${total}`;
  if (total > 0) return String(total);
  return "";
}

/** Scrolls only the `list` to its `link`. On a phone, scrolling the page would leave the chart. */
function reveal(link, list) {
  const linkBox = link.getBoundingClientRect();
  const listBox = list.getBoundingClientRect();
  const above = Math.max(listBox.top - linkBox.top, 0);
  const below = Math.max(linkBox.bottom - listBox.bottom, 0);
  list.scrollTop += below - above;
}

const goesOn = ({ event }) => event.end === null;
const ongoingFirst = (one, other) => goesOn(other) - goesOn(one);
const keyOf = ({ stream, event }) => JSON.stringify([stream.name, event.id, event.kind, event.start]);

// Ages are measured anew with each answer, and their jitter must not reorder the list. So the first counts.
const raisedAt = (entry) => rows.get(keyOf(entry))?.raisedAt ?? entry.event.raisedAt;

/** One event in the list. */
class Row {
  #leads = element("span");
  #when = element("span", "note when");
  #detail = element("span", "note detail");

  constructor({ stream, event }) {
    const { label, tone } = kindOf(event);
    const streamName = element("span", "stream", ` · ${stream.name}`);
    const title = element("span", "title", element("b", "", label), this.#leads, streamName);
    this.link = element("a", "event", title, this.#when, this.#detail);
    this.link.href = linkTo(stream, placeOf(stream, event));
    this.link.dataset.tone = tone;
    this.link.title = `When it was raised: ${reasons(event, true)}`;
    this.node = element("li", "", this.link);
    this.raisedAt = event.raisedAt;
  }

  update(event, opened) {
    setText(this.#leads, leadsText(event.leads));
    setText(this.#when, this.#whenText(event));
    setText(this.#detail, detailText(event));
    this.link.classList.toggle("ongoing", event.end === null);
    const wasOpened = this.link.hasAttribute("aria-current");
    if (opened !== wasOpened) this.link.ariaCurrent = opened ? "true" : null;
  }

  #whenText(event) {
    if (event.end === null) return "ongoing";
    if ("age" in event) return ago(now() - this.raisedAt); // it was raised live, and not found in a file
    const hasDate = event.time && !event.time.startsWith(UNKNOWN_MONTH);
    if (hasDate) return event.time.slice(0, 10);
    return "";
  }
}

/** What a link to an event names: its strip, or a time if the stream scrolls back. */
function placeOf(stream, event) {
  if (!stream.scrollsBack) return { event: event.id };
  if (!stream.recording && event.time) return { at: event.time };
  return { at: Number(event.start.toFixed(3)) };
}

function leadsText(leads) {
  if (leads.length > MOST_NAMED) return ` on ${leads.length} leads`;
  const names = leads.join(", ");
  if (names) return ` on ${names}`;
  return "";
}

/** When an event began, how long it lasted, and why it was raised. */
function detailText(event) {
  let text = event.time?.slice(11, 19) ?? elapsed(event.start);
  const seconds = event.end - event.start;
  if (event.end !== null && seconds >= SHORTEST_STATED) text += ` for ${duration(seconds)}`;
  const why = reasons(event);
  if (why) text += ` · ${why}`;
  return text;
}
