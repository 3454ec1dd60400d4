// Dragging, wheeling and clicking.

const CLICK_SLOP = 5; // pixels that a click may move
const WHEEL_PIXELS = [1, 33, 400]; // by the wheel's unit: pixels, lines or pages

/**
 * Points are within `node`. Calls `pick(point)`, `drag(point, { from, last, shiftKey })`, `scroll(pixels)`
 * towards later times, and any `wheel(pixels, point)` for the upright wheel.
 */
export function watchGestures(node, { pick, drag, scroll, wheel }) {
  let press = null;
  const pointOf = ({ clientX, clientY }) => {
    const { left, top } = node.getBoundingClientRect();
    return { x: clientX - left - node.clientLeft, y: clientY - top - node.clientTop };
  };
  node.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    const from = pointOf(event);
    press = { from, last: from, shiftKey: event.shiftKey };
    node.setPointerCapture(event.pointerId);
  });
  node.addEventListener("pointermove", (event) => {
    if (!press) return;
    const [point, { from, last }] = [pointOf(event), press];
    if (last === from && Math.hypot(point.x - from.x, point.y - from.y) < CLICK_SLOP) return;
    drag(point, press);
    press.last = point;
  });
  node.addEventListener("pointerup", (event) => {
    if (press && press.last === press.from) pick(pointOf(event));
    press = null;
  });
  node.addEventListener("pointercancel", () => (press = null));
  const onWheel = (event) => {
    const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * WHEEL_PIXELS[event.deltaMode]);
    const sideways = Math.abs(across) > Math.abs(down);
    if (!sideways && !event.shiftKey && !wheel) return;
    event.preventDefault();
    if (sideways || event.shiftKey) scroll(sideways ? across : down);
    else wheel(down, pointOf(event));
  };
  node.addEventListener("wheel", onWheel, { passive: false });
}
