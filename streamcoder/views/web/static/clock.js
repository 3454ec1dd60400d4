// Converts between a stream's time, in seconds since sample 0, and the time that people read.
//
// The server describes the stream's clock as straight lines, since it may drift or jump. Each line is
// [start, unix, slope, offset]: the stream's time from which it holds, the Unix time then, the clock's
// seconds for each of the stream's, and the zone's offset in seconds. The clock's *face* is what it shows in
// its zone, counted like Unix time. A stream without a clock has no lines, and shows the time since sample 0.

import { elapsed } from "./words.js";

const DAY = 86400; // seconds
const UNKNOWN_DATE = Date.UTC(1985, 0, 1) / 1000; // the first day of a recording that has no date
const ROUNDING = 0.5e-3; // seconds added before a time is cut to milliseconds
const NO_LINE = [0, 0, 1, 0];
// The seconds that may lie between two ticks.
const STEPS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, DAY];

// What people may type. Such as "22:15" or "day 2, 22:15:03.5":
const TIME_OF_DAY = /^(?:day\s*(\d+),?\s*)?(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?$/i;
// Such as "2024-03-01" or "2024-03-01T22:15:03+01:00":
const DATE_AND_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]\s*(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+ -]\d\d:\d\d)?)?$/i;
// Such as "90" or "+1:02:03":
const ELAPSED = /^\+?(?:(?:(\d+):)?(\d+):)?(-?\d+(?:\.\d*)?)$/;

export class Clock {
  /** It is `dated` if its date is a true one, and `zoned` if its zone is known. */
  constructor({ lines = [], dated = false, zoned = false } = {}) {
    this.lines = lines;
    this.dated = dated;
    this.zoned = zoned;
    this.known = lines.length > 0;
  }

  /** A time as 22:15:03, perhaps with `decimals` of a second, or with its `day` in front. */
  text(time, { decimals = 0, day = false } = {}) {
    const face = this.#face(time) + ROUNDING;
    let fraction = "";
    if (decimals) fraction = (face - Math.floor(face)).toFixed(4).slice(1, 2 + decimals);
    if (!this.known) return elapsed(face) + fraction;
    const timeOfDay = iso(face).slice(11, 19) + fraction;
    if (day) return `${this.day(time)} ${timeOfDay}`;
    return timeOfDay;
  }

  /** A time's date, or "day 2," if there are no dates. */
  day(time) {
    const face = this.#face(time) + ROUNDING;
    if (this.dated) return iso(face).slice(0, 10);
    return `day ${Math.floor((face - UNKNOWN_DATE) / DAY) + 1},`;
  }

  /** A time in ISO 8601. It ends in Z only if the zone is known. */
  stamp(time) {
    const [start, unix, slope] = this.#lineAt(time);
    const text = iso(unix + (time - start) * slope + ROUNDING);
    if (this.zoned) return text.slice(0, 24);
    return text.slice(0, 23);
  }

  /** Round times from `from` to `to`, as [time, label]. There are about `most` at the most. */
  ticks(from, to, most) {
    const length = to - from;
    const wholeDays = DAY * Math.ceil(length / most / DAY);
    const step = STEPS.find((one) => length / one <= most) ?? wholeDays;
    const first = from + ((step - (this.#face(from) % step)) % step);
    const ticks = [];
    for (let time = first; time < to; time += step) ticks.push([time, this.#tickLabel(time, step)]);
    return ticks;
  }

  /**
   * The times from `start` to `end` that `text` names, the nearest to `near` first. If it names only times
   * outside that range, the nearest of those is given. The list is empty if it names no time at all.
   */
  parse(text, { start, end }, near) {
    const times = this.#timesNamed(text.trim(), near);
    const outside = (time) => Math.max(start - 1 - time, time - end, 0);
    const distance = (time) => Math.abs(time - near);
    times.sort((one, other) => outside(one) - outside(other) || distance(one) - distance(other));
    return times.filter((time, index) => index === 0 || !outside(time));
  }

  #timesNamed(text, near) {
    if (this.known) {
      const date = text.match(DATE_AND_TIME);
      if (date) return this.#timesOfDate(date);
      const timeOfDay = text.match(TIME_OF_DAY);
      if (timeOfDay && timeOfDay[2] < 24) return this.#timesOfDay(timeOfDay, near);
      // A mistyped time of day must not pass for a time since the start.
      if (text.includes(":") && !text.startsWith("+")) return [];
    }
    const sinceStart = text.match(ELAPSED);
    if (!sinceStart) return [];
    const [, hours = 0, minutes = 0, seconds] = sinceStart;
    return [3600 * hours + 60 * minutes + Number(seconds)];
  }

  /** Takes a match of DATE_AND_TIME. */
  #timesOfDate([, date, time = "00:00", zone]) {
    const padded = time.replace(/^\d:/, "0$&");
    const suffix = (zone ?? "Z").replace(" ", "+").toUpperCase(); // an address turns a plus into a space
    const seconds = Date.parse(`${date}T${padded}${suffix}`) / 1000;
    return this.#timesAt(seconds, !zone);
  }

  /** Takes a match of TIME_OF_DAY. Without a day, those around the time `near` are tried. */
  #timesOfDay([, day, hours, minutes, seconds = 0], near) {
    const today = Math.floor(this.#face(near) / DAY);
    let days = [today - 1, today, today + 1];
    if (day) days = [UNKNOWN_DATE / DAY + Number(day) - 1];
    const faces = days.map((one) => one * DAY + 3600 * hours + 60 * minutes + Number(seconds));
    return faces.flatMap((face) => this.#timesAt(face, true));
  }

  /** Each label is that of a slightly later time, so that drift does not show 22:59 for 23:00. */
  #tickLabel(time, step) {
    if (step < 1) return this.text(time + 0.05, { decimals: 1 });
    if (step < 60) return this.text(time + 0.5);
    const toTheMinute = this.text(time + 30).slice(0, -3);
    if (!this.known) return `${toTheMinute}:00`;
    if (toTheMinute === "00:00") return this.day(time + 30).replace(",", "");
    return toTheMinute;
  }

  /**
   * The times at which the clock reached `seconds`: its face if `local`, and else Unix time. There are
   * several if it was set back. If it jumped over that moment, the time of the jump is given.
   */
  #timesAt(seconds, local) {
    if (Number.isNaN(seconds)) return [];
    const times = this.lines.map(([start, unix, slope, offset]) => {
      let sinceStart = seconds - unix;
      if (local) sinceStart -= offset;
      return start + sinceStart / slope;
    });
    const onOwnLine = times.filter((time, index) => this.#lineAt(time) === this.lines[index]);
    if (onOwnLine.length) return onOwnLine;
    const afterJump = this.lines.find(([start], index) => index > 0 && times[index] < start);
    return [afterJump?.[0] ?? times[0]];
  }

  #lineAt(time) {
    return this.lines.findLast(([start]) => start <= time) ?? this.lines[0] ?? NO_LINE;
  }

  #face(time) {
    const [start, unix, slope, offset] = this.#lineAt(time);
    return unix + offset + (time - start) * slope;
  }
}

const iso = (seconds) => new Date(1000 * seconds).toISOString();
