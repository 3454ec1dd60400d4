// A canvas that slides through a frame. Only what is new gets drawn, and between times it is just moved.

import { element } from "./dom.js";
import { clamp } from "./numbers.js";

const SPARE = 240; // pixels by which the canvas is wider than its frame
export const FONT = `11px ${getComputedStyle(document.body).fontFamily}`;

const papers = new WeakMap();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    Object.assign(papers.get(target), { width: contentRect.width, height: contentRect.height });
  }
});
const sights = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) papers.get(target).visible = isIntersecting;
});
let themes = 0;
addEventListener("themechange", () => themes++);

export class Paper {
  width = 0;
  height = 0;
  visible = false;
  #canvas = element("canvas");
  #context = this.#canvas.getContext("2d");
  #look = null;
  #origin = 0; // the canvas's left edge, in device pixels since time 0
  #changedFrom = -Infinity;
  #shift = null;

  /**
   * `draw` is given a sheet: a context, its size, `x(time)`, and the times `from` and `to` to fill.
   * Before that, `rescale(from, to)` is told all that the canvas spans, and says whether the scales changed.
   */
  constructor(frame, { draw, rescale }) {
    Object.assign(this, { draw, rescale });
    frame.prepend(this.#canvas);
    papers.set(frame, this);
    sizes.observe(frame);
    sights.observe(frame);
  }

  /** Has everything from the time `since` on drawn again. */
  refresh(since = -Infinity) {
    this.#changedFrom = Math.min(this.#changedFrom, since);
  }

  /** Puts the time `right` at the frame's right edge, with `pace` pixels to a second. */
  show(right, pace) {
    if (!this.visible || !this.width) return;
    const look = [this.width, this.height, pace, devicePixelRatio, themes].join();
    if (look !== this.#look) this.#reset(look);
    // On whole device pixels, lines stay sharp and do not shimmer.
    const left = Math.round((right * pace - this.width) * devicePixelRatio);
    const spare = Math.floor(SPARE * devicePixelRatio);
    if (left < this.#origin) this.#moveTo(left - spare, pace);
    else if (left > this.#origin + spare || this.#changedFrom < Infinity) this.#moveTo(left, pace);
    const shift = (this.#origin - left) / devicePixelRatio;
    if (shift !== this.#shift) this.#canvas.style.transform = `translateX(${shift}px)`;
    this.#shift = shift;
  }

  #reset(look) {
    this.#look = look;
    this.#canvas.width = Math.ceil((this.width + SPARE) * devicePixelRatio);
    this.#canvas.height = Math.ceil(this.height * devicePixelRatio);
    this.#canvas.style.width = `${this.#canvas.width / devicePixelRatio}px`;
    this.refresh();
  }

  /** Moves the picture so that the canvas begins at `origin`, and draws the columns that this leaves open. */
  #moveTo(origin, pace) {
    const { width } = this.#canvas;
    const [moved, perSecond] = [origin - this.#origin, pace * devicePixelRatio];
    if (this.rescale(origin / perSecond, (origin + width) / perSecond)) this.refresh();
    const kept = clamp(Math.floor(this.#changedFrom * perSecond - origin), 0, Math.min(width - moved, width));
    this.#origin = origin;
    this.#changedFrom = Infinity;
    if (kept <= -moved) return this.#paint(0, width, pace);
    if (kept > 0 && moved) {
      this.#context.globalCompositeOperation = "copy";
      this.#context.drawImage(this.#canvas, -moved, 0);
      this.#context.globalCompositeOperation = "source-over";
    }
    if (moved < 0) this.#paint(0, -moved, pace);
    if (kept < width) this.#paint(kept, width, pace);
  }

  #paint(first, last, pace) {
    const context = this.#context;
    const area = new Path2D();
    area.rect(first, 0, last - first, this.#canvas.height);
    context.save();
    context.clip(area);
    context.clearRect(first, 0, last - first, this.#canvas.height);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = FONT;
    const left = this.#origin / devicePixelRatio;
    const [from, to] = [first - 4, last + 4].map((column) => (left + column / devicePixelRatio) / pace);
    const x = (time) => time * pace - left;
    this.draw({ context, width: this.width + SPARE, height: this.height, from, to, x });
    context.restore();
  }
}
