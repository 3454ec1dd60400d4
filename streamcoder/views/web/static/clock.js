// Between seconds since sample 0 and the time that people read: the clock's, or else those seconds.

import { elapsed } from "./words.js";

const DAY = 86400;
const UNKNOWN_DATE = Date.UTC(1985, 0, 1) / 1000;
const STEPS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, DAY];
const TIME_OF_DAY = /^(?:day\s*(\d+),?\s*)?(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?$/i;
const DATE_AND_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]\s*(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+ -]\d\d:\d\d)?)?$/i;
const ELAPSED = /^\+?(?:(?:(\d+):)?(\d+):)?(-?\d+(?:\.\d*)?)$/;

export class Clock {
  /** Each line has the time from which it holds, the Unix time then, its slope, and the zone's offset. */
  constructor({ lines = [], dated = false, zoned = false } = {}) {
    Object.assign(this, { lines, dated, zoned, known: lines.length > 0 });
  }

  /** As 22:15:03, with `decimals` of a second, or `day` in front. */
  text(time, { decimals = 0, day = false } = {}) {
    const face = this.#face(time) + 0.5e-3;
    const fraction = decimals ? (face - Math.floor(face)).toFixed(4).slice(1, 2 + decimals) : "";
    if (!this.known) return elapsed(face) + fraction;
    return `${day ? `${this.day(time)} ` : ""}${iso(face).slice(11, 19)}${fraction}`;
  }

  day(time) {
    const face = this.#face(time) + 0.5e-3;
    return this.dated ? iso(face).slice(0, 10) : `day ${Math.floor((face - UNKNOWN_DATE) / DAY) + 1},`;
  }

  /** In ISO 8601. */
  stamp(time) {
    const [start, unix, slope] = this.#lineAt(time);
    return iso(unix + (time - start) * slope + 0.5e-3).slice(0, this.zoned ? 24 : 23);
  }

  /** Round times from `from` to `to`, about `most` at the most, each with its label. */
  ticks(from, to, most) {
    const step = STEPS.find((step) => (to - from) / step <= most) ?? DAY * Math.ceil((to - from) / most / DAY);
    const ticks = [];
    for (let time = from + ((step - (this.#face(from) % step)) % step); time < to; time += step) {
      ticks.push([time, this.#tickLabel(time, step)]);
    }
    return ticks;
  }

  /** The times from `start` to `end` that `text` names, the nearest to `near` first; or else any that it does. */
  parse(text, { start, end }, near) {
    const [date, day] = [DATE_AND_TIME, TIME_OF_DAY].map((form) => this.known && text.trim().match(form));
    let times = [];
    if (date) {
      const zone = date[3]?.replace(" ", "+").toUpperCase();
      times = this.#timesAt(
        Date.parse(`${date[1]}T${(date[2] ?? "00:00").replace(/^\d:/, "0$&")}${zone ?? "Z"}`) / 1000,
        !zone,
      );
    } else if (day && day[2] < 24) {
      const today = Math.floor(this.#face(near) / DAY);
      const days = day[1] ? [UNKNOWN_DATE / DAY + Number(day[1]) - 1] : [today - 1, today, today + 1];
      times = days.flatMap((one) => this.#timesAt(one * DAY + 3600 * day[2] + 60 * day[3] + Number(day[4] ?? 0), true));
    } else if (!(this.known && text.includes(":") && !text.trim().startsWith("+"))) {
      const [whole, hours = 0, minutes = 0, seconds] = text.trim().match(ELAPSED) ?? [];
      times = whole ? [3600 * hours + 60 * minutes + Number(seconds)] : [];
    }
    const outside = (time) => Math.max(start - 1 - time, time - end, 0);
    times.sort((one, other) => outside(one) - outside(other) || Math.abs(one - near) - Math.abs(other - near));
    return times.filter((time, index) => !index || !outside(time));
  }

  #tickLabel(time, step) {
    if (step < 1) return this.text(time + 0.05, { decimals: 1 });
    if (step < 60) return this.text(time + 0.5);
    const text = this.text(time + 30).slice(0, -3); // a little later, lest drift show 22:59 for 23:00
    if (!this.known) return `${text}:00`;
    return text === "00:00" ? this.day(time + 30).replace(",", "") : text;
  }

  /** When the clock showed `seconds`, in its zone if `local`. If it jumped over that, it is the jump. */
  #timesAt(seconds, local) {
    if (Number.isNaN(seconds)) return [];
    const times = this.lines.map(([start, unix, slope, offset]) => start + (seconds - unix - local * offset) / slope);
    const onLine = times.filter((time, index) => this.#lineAt(time) === this.lines[index]);
    return onLine.length
      ? onLine
      : [this.lines.find(([start], index) => index && times[index] < start)?.[0] ?? times[0]];
  }

  #lineAt(time) {
    return this.lines.findLast(([start]) => start <= time) ?? this.lines[0] ?? [0, 0, 1, 0];
  }

  /** What the clock shows, as if that were Unix time. */
  #face(time) {
    const [start, unix, slope, offset] = this.#lineAt(time);
    return unix + offset + (time - start) * slope;
  }
}

const iso = (seconds) => new Date(1000 * seconds).toISOString();
