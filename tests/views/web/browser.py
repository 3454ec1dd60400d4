"""A real Chromium."""

import time

import pytest

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=20_000)

MARKUP = "<img src=x onerror=alert(1)>"

# The box around a canvas's pixels that are close to one of the page's colours, or null.
INK = """async (canvas, name) => {
    const { colour } = await import("/static/theme.js");
    const ink = colour(name).match(/\\d+/g);
    const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const points = [];
    for (let at = 0; at < data.length; at += 4) {
        const differs = ink.some((value, channel) => Math.abs(data[at + channel] - value) > 20);
        if (differs || data[at + 3] < 30) continue;
        points.push([(at / 4) % width, Math.floor(at / 4 / width)]);
    }
    const [xs, ys] = [0, 1].map((axis) => new Set(points.map((point) => point[axis])));
    const extent = (values) => Math.max(...values) - Math.min(...values);
    const top = Math.min(...ys);
    const shift = new DOMMatrix(canvas.style.transform).e;
    const upper = points.filter(([, y]) => y < top + 3).map(([x]) => x + shift);
    const [topLeft, topRight] = [Math.min(...upper), Math.max(...upper)];
    return xs.size ? { width: extent(xs), height: extent(ys), top, topLeft, topRight } : null;
}"""


def ink(page, frame, colour, until=lambda box: True):
    """Wait for a box of `colour` on the canvas in `frame` that satisfies `until`."""
    deadline = time.monotonic() + 20
    while not ((box := page.locator(f"{frame} canvas").evaluate(INK, colour)) and until(box)):
        assert time.monotonic() < deadline, f"the box of {colour} is {box}"
        page.wait_for_timeout(50)
    return box
