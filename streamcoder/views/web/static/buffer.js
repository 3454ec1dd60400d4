// The part of a stream's samples and beats that the browser holds.
//
// Samples come in segments. Each has a `start` and an `end`, and in `leads` an array of samples for each row,
// with NaN where one is missing. Its `gap` is null, or else says why it has no samples.
// All times are seconds since sample 0.

import { floats } from "./server.js";

const BEAT_MARGIN = 60; // seconds for which beats are kept on either side of the samples

export class SampleBuffer {
  signal = null;
  start = 0; // the server holds from `start` to `end`
  end = 0;
  segments = []; // in order of time
  beats = new Map(); // from a beat's time to its label
  #changedFrom = Infinity;

  /** Takes in an answer of the server. Segments and beats that are held already are passed over. */
  add({ signal, start, end, segments, beats, labels }) {
    this.signal = signal;
    this.start = start;
    this.end = end;
    const newSegments = segments.filter((segment) => !this.#holds(segment));
    for (const segment of newSegments) {
      this.segments.push(unpacked(segment));
      this.#changedFrom = Math.min(this.#changedFrom, segment.start);
    }
    this.segments.sort((one, other) => one.start - other.start);
    for (const [index, [time]] of beats.entries()) {
      if (this.beats.has(time)) continue;
      this.beats.set(time, labels[index]);
      this.#changedFrom = Math.min(this.#changedFrom, time);
    }
  }

  /** The earliest time at which something was added since the last call, or Infinity. */
  takeChange() {
    const time = this.#changedFrom;
    this.#changedFrom = Infinity;
    return time;
  }

  /** The segments that reach into the time from `from` to `to`. */
  between(from, to) {
    return this.segments.filter((segment) => segment.end > from && segment.start < to);
  }

  /** The recording's own annotations that reach into the time from `from` to `to`. */
  annotations(from, to) {
    const all = this.segments.flatMap((segment) => segment.annotations ?? []);
    return all.filter(({ start, end }) => end >= from && start < to);
  }

  /** Drops what lies outside the time from `from` to `to`. */
  keep(from, to) {
    this.segments = this.between(from, to);
    const earliest = Math.max(from - BEAT_MARGIN, this.segments[0]?.start ?? from);
    const latest = to + BEAT_MARGIN;
    for (const time of this.beats.keys()) {
      if (time < earliest || time > latest) this.beats.delete(time);
    }
  }

  /** The first stretch from `from` to `to` that the server holds and the browser lacks, or null. */
  lacking(from, to) {
    let start = Math.max(from, this.start);
    const end = Math.min(to, this.end);
    for (const segment of this.between(start, end)) {
      if (segment.start > start) return { start, end: segment.start };
      start = Math.max(start, segment.end);
    }
    if (start < end) return { start, end };
    return null;
  }

  /** The gaps that reach into the time from `from` to `to`. Neighbours with the same cause are joined. */
  gaps(from, to) {
    const gaps = [];
    for (const { start, end, gap: cause } of this.segments) {
      if (cause === null) continue;
      const last = gaps.at(-1);
      const continuesLast = last?.end >= start && last.cause === cause;
      if (continuesLast) last.end = Math.max(last.end, end);
      else gaps.push({ start, end, cause });
    }
    return gaps.filter((gap) => gap.end > from && gap.start < to);
  }

  /** One row's samples in the segments from `from` to `to`, without the missing ones. */
  values(row, from, to) {
    const values = [];
    for (const segment of this.between(from, to)) {
      for (const value of segment.leads[row] ?? []) {
        if (!Number.isNaN(value)) values.push(value);
      }
    }
    return values;
  }

  #holds({ start, end }) {
    return this.segments.some((held) => held.start <= start && held.end >= end);
  }
}

/** A segment with its samples as arrays. If it has `original` samples too, it gets their `error`. */
function unpacked(segment) {
  const leads = segment.leads.map(floats);
  const original = (segment.original ?? []).map(floats);
  const error = original.map((values, row) => values.map((value, index) => leads[row][index] - value));
  return { ...segment, leads, original, error };
}
