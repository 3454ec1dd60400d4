// Turns the pointer's and the wheel's events into clicks, drags and scrolls.

const CLICK_SLOP = 5; // pixels that a click may move
const WHEEL_PIXELS = [1, 33, 400]; // by the wheel's unit: pixels, lines or pages

/**
 * Calls these handlers for gestures on `node`. A point is an `x` and a `y` in pixels within it.
 *
 *   pick(point)                            a click
 *   drag(point, { from, last, shiftKey })  each step of a drag; `last` is `from` for the first
 *   scroll(pixels)                         the sideways wheel, or any with Shift; positive is later
 *   wheel(pixels, point)                   the upright wheel; without this handler, the page scrolls
 */
export function watchGestures(node, { pick, drag, scroll, wheel }) {
  let press = null; // while the main button is down

  function pointOf({ clientX, clientY }) {
    const { left, top } = node.getBoundingClientRect();
    return { x: clientX - left - node.clientLeft, y: clientY - top - node.clientTop };
  }

  function onDown(event) {
    if (event.button !== 0) return;
    const from = pointOf(event);
    press = { from, last: from, shiftKey: event.shiftKey };
    node.setPointerCapture(event.pointerId);
  }

  function onMove(event) {
    if (!press) return;
    const point = pointOf(event);
    const { from, last } = press;
    const mayBeClick = last === from && Math.hypot(point.x - from.x, point.y - from.y) < CLICK_SLOP;
    if (mayBeClick) return;
    drag(point, press);
    press.last = point;
  }

  function onUp(event) {
    const isClick = press && press.last === press.from;
    if (isClick) pick(pointOf(event));
    press = null;
  }

  function onCancel() {
    press = null;
  }

  function onWheel(event) {
    const across = event.deltaX * WHEEL_PIXELS[event.deltaMode];
    const down = event.deltaY * WHEEL_PIXELS[event.deltaMode];
    const sideways = Math.abs(across) > Math.abs(down);
    if (!sideways && !event.shiftKey && !wheel) return;
    event.preventDefault();
    if (sideways) scroll(across);
    else if (event.shiftKey) scroll(down);
    else wheel(down, pointOf(event));
  }

  node.addEventListener("pointerdown", onDown);
  node.addEventListener("pointermove", onMove);
  node.addEventListener("pointerup", onUp);
  node.addEventListener("pointercancel", onCancel);
  node.addEventListener("wheel", onWheel, { passive: false });
}
