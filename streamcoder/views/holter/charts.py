"""The report's trends: charts of the whole recording, one above the other on the same time axis."""

import math

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.monitor.findings import KINDS
from streamcoder.signal import Signal
from streamcoder.views.holter.drawing import (
    LABEL_HEIGHT,
    MM,
    WIDTH,
    Drawing,
    SvgPath,
    SvgShape,
    SvgText,
    broken_line,
    x_of,
)
from streamcoder.views.holter.ticks import time_ticks

AXIS_WIDTH = 50  # left of the plot, for the values
PLOT_WIDTH = WIDTH - AXIS_WIDTH
TOP_MARGIN = 2 * MM
LANE_HEIGHT = 4 * MM  # of one kind of event
RULE_SPACING = 22  # at least, between the horizontal rules
EDGE_ROOM = 30  # a time nearer than this to the right edge is left out, since it would be cut off


def binned(samples: Floats | Ints, values: Floats, span: range, count: int) -> Floats:
    """Reduce the `values` at `samples` to their least, mean and greatest in `count` equal parts of `span`.

    The result is 3 x count, with NaN for a part that has no value.
    """
    inner_edges = np.linspace(span.start, span.stop, count + 1)[1:-1]
    bins = np.full((3, count), np.nan)
    for index, part in enumerate(np.split(values, np.searchsorted(samples, inner_edges))):
        if len(part):
            bins[:, index] = part.min(), part.mean(), part.max()
    return bins


def trend(signal: Signal, span: range, bins: Floats, height: int, bars: bool = False) -> Drawing:
    """Draw `bins`, as `binned` gives them, on an axis from 0.

    Each is a column from its least to its greatest value. Unless they are `bars`, a line joins the means.
    """
    low, mean, high = bins
    greatest = np.nanmax(high, initial=1)
    step = _value_step(greatest, height // RULE_SPACING)
    top_value = step * math.ceil(greatest / step)
    floor = TOP_MARGIN + height

    shapes = _time_axis(signal, span, TOP_MARGIN, floor)
    for value in range(0, top_value + 1, step):
        y = floor - value * height / top_value
        shapes.append(SvgPath("rule", f"M{AXIS_WIDTH} {y:.1f}h{PLOT_WIDTH}"))
        shapes.append(SvgText(AXIS_WIDTH - 5, y + 4, str(value), "end"))

    count = max(len(mean), 1)
    xs = AXIS_WIDTH + (np.arange(len(mean)) + 0.5) * PLOT_WIDTH / count
    bottoms = floor - low * height / top_value
    tops = floor - high * height / top_value
    columns = np.transpose([xs, bottoms, tops])[high > low]
    steps = "".join(f"M{x:.1f} {bottom:.1f}V{top:.1f}" for x, bottom, top in columns)
    if bars:
        shapes.append(SvgPath("bars", steps, PLOT_WIDTH / count))
    else:
        shapes.append(SvgPath("range", steps, PLOT_WIDTH / count))
        shapes.append(broken_line(xs, floor - mean * height / top_value))
    return Drawing("trend", floor + LABEL_HEIGHT, shapes)


def episodes(signal: Signal, span: range, by_kind: dict[str, list[tuple[int, int]]]) -> Drawing:
    """Draw a lane for each kind of event, with a bar from each episode's start to its end."""
    floor = LANE_HEIGHT * len(by_kind)
    shapes = _time_axis(signal, span, 0, floor)
    for lane, (kind, ranges) in enumerate(by_kind.items()):
        # Episodes that fall on the same units are drawn once, which bounds the size of the page.
        edges: set[tuple[int, int]] = set()
        for start, end in ranges:
            edges.add((round(x_of(start, span, AXIS_WIDTH)), round(x_of(end, span, AXIS_WIDTH))))
        top = lane * LANE_HEIGHT
        middle = top + LANE_HEIGHT // 2
        bars = "".join(f"M{left} {middle}H{max(right, left + 1)}" for left, right in sorted(edges))
        urgency = KINDS[kind].urgency if kind in KINDS else ""
        shapes.append(SvgPath(f"episodes {urgency}", bars))
        shapes.append(SvgText(AXIS_WIDTH - 5, top + 12, kind.replace("_", " "), "end", "kind"))
    return Drawing("trend", floor + LABEL_HEIGHT, shapes)


def _value_step(greatest: float, most_steps: int) -> int:
    """Choose the least of 1, 2, 5, 10, 20 and so on that reaches `greatest` in so many steps."""
    candidates = (digit * 10**power for power in range(12) for digit in (1, 2, 5))
    return next(step for step in candidates if step * most_steps >= greatest)


def _time_axis(signal: Signal, span: range, top: int, floor: int) -> list[SvgShape]:
    """Draw a vertical rule from `top` to `floor` at each round time, with that time below it."""
    shapes: list[SvgShape] = []
    for sample, text in time_ticks(signal, span):
        x = x_of(sample, span, AXIS_WIDTH)
        shapes.append(SvgPath("rule", f"M{x:.1f} {top}V{floor + 4}"))
        if x < WIDTH - EDGE_ROOM:
            shapes.append(SvgText(x, floor + 17, text, "middle"))
    return shapes
