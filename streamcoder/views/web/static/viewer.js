// The viewer shows one stream: live, held at a time, or at an event's strip.
//
// It joins these parts, and controls.js drives it:
//
//   position   which time the chart shows
//   fetched    the samples around that time
//   chart      draws them, under the calipers
//   channels   a recording's other channels, below it
//   timeline   the overview, which also knows the stream's clock and extent
//   atoms      the panel for a selected segment
//
// `update` runs after the server's updates, and `animate` on each frame. Times are seconds since sample 0.

import { AtomsPanel } from "./atoms.js";
import { Calipers } from "./calipers.js";
import { ChannelsPanel } from "./channels.js";
import { Chart } from "./chart.js";
import { Clock } from "./clock.js";
import { errorLimits, showComparison } from "./comparison.js";
import { byId, setText } from "./dom.js";
import { FetchingBuffer } from "./fetcher.js";
import { offerLeads, showNotes, showPast, showPresent, showStream } from "./heading.js";
import { groupOf, hasTwelve, LEADS_AT_ONCE } from "./layout.js";
import { goToText, notify } from "./navigation.js";
import { clamp } from "./numbers.js";
import { Position } from "./position.js";
import { currentRoute, linkTo } from "./route.js";
import { beginsAt } from "./stream.js";
import { Timeline } from "./timeline.js";
import { kindOf } from "./words.js";

const USUAL_SPEED = 25; // mm a second

