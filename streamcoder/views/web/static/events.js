// The list of events: those that go on, then the newest. Each links to its strip.

import { byId, element, setChildren, setText } from "./dom.js";
import { now } from "./numbers.js";
import { linkTo } from "./route.js";
import { ago, clock, duration, kindOf, reasons } from "./words.js";

const MOST = 200;
const MOST_NAMED = 3; // leads
let rows = new Map();

export function showEvents(streams, opened) {
  const entries = streams.flatMap((stream) => stream.incidents.map((event) => ({ stream, event })));
  const goesOn = ({ event }) => event.end === null;
  entries.reverse().sort((one, other) => goesOn(other) - goesOn(one) || raised(other) - raised(one));
  const shown = entries.slice(0, MOST);
  rows = new Map(shown.map(({ stream, event }) => [event.id, rows.get(event.id) ?? new Row(stream, event)]));
  for (const { event } of shown) rows.get(event.id).update(event, event.id === opened?.id);
  setChildren(byId("event-list"), [...rows.values()].map((row) => row.node));
  byId("no-events").hidden = shown.length > 0;
}

// Ages are measured anew with each answer, and their jitter must not reorder the list.
const raised = ({ event }) => rows.get(event.id)?.raisedAt ?? event.raisedAt;

class Row {
  #leads = element("span");
  #when = element("span", "note when");
  #detail = element("span", "note detail");

  constructor(stream, event) {
    const { label, tone } = kindOf(event);
    const title = element("span", "title", element("b", "", label), this.#leads);
    title.append(element("span", "stream", ` · ${stream.name}`));
    this.link = element("a", "event", title, this.#when, this.#detail);
    this.link.href = linkTo(stream, event);
    this.link.dataset.tone = tone;
    this.node = element("li", "", this.link);
    this.raisedAt = event.raisedAt;
  }

  update(event, opened) {
    const age = now() - this.raisedAt;
    const length = event.end - event.start;
    const lasted = length >= 0.5 ? ` for ${duration(length)}` : "";
    const leads = event.leads.length > MOST_NAMED ? `${event.leads.length} leads` : event.leads.join(", ");
    setText(this.#leads, leads && ` on ${leads}`);
    setText(this.#when, event.end === null ? "ongoing" : ago(age));
    setText(this.#detail, [`${clock(event.start)}${lasted}`, reasons(event)].filter(Boolean).join(" · "));
    this.link.classList.toggle("ongoing", event.end === null);
    if (opened !== this.link.hasAttribute("aria-current")) this.link.ariaCurrent = opened ? "true" : null;
  }
}
