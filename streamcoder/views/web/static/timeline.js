// The overview of a stream: heart rate, sr, ectopic beats and events, from the whole of it down to seconds.

import { Clock } from "./clock.js";
import { byId, element, setText } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { clamp, now } from "./numbers.js";
import { drawOverview } from "./overview.js";
import { ask } from "./server.js";

const NARROWEST = 20; // seconds across; from there on, the chart zooms
const LIVE_SECONDS = 60; // across, at the least, for a stream that goes on
const SLOWEST_REFRESH = 20; // seconds

export class Timeline {
  answer = null;
  clock = new Clock();
  extent = null; // the `start` and `end` of all that there is
  #zoomed = null; // the `start` and `end` shown, unless that is all
  #frame = byId("timeline");
  #canvas = element("canvas");
  #window = element("div", "window");
  #stream = null;
  #asked = null;
  #whole = null; // the slowest answer, kept for zooming out again
  #answered = null; // the range of the answer
  #drawn = null;
  #shown = null; // the chart's stretch

  /** `go(time)` is told where the user points, `zoom(steps, time)` of the wheel, and `changed()` of an answer. */
  constructor({ go, zoom, changed }) {
    this.changed = changed;
    this.#frame.prepend(this.#canvas, this.#window);
    const point = ({ x }) => this.extent && go(this.#timeAt(x));
    let turned = 0;
    const wheel = (pixels, { x }) => {
      turned -= pixels / 100;
      if (!this.extent || Math.abs(turned) < 1) return;
      zoom(Math.sign(turned), this.#timeAt(x));
      turned = 0;
    };
    watchGestures(this.#frame, { pick: point, drag: point, scroll: (pixels) => this.#pan(pixels), wheel });
    byId("scrub").addEventListener("input", ({ target }) => go(target.valueAsNumber));
    addEventListener("themechange", () => (this.#drawn = null));
  }

  open(stream) {
    Object.assign(this, { answer: null, clock: new Clock(), extent: null });
    [this.#stream, this.#zoomed, this.#asked, this.#whole, this.#shown] = [stream, null, null, null, null];
  }

  get isZoomed() {
    return this.#zoomed !== null;
  }

  get range() {
    const { start, end } = this.extent;
    return this.#zoomed ?? { start: this.#stream.isRecording ? start : Math.min(start, end - LIVE_SECONDS), end };
  }

  /** Halves or doubles the time across, about `time`. Says whether it could. */
  zoom(steps, time) {
    const { start, end } = this.range;
    const whole = this.extent.end - this.extent.start;
    if (steps > 0 ? Math.min(end - start, whole) <= NARROWEST + 1e-6 : !this.#zoomed) return false;
    const factor = Math.max(2 ** -steps, NARROWEST / (end - start));
    const about = time < start || time > end ? (start + end) / 2 : time;
    this.#showRange(time - (about - start) * factor, (end - start) * factor);
    return true;
  }

  /** Marks the chart's stretch, from `left` to `right`, and follows it when it moves out of sight. */
  animate(left, right) {
    this.#refresh();
    this.#frame.ariaBusy = this.#answered !== this.#zoomed;
    if (!this.extent) return;
    this.extent.end = Math.max(this.extent.end, this.#stream.end);
    const middle = (left + right) / 2;
    if (this.#zoomed && middle !== this.#shown && (middle < this.range.start || middle > this.range.end)) {
      const length = this.range.end - this.range.start;
      this.#showRange(middle - length / 2, length);
    }
    const { start, end } = this.range;
    const [from, to] = [left, right].map((time) => clamp((100 * (time - start)) / (end - start), 0, 100).toFixed(1));
    Object.assign(this.#window.style, { left: `${from}%`, width: `${to - from}%` });
    this.#window.hidden = right < start || left > end;
    this.#shown = middle;
    this.#draw();
  }

  #showRange(start, length) {
    const { extent } = this;
    start = clamp(start, extent.start, extent.end - length);
    this.#zoomed = length < extent.end - extent.start - 1e-6 ? { start, end: start + length } : null;
  }

  #pan(pixels) {
    if (!this.#zoomed) return;
    const { start, end } = this.#zoomed;
    this.#showRange(start + ((end - start) * pixels) / this.#frame.clientWidth, end - start);
  }

  #timeAt(x) {
    const { start, end } = this.range;
    return start + (end - start) * clamp(x / this.#frame.clientWidth, 0, 1);
  }

  /** Asks for a new range at once, and for new findings as often as a pixel's worth comes. */
  async #refresh() {
    const [stream, range, last] = [this.#stream, this.#zoomed, this.#asked];
    const { progress } = stream;
    const news = last && progress !== last.progress && now() > last.again;
    if (last?.pending || (last && range === last.range && !news && !(last.failed && now() > last.again))) return;
    const asked = (this.#asked = { range, progress, pending: true });
    const kept = !range && this.#whole?.progress === progress && this.#whole.answer;
    const answer = kept || (await ask("overview", { stream: stream.name, ...range }).catch(() => null));
    if (asked !== this.#asked) return;
    if (!range) this.#whole = { progress, answer };
    const pause = stream.isRecording || !answer ? 0.7 : clamp(answer.step, 1, SLOWEST_REFRESH);
    Object.assign(asked, { pending: false, failed: !answer, again: now() + pause });
    if (!answer) return;
    this.#answered = range;
    Object.assign(this, { answer, clock: new Clock(answer.clock), extent: { start: answer.start, end: answer.end } });
    this.changed();
  }

  #draw() {
    const [stream, range] = [this.#stream, this.range];
    const look = [this.answer, range.start, range.end, stream.events, stream.analysed, innerWidth, devicePixelRatio];
    if (this.#drawn?.every((value, index) => value === look[index])) return;
    this.#drawn = look;
    const events = stream.withLive(this.answer.events);
    drawOverview(this.#canvas, { ...this.answer, events, analysed: stream.analysed }, range, this.clock);
    Object.assign(byId("scrub"), { min: range.start, max: range.end, value: this.#shown });
    const ends = [Math.max(range.start, this.extent.start), range.end];
    setText(byId("timeline-range"), ends.map((time) => this.clock.text(time, { day: true })).join(" to "));
    this.#frame.dataset.seconds = Math.round(range.end - range.start);
  }
}
