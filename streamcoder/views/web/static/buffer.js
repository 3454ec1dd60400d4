// The part of a stream's samples that the browser holds. Times are seconds since the first sample.

import { floats } from "./server.js";

export class SampleBuffer {
  signal = null;
  start = 0; // the server holds from `start` to `end`
  end = 0;
  segments = [];
  beats = new Map(); // from time to its label
  #changedFrom = Infinity;

  add({ signal, start, end, segments, beats, labels }) {
    Object.assign(this, { signal, start, end });
    const isHeld = ({ start, end }) => this.segments.some((held) => held.start <= start && held.end >= end);
    for (const segment of segments.filter((segment) => !isHeld(segment))) {
      const [leads, original] = [segment.leads, segment.original ?? []].map((series) => series.map(floats));
      const error = original.map((values, row) => values.map((value, index) => leads[row][index] - value));
      this.segments.push({ ...segment, leads, original, error });
      this.#changedFrom = Math.min(this.#changedFrom, segment.start);
    }
    this.segments.sort((one, other) => one.start - other.start);
    for (const [index, [time]] of beats.entries()) {
      if (this.beats.has(time)) continue;
      this.beats.set(time, labels[index]);
      this.#changedFrom = Math.min(this.#changedFrom, time);
    }
  }

  /** The earliest time at which something was added since the last call. */
  takeChange() {
    const time = this.#changedFrom;
    this.#changedFrom = Infinity;
    return time;
  }

  between(from, to) {
    return this.segments.filter((segment) => segment.end > from && segment.start < to);
  }

  annotations(from, to) {
    const all = this.segments.flatMap((segment) => segment.annotations ?? []);
    return all.filter(({ start, end }) => end >= from && start < to);
  }

  keep(from, to) {
    this.segments = this.between(from, to);
    const earliest = Math.max(from - 60, this.segments[0]?.start ?? from);
    for (const time of this.beats.keys()) if (time < earliest || time > to + 60) this.beats.delete(time);
  }

  /** The first stretch from `from` to `to` that the server holds and the browser lacks, if any. */
  lacking(from, to) {
    let [start, end] = [Math.max(from, this.start), Math.min(to, this.end)];
    for (const segment of this.between(start, end)) {
      if (segment.start > start) return { start, end: segment.start };
      start = Math.max(start, segment.end);
    }
    return start < end ? { start, end } : null;
  }

  /** The gaps, with neighbours of one cause joined. */
  gaps(from, to) {
    const gaps = [];
    for (const { start, end, gap: cause } of this.segments) {
      const last = gaps.at(-1);
      if (last?.end >= start && last.cause === cause) last.end = Math.max(last.end, end);
      else if (cause !== null) gaps.push({ start, end, cause });
    }
    return gaps.filter((gap) => gap.end > from && gap.start < to);
  }

  /** One row's samples in the segments from `from` to `to`, without the missing ones. */
  values(row, from, to) {
    const values = [];
    for (const segment of this.between(from, to)) {
      for (const value of segment.leads[row] ?? []) if (!Number.isNaN(value)) values.push(value);
    }
    return values;
  }
}
