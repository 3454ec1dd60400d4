// One stream opened: it follows the live trace, or is held at a time or an event.

import { AtomsPanel } from "./atoms.js";
import { Chart, LEADS_AT_ONCE } from "./chart.js";
import { byId, element, setPill, setText } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { clamp } from "./numbers.js";
import { FetchingBuffer } from "./fetcher.js";
import { linkTo } from "./route.js";
import { Trend } from "./trend.js";
import { clock, count, digits, duration, kindOf } from "./words.js";

export class Viewer {
  stream = null;
  event = null;
  #held = null; // the time at the right edge, or null while following
  #chart = new Chart();
  #atoms = new AtomsPanel((selection) => this.#highlight(selection));
  #trend = new Trend(450);
  #window = element("div", "window");

  constructor() {
    byId("trend").prepend(this.#trend.node, this.#window);
    byId("pause").addEventListener("click", () => this.#togglePause());
    byId("lead-group").addEventListener("change", ({ target }) => this.#load(Number(target.value)));
    byId("scrub").addEventListener("input", ({ target }) => this.#jump(target.valueAsNumber));
    for (const setting of ["speed", "gain"]) {
      const select = byId(setting);
      this.#chart[setting] = Number(select.value);
      select.addEventListener("change", () => {
        this.#chart[setting] = Number(select.value);
        this.#chart.load(this.fetched);
      });
    }
    watchGestures(byId("chart"), {
      scroll: (pixels) => this.#hold(this.#right + pixels / this.#chart.pace),
      pick: (x, y) => this.#select(this.#left + x / this.#chart.pace, this.#chart.leadAt(y)),
    });
    addEventListener("keydown", (key) => this.stream && this.#onKey(key));
  }

  /** Shows `stream` live, or at `event`. Without a stream, it closes. */
  open(stream, event = null) {
    const entering = stream !== this.stream;
    Object.assign(this, { stream, event, run: stream?.run });
    byId("viewer").hidden = !stream;
    this.#atoms.close();
    if (!stream) return;
    const span = byId("chart").clientWidth / this.#chart.pace;
    this.#held = event && event.start + 0.75 * span;
    this.#load(LEADS_AT_ONCE * Math.floor((event?.index ?? 0) / LEADS_AT_ONCE));
    if (entering) byId("chart").focus({ preventScroll: true });
    scrollTo(0, 0);
  }

  /** Takes in the stream's update. */
  update() {
    const { stream } = this;
    if (stream.run !== this.run) this.open(stream, this.event);
    const { state } = stream;
    setText(byId("name"), stream.name);
    setText(byId("about"), about(stream));
    setText(byId("rate"), stream.rateText);
    setPill(byId("state"), state);
    byId("viewer").dataset.fresh = state.fresh || stream.ended || this.#held !== null;
    if (this.shownTrend === stream.trend) return; // any update replaces the trend
    this.shownTrend = stream.trend;
    this.#trend.show(stream);
    setText(byId("trend-title"), `Sparsity ratio, mean of the leads: ${stream.srText}`);
    setText(byId("trend-span"), `last ${duration(this.#trend.to - this.#trend.from)}`);
    this.fetched.follow(stream);
    this.#onSamples();
  }

  animate() {
    const { span, pace, paper } = this.#chart;
    if (!span) return;
    const [wanted, right] = [this.#held ?? this.stream.playhead.read(), this.#right];
    if (this.stream.buffer.signal) this.fetched.cover(wanted - span, this.#held ?? this.stream.buffer.end);
    paper.show(right, pace);
    setText(byId("pause"), this.#held === null ? "Pause" : "Resume");
    setText(byId("position"), this.#position(right));
    const [from, to] = [right - span, right].map((time) => this.#trend.x(time).toFixed(1));
    Object.assign(this.#window.style, { left: `${from}%`, width: `${to - from}%` });
  }

  get #right() {
    return this.#held ?? Math.min(this.stream.playhead.read(), this.fetched.reached);
  }

  get #left() {
    return this.#right - this.#chart.span;
  }

  #position(right) {
    if (this.event) return `${kindOf(this.event).label} at ${clock(this.event.start)}`;
    return `${this.#held === null ? "" : "Paused at "}${clock(right)}`;
  }

  #load(lead) {
    const query = { stream: this.stream.name, lead, ...(this.event && { event: this.event.id }) };
    this.fetched = new FetchingBuffer(query, () => this.stream && this.#onSamples());
    this.shownTrend = null;
    this.#onSamples();
  }

  #onSamples() {
    const { fetched, stream } = this;
    const run = this.event?.run ?? stream.run;
    this.#chart.load(fetched, stream.events.filter((event) => event.run === run));
    const note = stream.arrived === null ? "No samples yet." : !fetched.segments.length && fetched.problem;
    Object.assign(byId("chart-note"), { hidden: !note, textContent: note });
    const [min, max] = [this.#trend.from ?? 0, this.#trend.to ?? 0];
    Object.assign(byId("scrub"), { min, max, value: this.#right - this.#chart.span / 2 });
    if (fetched.signal) offerLeadGroups(fetched.signal.leads.length, fetched.query.lead);
  }

  #hold(right) {
    const { earliest, end } = this.fetched;
    // An event may have been opened at a time beyond the ends, which must not jump.
    const low = Math.min(earliest + this.#chart.span, end, this.#right);
    this.#held = clamp(right, low, Math.max(end, this.#right));
  }

  /** Leaves any event, for the recent samples around `middle`. */
  #jump(middle) {
    if (this.event) this.#follow();
    const { start, end } = this.stream.buffer;
    const { span } = this.#chart;
    this.#held = Math.min(Math.max(middle + span / 2, start + span), end);
  }

  #follow() {
    this.#held = null;
    if (!this.event) return;
    history.replaceState(null, "", linkTo(this.stream));
    this.open(this.stream);
  }

  #togglePause() {
    if (this.#held === null) this.#hold(this.#right);
    else this.#follow();
  }

  #select(time, lead) {
    const shown = this.#chart.rows.some((row) => row.index === lead);
    if (!shown || !this.fetched.between(time, time + 1e-6).length) return;
    this.#hold(this.#right);
    this.#atoms.open(this.fetched, lead, time);
  }

  #highlight(selection) {
    this.#chart.selection = selection;
    this.#chart.paper.refresh();
  }

  #onKey(key) {
    const inControl = key.target.closest("select, input, #atom-list");
    const activates = key.target.closest("a, button") && [" ", "Enter"].includes(key.key);
    if (key.altKey || key.ctrlKey || key.metaKey || activates || (inControl && key.key !== "Escape")) return;
    const { span, selection, rows } = this.#chart;
    const step = key.shiftKey ? span : 1;
    const middle = Math.max(this.#right - span / 2, this.fetched.earliest);
    const selectLead = (by) => this.#select(selection.start, selection.lead + by);
    const action = {
      " ": () => this.#togglePause(),
      ArrowLeft: () => this.#hold(this.#right - step),
      ArrowRight: () => this.#hold(this.#right + step),
      ArrowUp: selection && (() => selectLead(-1)),
      ArrowDown: selection && (() => selectLead(1)),
      Home: () => this.#jump(-Infinity),
      End: () => this.#follow(),
      Enter: () => this.#select(middle, selection?.lead ?? rows[0]?.index),
      Escape: () => (selection ? this.#atoms.close() : location.assign("#")),
    }[key.key];
    if (!action) return;
    key.preventDefault();
    action();
  }
}

function about({ buffer: { signal }, playhead: { speed } }) {
  if (!signal) return "";
  const replay = speed === 1 ? "" : ` · ${digits(Number(speed.toPrecision(1)))}× real time`;
  return `${count(signal.leads.length, "lead")} · ${Number(signal.rate.toFixed(2))} Hz${replay}`;
}

function offerLeadGroups(leads, chosen) {
  const select = byId("lead-group");
  if (select.dataset.leads !== String(leads)) {
    select.dataset.leads = leads;
    select.replaceChildren();
    for (let first = 0; first < leads; first += LEADS_AT_ONCE) {
      select.add(new Option(`Leads ${first + 1}–${Math.min(first + LEADS_AT_ONCE, leads)}`, first));
    }
  }
  select.value = chosen;
  select.hidden = leads <= LEADS_AT_ONCE;
}
