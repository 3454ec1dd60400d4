"""The shapes of the report's pictures, which templates/parts.html turns into SVG.

A millimetre is 4 units, and y grows downwards. A shape's `kind` is its class in the style sheet.
"""

import math
from dataclasses import dataclass

from streamcoder.arrays import Floats

MM = 4
WIDTH = 180 * MM  # which fits A4 and Letter
LABEL_HEIGHT = 5 * MM  # of a line of times or of beat labels


@dataclass(frozen=True)
class SvgPath:
    """Lines, whose `steps` are in SVG's path syntax. Without a `thickness`, the style sheet sets it."""

    kind: str
    steps: str
    thickness: float | None = None
    tag = "path"


@dataclass(frozen=True)
class SvgText:
    """A label. Its `anchor` says whether its start, its middle or its end lies at `x`."""

    x: float
    y: float
    text: str
    anchor: str = "start"
    kind: str = ""
    tag = "text"


@dataclass(frozen=True)
class SvgBand:
    """A rectangle along the top edge, which shows its `title` under the pointer."""

    kind: str
    x: float
    width: float
    height: int
    title: str
    tag = "rect"


SvgShape = SvgPath | SvgText | SvgBand


@dataclass(frozen=True)
class Drawing:
    """A picture. Later shapes cover earlier ones."""

    kind: str
    height: int
    shapes: list[SvgShape]
    width: int = WIDTH


def x_of(sample: int, span: range, left: float, right: float = WIDTH) -> float:
    """Place a sample, where `span` runs from `left` to `right`. One outside it goes to its edge."""
    fraction = (sample - span.start) / max(len(span), 1)
    return left + min(max(fraction, 0), 1) * (right - left)


def broken_line(xs: Floats, ys: Floats) -> SvgPath:
    """Join the points by a line that is broken wherever y is NaN."""
    steps: list[str] = []
    pen_is_down = False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if math.isnan(y):
            pen_is_down = False
            continue
        point = f"{x:.1f},{y:.1f}"
        if pen_is_down:
            steps.append(f" {point}")
        else:
            # A stroke of no length has round ends, so a point without neighbours shows as a dot.
            steps.append(f"M{point}h0L{point}")
        pen_is_down = True
    return SvgPath("line", "".join(steps))
