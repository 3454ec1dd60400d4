// All leads on ECG paper.

import { byId, element, setChildren, setText } from "./dom.js";
import { clamp } from "./numbers.js";
import { Paper } from "./paper.js";
import { caption, CAPTION_SPACING, drawBeats, drawGaps, drawTrace, place } from "./renderer.js";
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
  paper = new Paper(this.#frame, {
    draw: (sheet) => this.#draw(sheet),
    rescale: (from, to) => this.rows.map((row) => this.#rescale(row, from, to)).includes(true),
  });

  get pace() {
    return this.speed * MM;
  }

  /** Seconds across. */
  get span() {
    return this.paper.width / this.pace;
  }

  /** Takes in what is new on `fetched`, among the `events`, or in the gain. */
  load(fetched, events = this.events) {
    const contents = JSON.stringify([this.gain, events.map(({ id, end }) => [id, end])]);
    const same = fetched === this.fetched && contents === this.contents;
    this.paper.refresh(same ? fetched.takeChange() - CAPTION_SPACING / this.pace : -Infinity);
    Object.assign(this, { fetched, events, contents });
    byId("lead-names").hidden = !fetched.signal;
    if (fetched.signal) this.#layOut(fetched);
  }

  #layOut(fetched) {
    const first = fetched.query.lead;
    const leads = fetched.signal.leads.slice(first, first + LEADS_AT_ONCE);
    const squares = clamp(Math.floor((innerHeight - REST_OF_PAGE) / leads.length / (5 * MM)), 3, 12);
    const height = 5 * MM * Math.max(squares, 0.3 * this.gain);
    const layout = JSON.stringify([first, leads, height]);
    if (layout === this.layout) return;
    this.layout = layout;
    this.rows = leads.map((lead, number) => {
      const [top, label] = [HEAD + number * height, element("span", "lead", lead.name)];
      label.style.top = `${top}px`;
      return { lead, number, index: first + number, top, bottom: top + height, label, scale: new Scale() };
    });
    this.#frame.style.height = `${HEAD + leads.length * height + FOOT}px`;
    setChildren(byId("lead-names"), this.rows.map((row) => row.label));
  }

  leadAt(y) {
    return (this.rows.find((row) => y < row.bottom) ?? this.rows.at(-1))?.index;
  }

  #draw(sheet) {
    this.#drawGrid(sheet);
    if (!this.fetched?.signal) return;
    for (const event of this.events) if (event.kind !== "gap") this.#drawEvent(sheet, event);
    const selected = this.#rowOf(this.selection?.lead);
    if (selected) this.#shade(sheet, this.selection, selected, "accent");
    drawGaps(sheet, this.fetched);
    for (const row of this.rows) drawTrace(sheet, this.fetched, row.number, row.scale.within(row), row);
    drawBeats(sheet, this.fetched.beats, 10);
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
    for (let second = Math.max(0, every * Math.floor(from / every - 1)); second < to; second += every) {
      context.fillRect(snap(x(second)), height - 14, hair, 14);
      context.fillText(clock(second), x(second) + 4, height - 5);
    }
  }

  #drawEvent(sheet, event) {
    const stretch = { start: event.start, end: event.end ?? Math.min(this.fetched.end, this.fetched.reached) };
    const row = event.index === null ? { top: 0, bottom: sheet.height } : this.#rowOf(event.index);
    if (!row || stretch.end < sheet.from || stretch.start > sheet.to) return;
    const { label, tone } = kindOf(event);
    this.#shade(sheet, stretch, row, tone);
    caption(sheet, stretch, label, row.top + 32, tone);
  }

  #rescale(row, from, to) {
    const { lead, scale, label } = row;
    const values = this.fetched.values(row.number, from, to);
    const millimetres = (row.bottom - row.top) / MM;
    if (lead.unit === "mV") return scale.centreOn(values, millimetres / this.gain);
    const changed = scale.fit(values, leastRange(lead));
    setText(label, `${lead.name} · autoscaled, ${digits(scale.range / millimetres)} ${lead.unit}/mm`);
    return changed;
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
