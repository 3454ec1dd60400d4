// A canvas that slides through a frame, as paper runs through a recorder.
//
// Drawing a whole trace on every frame would be slow. So the canvas is a little wider than its frame, and on
// most frames it is only shifted by a CSS transform. When it runs out, or its contents change, the picture is
// moved within the canvas, and only the columns that are new or changed are drawn.
//
// Times are seconds. The canvas's columns are device pixels, and all other lengths are CSS pixels.

import { element } from "./dom.js";
import { clamp } from "./numbers.js";

const SPARE = 240; // pixels by which the canvas is wider than its frame
const OVERLAP = 4; // columns to each side that are drawn but clipped, so that lines join up
export const FONT = `11px ${getComputedStyle(document.body).fontFamily}`;

// Observers tell each paper its size and whether it is in sight, so that no frame has to measure the page.
const papers = new WeakMap(); // by their frame
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) papers.get(target).resize(contentRect.width, contentRect.height);
});
const sights = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) papers.get(target).visible = isIntersecting;
});

let themeChanges = 0;
addEventListener("themechange", () => {
  themeChanges += 1;
});

export class Paper {
  width = 0; // of the frame
  height = 0;
  visible = false;
  #canvas = element("canvas");
  #context = this.#canvas.getContext("2d");
  #look = null; // the size, pace and theme, as text; a change has all drawn again
  #origin = 0; // the canvas's left edge, in device pixels since time 0
  #changedFrom = -Infinity; // the time from which the picture is out of date
  #shift = null; // of the canvas within its frame

  /**
   * `draw` is given a sheet: a `context`, its `width` and `height`, `x(time)`, and the times `from` and `to`
   * to fill. Before that, `rescale(from, to)` is told all that the canvas spans, and says whether the scales
   * changed.
   */
  constructor(frame, { draw, rescale }) {
    this.draw = draw;
    this.rescale = rescale;
    frame.prepend(this.#canvas);
    papers.set(frame, this);
    sizes.observe(frame);
    sights.observe(frame);
  }

  resize(width, height) {
    this.width = width;
    this.height = height;
  }

  /** Has everything from the time `since` on drawn again. */
  refresh(since = -Infinity) {
    this.#changedFrom = Math.min(this.#changedFrom, since);
  }

  /** Puts the time `right` at the frame's right edge, with `pace` pixels to a second. */
  show(right, pace) {
    if (!this.visible || !this.width) return;
    const look = [this.width, this.height, pace, devicePixelRatio, themeChanges].join();
    const isNew = look !== this.#look;
    if (isNew) this.#reset(look);

    // On whole device pixels, lines stay sharp and do not shimmer.
    const left = Math.round((right * pace - this.width) * devicePixelRatio);
    const spare = Math.floor(SPARE * devicePixelRatio);
    const hasRunOut = left > this.#origin + spare;
    const hasChanged = this.#changedFrom < Infinity;
    if (left < this.#origin && !isNew) {
      this.#moveTo(left - spare, pace); // it is going backwards, so the spare part goes on the left
    } else if (hasRunOut || hasChanged) {
      this.#moveTo(left, pace);
    }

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
    const moved = origin - this.#origin;
    const columnsPerSecond = pace * devicePixelRatio;
    const rescaled = this.rescale(origin / columnsPerSecond, (origin + width) / columnsPerSecond);
    if (rescaled) this.refresh();

    // After the move, the old picture is still good from column `-moved` to column `keptTo`.
    const firstChanged = Math.floor(this.#changedFrom * columnsPerSecond - origin);
    const keptTo = clamp(firstChanged, 0, Math.min(width - moved, width));
    this.#origin = origin;
    this.#changedFrom = Infinity;
    if (keptTo <= -moved) {
      this.#paint(0, width, pace);
      return;
    }
    if (keptTo > 0 && moved !== 0) {
      this.#context.globalCompositeOperation = "copy";
      this.#context.drawImage(this.#canvas, -moved, 0);
      this.#context.globalCompositeOperation = "source-over";
    }
    if (moved < 0) this.#paint(0, -moved, pace);
    if (keptTo < width) this.#paint(keptTo, width, pace);
  }

  /** Clears the columns from `first` to `last`, and has them drawn. */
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
    const timeAt = (column) => (left + column / devicePixelRatio) / pace;
    this.draw({
      context,
      width: this.width + SPARE,
      height: this.height,
      from: timeAt(first - OVERLAP),
      to: timeAt(last + OVERLAP),
      x: (time) => time * pace - left,
    });
    context.restore();
  }
}