export class Viewer {
  stream = null; // null while the viewer is closed
  event = null; // one whose strip is shown, of a stream that does not scroll back
  fetched = null;
  selection = null; // the `start`, `end` and `lead` of the segment whose atoms are shown
  position = new Position(this);
  chart = new Chart();
  calipers = new Calipers(this.chart);
  atoms = new AtomsPanel((selection) => this.#onSelection(selection));
  #timeline = new Timeline({
    go: (time) => this.centreOn(time),
    zoom: (steps, time) => this.zoom(steps, time),
    changed: () => this.refresh(),
  });
  #channels = new ChannelsPanel();
  #run; // of the stream, when it was opened
  #stay;
  // The time that the address asks for, as text, until the clock is known and it can be read. It is empty for
  // a recording's start or the event's, and null when nothing is waiting.
  #wanted = null;
  #wantedLead = null; // the index of one to scroll to, once the chart has it

  constructor() {
    this.#readScales();
  }

  /** The stream's clock. It says nothing of an event from an earlier run. */
  get clock() {
    if (this.event && this.event.run !== this.stream.run) return new Clock();
    return this.#timeline.clock;
  }

  /** The time that the chart is at. */
  get place() {
    return this.position.place;
  }

  get isFollowing() {
    return this.position.isFollowing;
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

  /** What the server is to push the samples and the overview of. */
  get looking() {
    if (!this.stream || this.stream.isRecording) return {};
    return { stream: this.stream.name, lead: this.fetched.query.lead, range: this.#timeline.zoomed };
  }

  takeTrace(trace) {
    if (this.stream && this.isFollowing) this.fetched.extend(trace);
  }

  takeOverview(message) {
    if (this.stream) this.#timeline.takePushed(message);
  }

  /**
   * Shows `stream` live, or at an `event`, or at the time that the text `at` names, and there the
   * `lead` whose index that text is. With null, it closes.
   */
  open(stream, event = null, at = null, lead = null) {
    const entering = stream !== this.stream || stream?.run !== this.#run;
    const isAnother = stream?.name !== this.stream?.name || stream?.stay !== this.#stay;
    const reloads = entering || event || this.event; // an event's strip has samples of its own
    this.stream = stream;
    this.event = event;
    this.#run = stream?.run;
    this.#stay = stream?.stay;
    notify("");
    if (isAnother) byId("kind").value = "any"; // or it would hide what goes on here
    byId("viewer").hidden = !stream;
    this.position.release();
    this.#wanted = at;
    if (event || stream?.isRecording) this.#wanted ??= "";
    if (reloads) this.atoms.close();
    if (!stream) return;

    if (entering) {
      this.#timeline.open(stream);
      byId("layout").value = firstLayout(stream);
      if (isAnother) byId("chart").focus({ preventScroll: true });
    }
    const leads = stream.recording?.signal.leads ?? [];
    this.#wantedLead = lead !== null && leads[lead] ? Number(lead) : null;
    const first = LEADS_AT_ONCE * Math.floor((event?.index ?? this.#wantedLead ?? 0) / LEADS_AT_ONCE);
    const isElsewhere = this.#wantedLead !== null && first !== this.fetched?.query.lead;
    if (reloads || isElsewhere) this.load(first);
    scrollTo(0, 0);
  }

  /** Begins to fetch the group of leads from the index `lead` on. */
  load(lead) {
    const query = { ...this.stream.query, lead };
    if (this.event) query.event = this.event.id;
    this.fetched = new FetchingBuffer(query, () => this.refresh());
    this.calipers.clear();
    this.refresh();
  }

  /** Takes in what the latest updates have brought. */
  update() {
    const { stream } = this;
    if (stream.stay !== this.#stay) this.follow(); // a place in the last stay means nothing in this one
    if (stream.run !== this.#run) this.open(stream, this.event, currentRoute().at);
    byId("viewer").dataset.fresh = stream.state.fresh || stream.ended || !this.isFollowing;
    showStream(stream);
    showComparison(stream, this.clock);
    this.fetched.follow(stream);
    this.refresh();
  }

  /** Hands the chart all that it draws. This is called whenever any of that may have changed. */
  refresh() {
    const { fetched, stream, clock } = this;
    if (!stream || !fetched) return;
    const leads = fetched.signal?.leads ?? [];
    const first = fetched.query.lead;
    const offersTwelve = hasTwelve(groupOf(fetched.signal, first));
    offerLeads(leads.length, first, offersTwelve);
    this.chart.twelve = offersTwelve && byId("layout").value === "twelve";
    this.chart.length = stream.isRecording ? stream.recording.end - stream.recording.start : Infinity;
    this.chart.load(fetched, {
      isRecording: stream.isRecording,
      events: this.#eventsToDraw(),
      clock,
      selection: this.selection,
      annotated: byId("annotated").checked,
      errorLimits: errorLimits(stream.recording ?? {}),
    });

    const note = this.#whyEmpty();
    byId("chart-note").hidden = !note;
    setText(byId("chart-note"), note);
    byId("go-to").placeholder = clock.known ? "Go to 22:15" : "Go to 0:12:30";
  }

  /** Moves the chart and all that goes with it, once for each frame. */
  animate() {
    const { chart, position } = this;
    if (!chart.span) return; // it has not been given a size yet
    if (this.#wanted !== null && this.extent) this.#goToWanted();
    position.fit();
    const { right } = position;
    const left = right - chart.span;
    this.#timeline.animate(left, right);
    if (this.#wanted !== null) return;

    this.#fetchAround();
    chart.show(right, !position.isFollowing);
    if (this.#wantedLead !== null && chart.reveal(this.#wantedLead)) this.#wantedLead = null;
    this.#channels.show(this.stream, left, right);
    this.calipers.show(left);
    byId("place").hidden = position.target === null;
    byId("place").style.left = `${(position.place - left) * chart.pace}px`;
    setText(byId("pause"), position.isFollowing ? "Pause" : "Resume");
    setText(byId("position"), this.#positionText(right));
    this.#showHeading(left, right);
    showNotes(this.fetched, left, right, this.clock);
    byId("chart").ariaBusy = !this.fetched.signal || this.fetched.lacking(left, right) !== null;
  }

  /** Leaves any event's strip, and goes to `time` as a target. */
  goTo(time) {
    if (this.event) this.follow();
    this.position.showTarget(time);
  }

  /** Leaves any event's strip, and holds the chart with `time` in its middle. */
  centreOn(time) {
    if (this.event) this.follow();
    this.position.held ??= this.position.right;
    this.position.holdAround(time);
  }

  /** Goes back to the live trace, or to the end of a recording. */
  follow() {
    if (this.stream.isRecording) {
      this.centreOn(Infinity);
    } else {
      history.replaceState(null, "", linkTo(this.stream));
      this.open(this.stream);
    }
  }

  togglePause() {
    if (this.isFollowing) this.position.hold(this.position.right);
    else if (!this.stream.isRecording) this.follow();
  }

  /**
   * Zooms in for `steps` of 1 and out for -1, about `time` or else the chart's middle. Going in, the timeline
   * zooms as far as it can, and then the chart's speed rises. Going out undoes that, down to the usual speed.
   */
  zoom(steps, time = null) {
    if (!this.extent) return;
    const zoomsIn = steps > 0;
    const chartIsZoomed = this.chart.speed > USUAL_SPEED;
    if (zoomsIn || !chartIsZoomed) {
      const timelineZoomed = this.#timeline.zoom(steps, time ?? this.position.middle);
      if (timelineZoomed) return;
    }
    if (time !== null && zoomsIn && !chartIsZoomed) this.centreOn(time);
    if (zoomsIn || chartIsZoomed) {
      const speeds = byId("speed");
      speeds.selectedIndex = clamp(speeds.selectedIndex + steps, 0, speeds.length - 1);
    }
    this.applyScales();
  }

  /** Gives the chart the chosen speed and gain. A target stays in its place, and else the middle does. */
  applyScales() {
    const { position } = this;
    const { middle } = position;
    this.#readScales();
    if (position.target !== null) position.showTarget(position.target);
    else if (!position.isFollowing) position.holdAround(middle);
    this.refresh();
  }

  /** Shows the atoms of the segment at `time`, in the lead whose index is `lead`, if the chart has that. */
  select(time, lead) {
    const isShown = lead !== null && this.chart.rows.some((row) => row.index === lead);
    const isFetched = this.fetched.between(time, time + 1e-6).length > 0;
    if (!isShown || !isFetched) return;
    if (this.isFollowing) this.position.hold(this.position.right);
    this.atoms.open(this.fetched, lead, time, this.clock);
  }

  /** The state and the rate are those of what is in view, be that the present or the past. */
  #showHeading(left, right) {
    const { stream } = this;
    if (this.isFollowing && !stream.isRecording) {
      showPresent(stream);
      return;
    }
    const events = this.#eventsToDraw().filter(({ start, end }) => start < right && (end ?? right) > left);
    const beats = [...this.fetched.beats.keys()].filter((time) => time >= left && time <= right);
    showPast(stream, events, beats);
  }

  #onSelection(selection) {
    this.selection = selection;
    this.refresh();
  }

  #readScales() {
    this.chart.speed = Number(byId("speed").value);
    this.chart.gain = Number(byId("gain").value);
  }

  /** Goes where the address asks, now that the stream's clock and extent are known. */
  #goToWanted() {
    const { stream, event, extent } = this;
    const text = this.#wanted;
    const isStillRead = stream.analysed === extent.start;
    if (text && isStillRead) {
      const [time] = this.clock.parse(text, extent, extent.start);
      if (time > extent.end) return; // the recording may yet reach that far
    }
    this.#wanted = null;
    if (event) {
      this.position.showTarget(event.start);
      return;
    }
    if (stream.isRecording) this.position.showTarget(extent.start);
    if (text) goToText(this, text, true);
  }

  /** Has the samples in view fetched, and while following, all up to the newest. */
  #fetchAround() {
    const { stream, position } = this;
    const hasSamples = stream.buffer.signal || this.extent;
    if (!hasSamples) return;
    const right = position.held ?? position.live;
    const reach = position.held ?? Math.max(right, stream.end);
    this.fetched.cover(right - this.chart.span, reach);
  }

  #eventsToDraw() {
    if (this.event) return this.stream.events.filter(({ run }) => run === this.event.run);
    return this.stream.withLive(this.fetched.events);
  }

  /** Why the chart has nothing to show, if that is known. */
  #whyEmpty() {
    const { stream, fetched } = this;
    const isWaiting = !stream.buffer.signal && !stream.isRecording && !this.extent;
    if (isWaiting) return "No samples yet.";
    if (fetched.segments.length) return "";
    return fetched.problem ?? "";
  }

  /** Says where the chart is, given the time at its `right` edge. */
  #positionText(right) {
    const { clock, stream } = this;
    const { target } = this.position;
    const withDay = (time) => clock.text(time, { day: true });
    let { event } = this;
    if (!event && target !== null) event = this.#eventsToDraw().find((one) => beginsAt(one, target));
    if (event) return `${kindOf(event).label} at ${withDay(event.start)}`;
    if (stream.isRecording || target !== null) return `At ${withDay(this.place)}`;
    if (this.isFollowing) return clock.text(right);
    return `Paused at ${withDay(right)}`;
  }
}

/** A recording opens in the 12-lead layout, unless it has an original beside it. */
function firstLayout(stream) {
  const suitsTwelve = stream.isRecording && !stream.recording.comparison;
  if (suitsTwelve) return "twelve";
  return "stacked";
}
