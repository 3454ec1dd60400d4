// A canvas that slides through a frame. It is drawn when there is news, and between times only moved.

import { element } from "./dom.js";

const AHEAD = 240; // pixels drawn beyond the frame's right edge

const papers = new WeakMap();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) papers.get(target).resize(contentRect);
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
  #drawn = null;
  #shift = null;

  /** `draw` is given a sheet: a context, its size, the times `from` and `to`, and `x(time)`. */
  constructor(frame, draw) {
    this.draw = draw;
    frame.prepend(this.#canvas);
    papers.set(frame, this);
    sizes.observe(frame);
    sights.observe(frame);
  }

  resize({ width, height }) {
    Object.assign(this, { width, height });
    this.refresh();
  }

  refresh() {
    this.#drawn = null;
  }

  /** Puts the time `right` at the frame's right edge, with `pace` pixels to a second. */
  show(right, pace) {
    if (!this.visible || !this.width) return;
    // On whole device pixels, lines stay sharp and do not shimmer.
    const left = Math.round((right * pace - this.width) * devicePixelRatio) / devicePixelRatio;
    const look = `${pace} ${devicePixelRatio} ${themes}`;
    if (this.#drawn?.look !== look || left < this.#drawn.left || left > this.#drawn.left + AHEAD) {
      this.#drawn = { left, look };
      this.#redraw(left, pace);
    }
    const shift = this.#drawn.left - left;
    if (shift !== this.#shift) this.#canvas.style.transform = `translateX(${shift}px)`;
    this.#shift = shift;
  }

  #redraw(left, pace) {
    const canvas = this.#canvas;
    const [width, height] = [this.width + AHEAD, this.height];
    canvas.width = Math.ceil(width * devicePixelRatio);
    canvas.height = Math.ceil(height * devicePixelRatio);
    canvas.style.width = `${canvas.width / devicePixelRatio}px`;
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `11px ${getComputedStyle(document.body).fontFamily}`;
    const x = (time) => time * pace - left;
    this.draw({ context, width, height, from: left / pace, to: (left + width) / pace, x });
  }
}
