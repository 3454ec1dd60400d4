// Keeps which time the viewer's chart shows, and writes that to the page's address.
//
// The chart either *follows* the live trace, or is *held* at a time. If a link, a search or a typed time took
// it there, that time is its *target*, and is marked until the chart is moved.
// Times are seconds since sample 0.

import { addressOf, notify } from "./navigation.js";
import { clamp } from "./numbers.js";

const LEAD_IN = 0.25; // of the chart's width lies before the place that it is at
// Browsers limit how often the address may change, so a move is written only after this much rest.
const ADDRESS_MS = 300;

export class Position {
  held = null; // the time at the right edge, or null while following
  target = null;
  #heldSpan = 0; // the chart's span when `held` was set
  #viewer;
  #addressTimer = null;

  constructor(viewer) {
    this.#viewer = viewer;
  }

  get isFollowing() {
    return this.held === null;
  }

  /** The present time of the stream. One whose source has not opened yet has only its past to show. */
  get live() {
    const { stream, extent } = this.#viewer;
    if (stream.buffer.signal) return stream.playhead.read();
    return extent?.end ?? 0;
  }

  /** The time at the chart's right edge. While following, it waits for the samples to be fetched. */
  get right() {
    return this.held ?? Math.min(this.live, this.#viewer.fetched.reached);
  }

  get left() {
    return this.right - this.#span;
  }

  get middle() {
    return this.left + this.#span / 2;
  }

  /** The time that the chart is at, which is what its address names. */
  get place() {
    return this.target ?? this.left + LEAD_IN * this.#span;
  }

  /** Goes back to following. */
  release() {
    clearTimeout(this.#addressTimer);
    this.held = null;
    this.target = null;
  }

  /** Holds the chart with the time `right` at its right edge, or as near to that as there are samples. */
  hold(right) {
    const { event, fetched } = this.#viewer;
    let { low, high } = this.#limits();
    if ((event || this.isFollowing) && fetched.signal) {
      // The chart may be beyond those limits now, as an event's strip can be, and must not jump.
      const present = this.right;
      low = Math.min(low, present);
      high = Math.max(high, present);
    }
    this.#set(clamp(right, low, high), null);
    this.#addressTimer = setTimeout(() => this.#writeAddress(), ADDRESS_MS);
  }

  /** Holds the chart with the time `middle` in its middle. */
  holdAround(middle) {
    this.hold(middle + this.#span / 2);
  }

  /** Holds the chart at a `target`. An event's strip goes there even if its samples have not come yet. */
  showTarget(target) {
    this.#set(this.#rightFor(target), target);
    this.#writeAddress();
  }

  /** Keeps a held chart at its place, if its span has changed with the layout or the window. */
  fit() {
    if (this.isFollowing || this.#span === this.#heldSpan) return;
    const place = this.target ?? this.held - (1 - LEAD_IN) * this.#heldSpan;
    this.held = this.#rightFor(place);
    this.#heldSpan = this.#span;
  }

  /** The time at the right edge, for the chart to be at `place`. */
  #rightFor(place) {
    const right = place + (1 - LEAD_IN) * this.#span;
    if (this.#viewer.event) return right;
    const { low, high } = this.#limits();
    return clamp(right, low, high);
  }

  get #span() {
    return this.#viewer.chart.span;
  }

  #set(held, target) {
    this.held = held;
    this.#heldSpan = this.#span;
    this.target = target;
    notify("");
    clearTimeout(this.#addressTimer);
  }

  /**
   * The `low` and `high` limits of the time at the right edge. If there is less than the chart's width, a
   * recording lies at its left edge, and a live stream at its right one.
   */
  #limits() {
    const { stream, event, fetched, extent } = this.#viewer;
    let start = fetched.earliest;
    let end = fetched.end;
    if (extent && !event) {
      start = Math.min(extent.start, fetched.segments[0]?.start ?? Infinity);
      end = extent.end;
    }
    const first = start + this.#span;
    if (stream.isRecording) return { low: first, high: Math.max(end, first) };
    return { low: Math.min(first, end), high: end };
  }

  /** An event's strip keeps the address that names the event. */
  #writeAddress() {
    if (!this.#viewer.event) history.replaceState(null, "", addressOf(this.#viewer));
  }
}
