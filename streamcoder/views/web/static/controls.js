// Turns the viewer's buttons, menus, gestures and keys into what they do.

import { byId } from "./dom.js";
import { watchGestures } from "./gestures.js";
import { goToNext, goToText, remembering } from "./navigation.js";

export class Controls {
  #viewer;

  constructor(viewer) {
    this.#viewer = viewer;
  }

  /** Attaches all the listeners. It is called once. */
  listen() {
    const viewer = this.#viewer;
    const on = (id, type, listener) => byId(id).addEventListener(type, listener);
    on("pause", "click", () => viewer.togglePause());
    on("measure", "click", () => this.#toggleCalipers());
    on("lead-group", "change", ({ target }) => viewer.load(Number(target.value)));
    on("layout", "change", () => viewer.load(viewer.fetched.query.lead));
    on("annotated", "change", () => viewer.refresh());
    on("speed", "change", () => viewer.applyScales());
    on("gain", "change", () => viewer.applyScales());
    on("zoom-in", "click", () => viewer.zoom(1));
    on("zoom-out", "click", () => viewer.zoom(-1));
    on("previous", "click", () => this.#goToPrevious());
    on("next", "click", () => this.#goToNext());
    on("go-to", "keydown", ({ key, target }) => {
      if (key === "Enter") this.#goToTyped(target.value);
    });
    watchGestures(byId("chart"), {
      scroll: (pixels) => this.#scroll(pixels),
      pick: (point) => this.#pick(point),
      drag: (point, press) => this.#drag(point, press),
    });
    addEventListener("keydown", (event) => this.#onKey(event));
  }

  #goToTyped(text) {
    const viewer = this.#viewer;
    if (!viewer.extent) return;
    remembering(viewer, () => {
      const found = goToText(viewer, text, false);
      if (found) byId("chart").focus({ preventScroll: true });
    });
  }

  /** Without a target, the events in sight count as still to come. */
  #goToNext() {
    const { position } = this.#viewer;
    goToNext(this.#viewer, "after", position.target ?? position.left - 0.1);
  }

  /** While the chart follows the live trace, the events in sight count as past. */
  #goToPrevious() {
    const { position } = this.#viewer;
    if (position.isFollowing) goToNext(this.#viewer, "before", position.right);
    else goToNext(this.#viewer, "before", position.target ?? position.left);
  }

  #toggleCalipers() {
    byId("measure").ariaPressed = !isMeasuring();
    this.#viewer.calipers.clear();
  }

  /** Moves the chart by `seconds`, towards later times if they are positive. */
  #move(seconds) {
    const { position } = this.#viewer;
    position.hold(position.right + seconds);
  }

  #scroll(pixels) {
    this.#move(pixels / this.#viewer.chart.pace);
  }

  #pick(point) {
    const { chart, position } = this.#viewer;
    const time = position.left + point.x / chart.pace;
    this.#viewer.select(time, chart.rowAt(point)?.index ?? null);
  }

  /** A drag moves the chart, unless it is for the calipers. */
  #drag(point, { from, last, shiftKey }) {
    const { position, calipers } = this.#viewer;
    if (shiftKey || isMeasuring()) {
      position.hold(position.right);
      calipers.drag(from, point, position.left, last === from);
    } else {
      this.#scroll(last.x - point.x);
    }
  }

  #onKey(event) {
    if (!this.#viewer.stream || isMeantElsewhere(event)) return;
    let { key } = event;
    if (isCharacter(key)) key = key.toLowerCase();
    const action = this.#keyActions(event.shiftKey)[key];
    if (!action) return;
    event.preventDefault();
    action();
  }

  /** What each key does now. With `shift`, the arrows move by the chart's whole width. */
  #keyActions(shift) {
    const viewer = this.#viewer;
    const { chart, selection } = viewer;
    let step = Math.min(1, chart.span / 5); // seconds
    if (shift) step = chart.span;
    const actions = {
      " ": () => viewer.togglePause(),
      ArrowLeft: () => this.#move(-step),
      ArrowRight: () => this.#move(step),
      Home: () => viewer.centreOn(-Infinity),
      End: () => viewer.follow(),
      Enter: () => this.#selectMiddle(),
      Escape: () => this.#escape(),
      "+": () => viewer.zoom(1),
      "=": () => viewer.zoom(1),
      "-": () => viewer.zoom(-1),
      n: () => this.#goToNext(),
      p: () => this.#goToPrevious(),
      c: () => this.#toggleCalipers(),
      g: () => byId("go-to").select(),
    };
    // Without a selection, these two are left to scroll the page.
    if (selection) {
      actions.ArrowUp = () => viewer.select(selection.start, selection.lead - 1);
      actions.ArrowDown = () => viewer.select(selection.start, selection.lead + 1);
    }
    return actions;
  }

  #selectMiddle() {
    const { chart, position, fetched, selection } = this.#viewer;
    const time = Math.max(position.right - chart.span / 2, fetched.earliest);
    this.#viewer.select(time, selection?.lead ?? chart.rows[0]?.index);
  }

  /** Closes one thing: the calipers, or else the atoms, or else a live stream. */
  #escape() {
    const { calipers, atoms, selection, stream } = this.#viewer;
    if (calipers.isSet) calipers.clear();
    else if (selection) atoms.close();
    else if (!stream.isRecording || stream.isEarlier) location.assign("#");
  }
}

const isMeasuring = () => byId("measure").ariaPressed === "true";

const isCharacter = (key) => key.length === 1 && key !== " ";

/** Whether a key is the browser's, or that of the control which has the focus. */
function isMeantElsewhere({ key, target, altKey, ctrlKey, metaKey }) {
  if (altKey || ctrlKey || metaKey) return true;
  if (key === "Escape") return Boolean(target.closest("#admission"));
  if (isCharacter(key)) return Boolean(target.closest("[type=text]"));
  // A menu is left with up and down, so that a choice in it does not end the scrolling.
  if (["ArrowLeft", "ArrowRight"].includes(key) && target.closest(".controls select")) return false;
  const activates = [" ", "Enter"].includes(key) && target.closest("a, button");
  return Boolean(activates || target.closest("select, input, #atom-list"));
}
