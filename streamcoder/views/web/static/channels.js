// Draws a recording's other channels below the ECG, on the same time axis. Each is scaled to fit its row.
// Times are seconds since sample 0.

import { byId, element, pathThrough, setChildren, setText, sketch, svg } from "./dom.js";
import { extent, now } from "./numbers.js";
import { ask, floats } from "./server.js";
import { digits } from "./words.js";

const OPEN_UP_TO = 6; // channels; more are folded away until the user asks for them
const RETRY = 0.7; // seconds, after a failure or while the file is still being read
const SLOW = 5; // Hz, below which each value holds until the next
const MARGIN = 8; // percent of a row, above and below its trace

export class ChannelsPanel {
  #panel = byId("channels");
  #names = [];
  #rows = [];
  #answer = null; // the `channels` from `start` to `end`, which may be `partial`
  #askAgainAt = 0;
  #drawn = "";

  /** Keeps up with the chart, which shows `stream` from `left` to `right`. */
  show(stream, left, right) {
    const names = stream.recording?.channels ?? [];
    if (names.length !== this.#names.length) this.#list(names);
    if (!names.length || !this.#panel.open) return;

    const answer = this.#answer;
    const isCovered = answer !== null && !answer.partial && answer.start <= left && right <= answer.end;
    this.#panel.ariaBusy = !isCovered;
    if (!isCovered) this.#fetch(stream, left, right);
    const look = JSON.stringify([left, right, answer?.received]);
    if (!answer || look === this.#drawn) return;
    this.#drawn = look;
    this.#rows.forEach((row, index) => row.draw(answer.channels[index], left, right));
  }

  #list(names) {
    this.#names = names;
    this.#rows = names.map((name) => new ChannelRow(name));
    this.#answer = null;
    this.#panel.hidden = !names.length;
    this.#panel.open = names.length <= OPEN_UP_TO;
    setText(byId("channels-title"), `Other channels: ${names.join(", ")}`);
    setChildren(byId("channel-rows"), this.#rows.map(({ node }) => node));
  }

  /** With half a screen to either side, so that scrolling seldom has to wait. */
  async #fetch(stream, left, right) {
    if (now() < this.#askAgainAt) return;
    this.#askAgainAt = Infinity;
    const margin = (right - left) / 2;
    const range = { start: left - margin, end: right + margin };
    const answer = await ask("channels", { ...stream.query, ...range }).catch(() => null);
    this.#askAgainAt = answer && !answer.partial ? 0 : now() + RETRY;
    if (!answer) return;
    const channels = answer.channels.map((channel) => ({ ...channel, values: floats(channel.values) }));
    this.#answer = { ...answer, ...range, channels, received: now() };
  }
}

class ChannelRow {
  #scale = element("span", "note");
  #trace = svg("path");

  constructor(name) {
    const label = element("p", "", element("b", "", name), " ", this.#scale);
    this.node = element("div", "channel", sketch("", this.#trace), label);
  }

  /** `values` are a `step` apart from the time `start`. */
  draw({ values, start, step, unit }, left, right) {
    // One more to either side leads the line in and out.
    const first = Math.max(Math.floor((left - start) / step), 0);
    const last = Math.min(Math.ceil((right - start) / step), values.length - 1);
    const shown = Array.from(values.subarray(first, Math.max(last + 1, first)));
    const isSlow = step > 1 / SLOW;
    if (isSlow && start + last * step > right) shown.pop();
    const present = shown.filter(Number.isFinite);
    const [low, high] = extent(present);

    const xOf = (index) => (100 * (start + (first + index) * step - left)) / (right - left);
    const range = high - low || 1; // a flat line lies in the middle
    const yOf = (value) => 50 - ((100 - 2 * MARGIN) * (value - (low + high) / 2)) / range;
    const points = shown.flatMap((value, index) => {
      const point = [xOf(index), yOf(value)];
      return isSlow ? [point, [xOf(index + 1), point[1]]] : [point];
    });
    this.#trace.setAttribute("d", pathThrough(points));

    if (!present.length) setText(this.#scale, "no samples here");
    else if (high > low) setText(this.#scale, `${digits(low)} to ${digits(high)} ${unit}`);
    else setText(this.#scale, `${digits(low)} ${unit}`);
  }
}
