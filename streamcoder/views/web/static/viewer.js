// One stream opened: it follows the live trace, or is held at a time or an event.

import { AtomsPanel } from "./atoms.js";
import { Calipers } from "./calipers.js";
import { Chart } from "./chart.js";
import { Clock } from "./clock.js";
import { errorLimits, showComparison } from "./comparison.js";
import { byId, setText } from "./dom.js";
import { FetchingBuffer } from "./fetcher.js";
import { watchGestures } from "./gestures.js";
import { offerLeads, showNotes, showRate, showState } from "./heading.js";
import { hasTwelve, LEADS_AT_ONCE } from "./layout.js";
import { addressOf, goToNext, goToText, notify } from "./navigation.js";
import { clamp } from "./numbers.js";
import { currentRoute, linkTo } from "./route.js";
import { Timeline } from "./timeline.js";
import { beginsAt } from "./stream.js";
import { kindOf } from "./words.js";

const LEAD_IN = 0.25; // of the chart's width, before the place that it is at
const USUAL_SPEED = 25;
const NARROW = 700; // pixels, below which twelve leads are stacked unless the user says otherwise
const ADDRESS_MS = 300; // browsers limit how often the address may change

export class Viewer {
  stream = null;
  event = null; // one whose strip is shown, of a stream that does not scroll back
  #held = null; // the time at the right edge, or null while following
  #place = null; // the time that was asked for, until the chart is moved
  #wanted = null; // what the address asks for, until the clock is known; empty for the start or the event
  #selection = null;
  #chart = new Chart();
  #calipers = new Calipers(this.#chart);
  #atoms = new AtomsPanel((selection) => this.#onSelection(selection));
  #timeline = new Timeline({
    go: (time) => this.#centre(time),
    zoom: (steps, time) => this.#zoom(steps, time),
    changed: () => this.#onSamples(),
  });

  constructor() {
    const on = (id, type, listener) => byId(id).addEventListener(type, listener);
    on("pause", "click", () => this.#togglePause());
    on("measure", "click", () => this.#toggleCalipers());
    on("lead-group", "change", ({ target }) => this.#load(Number(target.value)));
    on("layout", "change", () => this.#load(this.fetched.query.lead));
    on("annotated", "change", () => this.#onSamples());
    on("speed", "change", () => this.#applyScales());
    on("gain", "change", () => this.#applyScales());
    on("zoom-in", "click", () => this.#zoom(1));
    on("zoom-out", "click", () => this.#zoom(-1));
    on("previous", "click", () => this.#step("before"));
    on("next", "click", () => this.#step("after"));
    on("go-to", "keydown", ({ key, target }) => {
      if (key !== "Enter" || !this.extent) return;
      const before = addressOf(this);
      if (!goToText(this, target.value, false)) return;
      history.replaceState(null, "", before);
      history.pushState(null, "", addressOf(this)); // so that Back undoes it
      byId("chart").focus({ preventScroll: true });
    });
    const scroll = (pixels) => this.#hold(this.#right + pixels / this.#chart.pace);
    watchGestures(byId("chart"), {
      scroll,
      pick: (point) => this.#select(this.#left + point.x / this.#chart.pace, this.#chart.rowAt(point)?.index),
      drag: (point, { from, last, shiftKey }) => {
        if (!shiftKey && byId("measure").ariaPressed !== "true") return scroll(last.x - point.x);
        this.#hold(this.#right);
        this.#calipers.drag(from, point, this.#left, last === from);
      },
    });
    addEventListener("keydown", (key) => this.stream && this.#onKey(key));
    Object.assign(this.#chart, chosenScales());
  }

  get clock() {
    return this.event && this.event.run !== this.stream.run ? new Clock() : this.#timeline.clock;
  }

  /** The time that the chart is at, which is what its address names. */
  get place() {
    return this.#place ?? this.#left + LEAD_IN * this.#chart.span;
  }

  get isFollowing() {
    return this.#held === null;
  }

  get isZoomed() {
    return this.#timeline.isZoomed;
  }

  /** The `start` and `end` of all that there is of the stream, once that is known. */
  get extent() {
    return this.#timeline.extent;
  }

  /** The events to list: those of the timeline, if the stream scrolls back. */
  get incidents() {
    return this.stream.incidentsWith(this.#timeline.answer?.events ?? []);
  }

  /** Shows `stream` live, or at an `event`, or `at` a time. Without a stream, it closes. */
  open(stream, event = null, at = null) {
    const entering = stream !== this.stream || stream?.run !== this.run;
    const reloads = entering || event || this.event;
    Object.assign(this, { stream, event, run: stream?.run });
    byId("viewer").hidden = !stream;
    clearTimeout(this.addressTimer);
    [this.#held, this.#place] = [null, null];
    this.#wanted = at ?? (event || stream?.isRecording ? "" : null);
    if (reloads) this.#atoms.close();
    if (!stream) return;
    if (entering) {
      this.#timeline.open(stream);
      byId("layout").value =
        stream.isRecording && !stream.recording.comparison && innerWidth > NARROW ? "twelve" : "stacked";
      byId("chart").focus({ preventScroll: true });
    }
    if (reloads) this.#load(LEADS_AT_ONCE * Math.floor((event?.index ?? 0) / LEADS_AT_ONCE));
    scrollTo(0, 0);
  }

  /** Leaves any event's strip for that `time`. */
  goTo(time) {
    if (this.event) this.#follow();
    this.#showPlace(time);
  }

  /** Takes in the stream's update. */
  update() {
    const { stream } = this;
    if (stream.run !== this.run) this.open(stream, this.event, currentRoute().at);
    byId("viewer").dataset.fresh = stream.state.fresh || stream.ended || this.#held !== null;
    showState(stream);
    showComparison(stream, this.clock);
    this.fetched.follow(stream);
    this.#onSamples();
  }

  animate() {
    const { span } = this.#chart;
    if (!span) return;
    if (this.#wanted !== null && this.extent) this.#arrive();
    const [right, extent] = [this.#right, this.#timeline.extent];
    this.#timeline.animate(right - span, right);
    if (this.#wanted !== null) return;
    const wanted = this.#held ?? this.#now;
    if (this.stream.buffer.signal || extent)
      this.fetched.cover(wanted - span, this.#held ?? Math.max(wanted, this.stream.end));
    this.#chart.show(right);
    this.#calipers.show(this.#left);
    byId("place").hidden = this.#place === null;
    byId("place").style.left = `${(this.place - this.#left) * this.#chart.pace}px`;
    setText(byId("pause"), this.#held === null ? "Pause" : "Resume");
    setText(byId("position"), this.#position(right));
    showRate(this.stream, this.fetched, this.#left, right);
    showNotes(this.fetched, this.#left, right, this.clock);
    byId("chart").ariaBusy = !this.fetched.signal || this.fetched.lacking(this.#left, right) !== null;
  }

  get #right() {
    return this.#held ?? Math.min(this.#now, this.fetched.reached);
  }

  /** A stream whose source has not opened yet has only its past to show. */
  get #now() {
    return this.stream.buffer.signal ? this.stream.playhead.read() : (this.#timeline.extent?.end ?? 0);
  }

  get #left() {
    return this.#right - this.#chart.span;
  }

  /** All that the chart can be moved over. */
  get #limits() {
    const { fetched, event } = this;
    const whole = this.#timeline.extent;
    if (event || !whole) return { start: fetched.earliest, end: fetched.end };
    return { start: Math.min(whole.start, fetched.segments[0]?.start ?? Infinity), end: whole.end };
  }

  #position(right) {
    const { clock, stream } = this;
    const event = this.event ?? stream.withLive(this.fetched.events).find((one) => beginsAt(one, this.#place ?? NaN));
    if (event) return `${kindOf(event).label} at ${clock.text(event.start, { day: true })}`;
    if (stream.isRecording || this.#place !== null) return `At ${clock.text(this.place, { day: true })}`;
    return this.#held === null ? clock.text(right) : `Paused at ${clock.text(right, { day: true })}`;
  }

  #load(lead) {
    const query = { stream: this.stream.name, lead, ...(this.event && { event: this.event.id }) };
    this.fetched = new FetchingBuffer(query, () => this.stream && this.#onSamples());
    this.#calipers.clear();
    this.#onSamples();
  }

  #onSamples() {
    const { fetched, stream, clock } = this;
    if (!stream || !fetched) return;
    const events = this.event
      ? stream.events.filter(({ run }) => run === this.event.run)
      : stream.withLive(fetched.events);
    const leads = fetched.signal?.leads ?? [];
    const offersTwelve = hasTwelve(leads.slice(fetched.query.lead, fetched.query.lead + LEADS_AT_ONCE));
    offerLeads(leads.length, fetched.query.lead, offersTwelve);
    this.#chart.twelve = offersTwelve && byId("layout").value === "twelve";
    const scene = { events, clock, selection: this.#selection, annotated: byId("annotated").checked };
    this.#chart.load(fetched, { ...scene, errorLimits: errorLimits(stream.recording ?? {}) });
    const waiting = stream.arrived === null && !stream.isRecording && !this.#timeline.extent;
    const note = waiting ? "No samples yet." : !fetched.segments.length && fetched.problem;
    Object.assign(byId("chart-note"), { hidden: !note, textContent: note });
    byId("go-to").placeholder = clock.known ? "Go to 22:15" : "Go to 0:12:30";
  }

  #hold(right, place = null) {
    const { start, end } = this.#limits;
    const first = start + this.#chart.span;
    // An event may have been opened at a time beyond the ends, which must not jump.
    const [low, high] = this.stream.isRecording ? [first, Math.max(end, first)] : [Math.min(first, end), end];
    const now = place === null && (this.event || this.#held === null) && this.fetched.signal ? this.#right : low;
    this.#held = this.event && place !== null ? right : clamp(right, Math.min(low, now), Math.max(high, now));
    this.#place = place;
    notify("");
    clearTimeout(this.addressTimer);
    const write = () => this.event || history.replaceState(null, "", addressOf(this));
    if (place === null) this.addressTimer = setTimeout(write, ADDRESS_MS);
    else write();
  }

  #showPlace(time) {
    this.#hold(time + (1 - LEAD_IN) * this.#chart.span, time);
  }

  #arrive() {
    const [{ stream, event, extent }, text] = [this, this.#wanted];
    const stillRead = stream.analysed === extent.start; // so it may yet reach that far
    if (text && stillRead && this.clock.parse(text, extent, extent.start)[0] > extent.end) return;
    this.#wanted = null;
    if (event || stream.isRecording) this.#showPlace(event ? event.start : extent.start);
    if (text && !event) goToText(this, text, true);
  }

  /** From a place that was not asked for, those in sight count as still to come. */
  #step(direction) {
    const edge = direction === "before" && this.isFollowing ? this.#right : this.#left;
    goToNext(this, direction, this.#place ?? (direction === "after" ? edge - 0.1 : edge));
  }

  /** Leaves any event, for the samples around `middle`. */
  #centre(middle) {
    if (this.event) this.#follow();
    this.#held ??= this.#right;
    this.#hold(middle + this.#chart.span / 2);
  }

  /** The timeline zooms as far as it goes, and then the chart does. */
  #zoom(steps, time = null) {
    if (!this.#timeline.extent) return;
    const { speed, span } = this.#chart;
    const ofChart = steps < 0 && speed > USUAL_SPEED;
    if (!ofChart && this.#timeline.zoom(steps, time ?? this.#left + span / 2)) return;
    if (time !== null && steps > 0 && speed <= USUAL_SPEED) this.#centre(time);
    const select = byId("speed");
    select.selectedIndex = clamp(
      select.selectedIndex + steps,
      ofChart || steps > 0 ? 0 : select.selectedIndex,
      select.length - 1,
    );
    this.#applyScales();
  }

  /** What was asked for stays in its place, and else the middle does. */
  #applyScales() {
    const middle = this.#left + this.#chart.span / 2;
    Object.assign(this.#chart, chosenScales());
    if (this.#place !== null) this.#showPlace(this.#place);
    else if (this.#held !== null) this.#hold(middle + this.#chart.span / 2);
    this.#onSamples();
  }

  #follow() {
    if (this.stream.isRecording) return this.#centre(Infinity);
    history.replaceState(null, "", linkTo(this.stream));
    this.open(this.stream);
  }

  #togglePause() {
    if (this.#held === null) this.#hold(this.#right);
    else if (!this.stream.isRecording) this.#follow();
  }

  #toggleCalipers() {
    byId("measure").ariaPressed = byId("measure").ariaPressed !== "true";
    this.#calipers.clear();
  }

  #select(time, lead) {
    const shown = this.#chart.rows.some((row) => row.index === lead);
    if (!shown || !this.fetched.between(time, time + 1e-6).length) return;
    if (this.#held === null) this.#hold(this.#right);
    this.#atoms.open(this.fetched, lead, time, this.clock);
  }

  #onSelection(selection) {
    this.#selection = selection;
    this.#onSamples();
  }

  #onKey(key) {
    const isLetter = key.key.length === 1 && key.key !== " ";
    const inControl = key.target.closest(isLetter ? "#go-to" : "select, input, #atom-list");
    const activates = key.target.closest("a, button") && [" ", "Enter"].includes(key.key);
    if (key.altKey || key.ctrlKey || key.metaKey || activates || (inControl && key.key !== "Escape")) return;
    const [{ span, rows }, selection] = [this.#chart, this.#selection];
    const step = key.shiftKey ? span : Math.min(1, span / 5);
    const middle = Math.max(this.#right - span / 2, this.fetched.earliest);
    const selectLead = (by) => this.#select(selection.start, selection.lead + by);
    const leave = () => this.stream.isRecording || location.assign("#");
    const action = {
      " ": () => this.#togglePause(),
      ArrowLeft: () => this.#hold(this.#right - step),
      ArrowRight: () => this.#hold(this.#right + step),
      ArrowUp: selection && (() => selectLead(-1)),
      ArrowDown: selection && (() => selectLead(1)),
      Home: () => this.#centre(-Infinity),
      End: () => this.#follow(),
      Enter: () => this.#select(middle, selection?.lead ?? rows[0]?.index),
      Escape: () => (this.#calipers.isSet ? this.#calipers.clear() : selection ? this.#atoms.close() : leave()),
      "+": () => this.#zoom(1),
      "=": () => this.#zoom(1),
      "-": () => this.#zoom(-1),
      n: () => this.#step("after"),
      p: () => this.#step("before"),
      c: () => this.#toggleCalipers(),
      g: () => byId("go-to").select(),
    }[isLetter ? key.key.toLowerCase() : key.key];
    if (!action) return;
    key.preventDefault();
    action();
  }
}

const chosenScales = () => ({ speed: Number(byId("speed").value), gain: Number(byId("gain").value) });
