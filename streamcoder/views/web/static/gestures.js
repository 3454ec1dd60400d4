// Dragging, wheeling and clicking on the chart.

const CLICK_SLOP = 5; // pixels that a click may move

/** Calls `scroll(pixels)` towards later times, and `pick(x, y)` within `node`. */
export function watchGestures(node, { scroll, pick }) {
  let press = null;
  node.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    press = { x: event.clientX, dragged: false };
    node.setPointerCapture(event.pointerId);
  });
  node.addEventListener("pointermove", (event) => {
    if (!press || (!press.dragged && Math.abs(event.clientX - press.x) < CLICK_SLOP)) return;
    scroll(press.x - event.clientX);
    press = { x: event.clientX, dragged: true };
  });
  node.addEventListener("pointerup", (event) => {
    const { left, top } = node.getBoundingClientRect();
    if (press && !press.dragged) pick(event.clientX - left, event.clientY - top);
    press = null;
  });
  node.addEventListener("pointercancel", () => (press = null));
  const wheel = (event) => {
    const sideways = Math.abs(event.deltaX) > Math.abs(event.deltaY);
    if (!sideways && !event.shiftKey) return;
    event.preventDefault();
    scroll(sideways ? event.deltaX : event.deltaY);
  };
  node.addEventListener("wheel", wheel, { passive: false });
}
