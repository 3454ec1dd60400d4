// The timeline: an overview of a stream, from the whole of it down to seconds, with the chart's place marked.
//
// This module keeps the range that is shown, and asks the server for its heart rate, sr, ectopic beats and
// events. overview.js draws the answer. A range is a `start` and an `end`, in seconds since sample 0.

import { Clock } from "./clock.js";
import { byId, element, setText } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { clamp, now } from "./numbers.js";
import { drawOverview } from "./overview.js";
import { ask } from "./server.js";

const NARROWEST = 20; // seconds across; from there on, the chart zooms
const LIVE_SECONDS = 60; // across, at the least, for a stream that goes on
const ROUNDING = 1e-6; // seconds
const WHEEL_STEP = 100; // pixels of the wheel for one step of zoom
const REFRESH = 0.7; // seconds between requests while a recording is analysed, and after a failure

export class Timeline {
  answer = null; // the server's latest overview
  clock = new Clock();
  extent = null; // the range of all that there is, once that is known
  #zoomed = null; // the range shown, or null for all
  #frame = byId("timeline");
  #canvas = element("canvas");
  #window = element("div", "window"); // marks the chart's place
  #stream = null;
  #request = null; // the latest; the answer to any other is dropped
  #whole = null; // the answer for all that there is; it is the slowest, so it is kept for zooming out again
  #answered = null; // what `#zoomed` was for the answer
  #drawn = null; // all that the picture was drawn from
  #chartMiddle = null; // the time in the middle of the chart
  #turned = 0; // the steps that the wheel has turned since it last zoomed

