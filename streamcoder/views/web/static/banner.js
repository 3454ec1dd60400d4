// The banner of alarms: the critical events that nobody has acknowledged, on every view of the page.
//
// It has a row for each stay of a stream, which names the most urgent alarm and acknowledges all of them.
// Only the server removes a row, so every open page shows the same.

import { byId, element, setChildren, setText } from "./dom.js";
import { now } from "./numbers.js";
import { linkTo } from "./route.js";
import { causeOf, post, Refusal } from "./server.js";
import { beginsAt } from "./stream.js";
import { ago } from "./words.js";

const SETTLING_MS = 600; // after a row has pushed others aside, so that no click lands on the wrong one

export class Banner {
  alarms = [];
  #rows = new Map(); // by stream and stay, the most urgent first

  /** Takes the server's list, in place of the last. */
  take(alarms) {
    const known = new Set(this.alarms.map(({ id }) => id));
    this.alarms = alarms.map((alarm) => ({ ...alarm, raisedAt: now() - alarm.age })).sort(mostUrgentFirst);
    const before = this.#rows;
    this.#rows = new Map();
    for (const alarm of this.alarms) {
      const key = JSON.stringify([alarm.stream, alarm.stay]);
      if (!this.#rows.has(key)) {
        this.#rows.set(key, before.get(key) ?? new AlarmRow());
        this.#rows.get(key).alarms = [];
      }
      this.#rows.get(key).alarms.push(alarm);
    }

    const rows = [...this.#rows.values()];
    const earlier = [...before.values()];
    setChildren(byId("banner"), rows.map(({ node }) => node));
    byId("banner").hidden = !rows.length;
    if (alarms.some(({ id }) => !known.has(id))) byId("banner").scrollTop = 0;
    for (const [index, row] of rows.entries()) {
      if (index < earlier.length && earlier[index] !== row) row.settle();
    }
  }

  /** Brings the words and links up to date. `streamNamed` gives a stream, or undefined if it has gone. */
  update(streamNamed) {
    for (const row of this.#rows.values()) row.update(streamNamed(row.alarms[0].stream));
    const banner = byId("banner");
    const overflows = !banner.hidden && banner.scrollHeight > banner.clientHeight + 1;
    byId("more-alarms").hidden = !overflows;
    setText(byId("more-alarms"), `${this.#rows.size} in alarm. Scroll the list for the rest.`);
  }

  /** For the tab, or null without an alarm. */
  get title() {
    const [first] = this.alarms;
    if (!first) return null;
    const title = `⚠ ${first.title} · ${first.stream}`;
    if (this.#rows.size > 1) return `${title}, and ${this.#rows.size - 1} more`;
    return title;
  }
}

const mostUrgentFirst = (one, other) => one.ended - other.ended || one.rank - other.rank || one.age - other.age;

class AlarmRow {
  alarms = []; // the most urgent first
  #kind = element("b");
  #name = element("span", "name");
  #detail = element("span", "detail");
  #link = element("a", "", this.#kind, " ", this.#name, " ", this.#detail);
  #button = element("button", "", "Acknowledge");
  #failure = "";
  node = element("div", "alarm", this.#link, this.#button);

  constructor() {
    this.#button.type = "button";
    this.#button.addEventListener("click", () => this.#acknowledge());
  }

  update(stream) {
    const [alarm] = this.alarms;
    const isPresentStay = stream?.stay === alarm.stay;
    // While a stream is catching up, what goes on in its samples is long past.
    const goesOn = !alarm.ended && isPresentStay && !stream.behind;
    const details = [goesOn ? "ongoing" : ago(now() - alarm.raisedAt)];
    if (alarm.interrupted) details.unshift("still on when monitoring stopped");
    else if (alarm.ended) details.unshift("ended");
    if (isPresentStay && stream.subject) details.unshift(stream.subject);
    if (stream && !isPresentStay) details.push("of an earlier stay");
    if (this.alarms.length > 1) details.push(`and ${this.alarms.length - 1} more`);
    if (this.#failure) details.push(this.#failure);

    setText(this.#kind, alarm.title);
    setText(this.#name, alarm.stream);
    setText(this.#detail, details.join(" · "));
    this.node.classList.toggle("ongoing", goesOn);
    const address = linkTo({ name: alarm.stream }, goesOn ? {} : placeOf(alarm, stream));
    if (this.#link.getAttribute("href") !== address) this.#link.href = address;
  }

  settle() {
    this.#button.disabled = true;
    setTimeout(() => (this.#button.disabled = false), SETTLING_MS);
  }

  /** Only those that the row stands for now. One that is raised meanwhile stays. */
  async #acknowledge() {
    this.#failure = "";
    for (const { id } of this.alarms.toReversed()) {
      const answer = await post("acknowledge", { id }).catch((error) => error);
      const hasGone = answer instanceof Refusal && answer.status === 404;
      if (answer instanceof Error && !hasGone) {
        this.#failure = `Not acknowledged: ${causeOf(answer)}`;
        return;
      }
    }
  }
}

/** Where an alarm's strip is: in an earlier stay, at a time of this one, or with its event. */
function placeOf(alarm, stream) {
  const at = alarm.time ?? Number(alarm.start.toFixed(3));
  if (alarm.stay && stream?.stay !== alarm.stay) return { stay: alarm.stay, at };
  if (stream?.scrollsBack) return { at };
  const event = stream?.events.findLast((one) => one.kind === alarm.kind && beginsAt(one, alarm.start));
  return event ? { event: event.id } : {};
}
