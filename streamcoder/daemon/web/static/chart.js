// All leads on ECG paper.

import { byId, element, setChildren, setText } from "./dom.js";
import { clamp } from "./numbers.js";
import { Paper } from "./paper.js";
import { caption, drawBeats, drawGaps, drawTrace, place } from "./pen.js";
import { leastRange, Scale } from "./scale.js";
import { colour } from "./theme.js";
import { clock, digits, kindOf } from "./words.js";

export const LEADS_AT_ONCE = 16;
const MM = 4; // pixels: a whole number keeps the grid even
const HEAD = 10 * MM; // room for events and beats
const FOOT = 5 * MM; // room for times
const REST_OF_PAGE = 360; // pixels of the window's height that the rows leave

export class Chart {
  speed = 25; // mm a second
  gain = 10; // mm a millivolt
  events = [];
  selection = null;
  rows = [];
  #frame = byId("chart");
  paper = new Paper(this.#frame, (sheet) => this.#draw(sheet));

  get pace() {
    return this.speed * MM;
  }

  /** Seconds across. */
  get span() {
    return this.paper.width / this.pace;
  }

  /** Lays out a row for each lead of `reel`. Rows stay as they are while it is still empty. */
  load(reel) {
    this.reel = reel;
    this.paper.refresh();
    if (!reel.signal) return;
    const first = reel.query.lead;
    const leads = reel.signal.leads.slice(first, first + LEADS_AT_ONCE);
    const squares = clamp(Math.floor((innerHeight - REST_OF_PAGE) / leads.length / (5 * MM)), 3, 12);
    const height = 5 * MM * Math.max(squares, 0.3 * this.gain);
    const layout = JSON.stringify([first, leads, height]);
    if (layout === this.layout) return;
    this.layout = layout;
    this.rows = leads.map((lead, row) => {
      const [top, label] = [HEAD + row * height, element("span", "lead", lead.name)];
      label.style.top = `${top}px`;
      return { lead, index: first + row, top, bottom: top + height, label, scale: new Scale() };
    });
    this.#frame.style.height = `${HEAD + leads.length * height + FOOT}px`;
    setChildren(byId("lead-names"), this.rows.map((row) => row.label));
  }

  leadAt(y) {
    return (this.rows.find((row) => y < row.bottom) ?? this.rows.at(-1))?.index;
  }

  #draw(sheet) {
    this.#drawGrid(sheet);
    if (!this.reel?.signal) return;
    for (const event of this.events) if (event.kind !== "gap") this.#drawEvent(sheet, event);
    const selected = this.#rowOf(this.selection?.lead);
    if (selected) this.#shade(sheet, this.selection, selected, "accent");
    drawGaps(sheet, this.reel);
    this.rows.forEach((row, number) => this.#drawLead(sheet, row, number));
    drawBeats(sheet, this.reel.beats, 10);
  }

  #drawGrid({ context, width, height, from, to, x }) {
    const hair = Math.round(devicePixelRatio / 1.5) / devicePixelRatio;
    const snap = (pixels) => Math.round(pixels * devicePixelRatio) / devicePixelRatio;
    for (const [step, ink] of [[MM, "grid-fine"], [5 * MM, "grid"]]) {
      context.fillStyle = colour(ink);
      for (let left = x(0) % step; left < width; left += step) context.fillRect(snap(left), 0, hair, height);
      for (let top = step; top < height; top += step) context.fillRect(0, snap(top), width, hair);
    }
    context.fillStyle = colour("muted");
    const every = this.speed < 25 ? 2 : 1;
    for (let second = Math.max(0, every * Math.floor(from / every)); second < to; second += every) {
      context.fillRect(snap(x(second)), height - 14, hair, 14);
      context.fillText(clock(second), x(second) + 4, height - 5);
    }
  }

  #drawEvent(sheet, event) {
    const stretch = { start: event.start, end: event.end ?? this.reel.end };
    const row = event.index === null ? { top: 0, bottom: sheet.height } : this.#rowOf(event.index);
    if (!row || stretch.end < sheet.from || stretch.start > sheet.to) return;
    const { label, tone } = kindOf(event);
    this.#shade(sheet, stretch, row, tone);
    caption(sheet, stretch, label, row.top + 32, tone);
  }

  #drawLead(sheet, row, number) {
    const { lead, scale, label } = row;
    const values = this.reel.values(number, sheet.from, sheet.to);
    const millimetres = (row.bottom - row.top) / MM;
    if (lead.unit === "mV") {
      scale.centreOn(values, millimetres / this.gain);
    } else {
      scale.fit(values, leastRange(lead));
      setText(label, `${lead.name} · autoscaled, ${digits(scale.range / millimetres)} ${lead.unit}/mm`);
    }
    drawTrace(sheet, this.reel, number, scale.within(row), row);
  }

  #shade(sheet, stretch, { top, bottom }, ink) {
    const { context } = sheet;
    const [left, width] = place(sheet, stretch);
    context.fillStyle = colour(ink);
    context.fillRect(left, top, width, 2);
    context.globalAlpha = 0.09;
    context.fillRect(left, top, width, bottom - top);
    context.globalAlpha = 1;
  }

  #rowOf(lead) {
    return this.rows.find((row) => row.index === lead);
  }
}