  /** It calls `go(time)` for a click or drag, `zoom(steps, time)` for the wheel, `changed()` on answers. */
  constructor({ go, zoom, changed }) {
    this.changed = changed;
    this.#frame.prepend(this.#canvas, this.#window);
    const point = ({ x }) => {
      if (this.extent) go(this.#timeAt(x));
    };
    const wheel = (pixels, { x }) => {
      this.#turned -= pixels / WHEEL_STEP;
      if (!this.extent || Math.abs(this.#turned) < 1) return;
      zoom(Math.sign(this.#turned), this.#timeAt(x));
      this.#turned = 0;
    };
    watchGestures(this.#frame, { pick: point, drag: point, scroll: (pixels) => this.#pan(pixels), wheel });
    byId("scrub").addEventListener("input", ({ target }) => go(target.valueAsNumber));
    addEventListener("themechange", () => {
      this.#drawn = null;
    });
  }

  /** Begins afresh with another stream, or another run. */
  open(stream) {
    this.#stream = stream;
    this.answer = null;
    this.clock = new Clock();
    this.extent = null;
    this.#zoomed = null;
    this.#request = null;
    this.#whole = null;
    this.#chartMiddle = null;
    // The last picture may be another subject's, and nothing replaces it until there are samples.
    this.#canvas.getContext("2d").reset();
    this.#window.hidden = true;
    this.#drawn = null;
    setText(byId("timeline-range"), "");
  }

  /** The range that the server is to push overviews of, or null for all. */
  get zoomed() {
    return this.#zoomed;
  }

  /** Takes in an `overview` of a live stream that the server has pushed, if it is still of the right `range`. */
  takePushed({ overview, run, range }) {
    const fits = run === this.#stream.run && JSON.stringify(range) === JSON.stringify(this.#zoomed);
    if (fits) this.#take(overview, this.#zoomed);
  }

  get isZoomed() {
    return this.#zoomed !== null;
  }

  /** The range that is shown. It needs the extent. */
  get range() {
    if (this.#zoomed) return this.#zoomed;
    const { start, end } = this.extent;
    if (this.#stream.isRecording) return { start, end };
    return { start: Math.min(start, end - LIVE_SECONDS), end };
  }

  /** Halves the time across for `steps` of 1, or doubles it for -1, about `time`. Says whether it could. */
  zoom(steps, time) {
    const { start, end } = this.range;
    const length = end - start;
    const wholeLength = this.extent.end - this.extent.start;
    const isNarrowest = Math.min(length, wholeLength) <= NARROWEST + ROUNDING;
    if (steps > 0 && isNarrowest) return false;
    if (steps <= 0 && !this.#zoomed) return false;

    // The time stays where it is on the screen. One that is out of sight comes to the middle.
    let anchor = time;
    if (time < start || time > end) anchor = (start + end) / 2;
    const factor = Math.max(2 ** -steps, NARROWEST / length);
    this.#showRange(time - (anchor - start) * factor, length * factor);
    return true;
  }

  /** Marks the chart's stretch, from `left` to `right`, and follows it when it moves out of sight. */
  animate(left, right) {
    this.#refresh();
    this.#frame.ariaBusy = this.#answered !== this.#zoomed;
    if (!this.extent) return;
    this.extent.end = Math.max(this.extent.end, this.#stream.end);

    const middle = (left + right) / 2;
    if (middle !== this.#chartMiddle) this.#bringIntoSight(middle);
    this.#chartMiddle = middle;
    this.#placeWindow(left, right);
    this.#draw();
  }

  #bringIntoSight(time) {
    if (!this.#zoomed) return;
    const { start, end } = this.#zoomed;
    const length = end - start;
    if (time < start || time > end) this.#showRange(time - length / 2, length);
  }

  #placeWindow(left, right) {
    const { start, end } = this.range;
    const percent = (time) => clamp((100 * (time - start)) / (end - start), 0, 100).toFixed(1);
    this.#window.style.left = `${percent(left)}%`;
    this.#window.style.width = `${percent(right) - percent(left)}%`;
    this.#window.hidden = right < start || left > end;
  }

  /** Shows `length` seconds from `wantedStart`, or as near to that as the extent allows. */
  #showRange(wantedStart, length) {
    const { extent } = this;
    const start = clamp(wantedStart, extent.start, extent.end - length);
    const isPart = length < extent.end - extent.start - ROUNDING;
    if (isPart) this.#zoomed = { start, end: start + length };
    else this.#zoomed = null;
  }

  #pan(pixels) {
    if (!this.#zoomed) return;
    const { start, end } = this.#zoomed;
    const length = end - start;
    this.#showRange(start + (length * pixels) / this.#frame.clientWidth, length);
  }

  #timeAt(x) {
    const { start, end } = this.range;
    return start + (end - start) * clamp(x / this.#frame.clientWidth, 0, 1);
  }

  /** A new range is asked for at once. A recording's new findings and a failure wait for a pause. */
  #isRequestDue() {
    const last = this.#request;
    if (!last) return true;
    if (last.pending) return false;
    if (last.range !== this.#zoomed) return true;
    const stream = this.#stream;
    const hasNews = stream.progress !== last.progress;
    if (!stream.isRecording) return last.failed && hasNews && now() > last.again; // the rest is pushed
    return (hasNews || last.failed) && now() > last.again;
  }

  /** Gets a new answer, if one is due. */
  async #refresh() {
    if (!this.#isRequestDue()) return;
    const stream = this.#stream;
    const range = this.#zoomed;
    const { progress } = stream;
    const request = { range, progress, pending: true };
    this.#request = request;

    let answer = null;
    if (!range && this.#whole?.progress === progress) answer = this.#whole.answer;
    if (!answer) answer = await ask("overview", { ...stream.query, ...range }).catch(() => null);
    if (request !== this.#request) return;
    if (!range) this.#whole = { progress, answer };

    request.pending = false;
    request.failed = !answer;
    request.again = now() + REFRESH;
    if (answer) this.#take(answer, range);
  }

  #take(answer, range) {
    this.#answered = range;
    this.answer = answer;
    this.clock = new Clock(answer.clock);
    this.extent = { start: answer.start, end: answer.end };
    this.changed();
  }

  /** Draws the picture and its caption, if anything that they show has changed. */
  #draw() {
    const { answer, range, clock } = this;
    const stream = this.#stream;
    const { analysed } = stream;
    const look = [answer, range.start, range.end, stream.events, analysed, innerWidth, devicePixelRatio];
    const isUnchanged = this.#drawn?.every((value, index) => value === look[index]);
    if (isUnchanged) return;
    this.#drawn = look;
    const events = stream.withLive(answer.events);
    drawOverview(this.#canvas, { ...answer, events, analysed }, range, clock);

    const slider = byId("scrub");
    slider.min = range.start;
    slider.max = range.end;
    slider.value = this.#chartMiddle;
    const first = clock.text(Math.max(range.start, this.extent.start), { day: true });
    const last = clock.text(range.end, { day: true });
    setText(byId("timeline-range"), `${first} to ${last}`);
    this.#frame.dataset.seconds = Math.round(range.end - range.start);
  }
}
