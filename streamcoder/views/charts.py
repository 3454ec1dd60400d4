"""The report's pictures, as SVG."""

import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block
from streamcoder.monitor.findings import KINDS, Beat, Event
from streamcoder.views.decimation import extremes
from streamcoder.views.text import clock, printable, title

WIDTH = 1000  # SVG units, as are the heights
STRIP_SECONDS = 10  # at 25 mm/s, which makes a millimetre 4 units
UNITS_PER_MV = 40  # 10 mm/mV
LEAD_HEIGHT = 120
TREND_HEIGHT = 80
LABEL_HEIGHT = 20

GRID = """<svg width="0" height="0" style="position:absolute"><pattern id="grid" width="20" height="20"
patternUnits="userSpaceOnUse">
<path class="fine" d="M4 0v20M8 0v20M12 0v20M16 0v20M0 4h20M0 8h20M0 12h20M0 16h20"/>
<path class="coarse" d="M0 0h20v20h-20z"/></pattern></svg>"""


def html_text(text: str) -> str:
    return escape(printable(text))


def trend(label: str, values: Floats, span: range, rate: float, events: Iterable[Event]) -> str:
    """`values`, spread evenly over the samples of `span`, above the events that concern them."""
    # A few far values, as a flat stretch gives, would squash all the rest.
    known = values[~np.isnan(values)]
    top = 10 * math.ceil(min(known.max(), 1.5 * np.quantile(known, 0.95)) / 10) if len(known) else 10
    x = (np.arange(len(values)) + 0.5) * WIDTH / max(len(values), 1)
    floor = LABEL_HEIGHT + TREND_HEIGHT
    parts = [f'<rect class="plot" y="{LABEL_HEIGHT}" width="{WIDTH}" height="{TREND_HEIGHT}"/>']
    parts += [_band(event, span, LABEL_HEIGHT, TREND_HEIGHT) for event in events]
    parts.append(_line(x, floor - np.minimum(values, top) * TREND_HEIGHT / top))
    parts.append(_label(0, 14, f"{label}, 0 to {top}"))
    parts += _time_axis(span, rate, floor + 14)
    return _svg(floor + LABEL_HEIGHT, parts)


def strip(block: Block, leads: Sequence[int], beats: Iterable[Beat], event: Event) -> str:
    """Up to STRIP_SECONDS of some leads on an ECG grid, with the beats and the event's time marked."""
    signal = block.signal
    span = range(block.start, block.start + round(STRIP_SECONDS * signal.rate))
    height = LABEL_HEIGHT + LEAD_HEIGHT * len(leads)
    parts = [f'<rect fill="url(#grid)" width="{WIDTH}" height="{height}"/>']
    parts.append(_band(event, span, 0, LABEL_HEIGHT))
    for row, lead in enumerate(leads):
        top = LABEL_HEIGHT + LEAD_HEIGHT * row
        samples, group = block.samples[:, lead], len(span) // WIDTH
        positions = extremes(samples, group) if group > 2 else np.arange(len(samples))
        name, values = signal.labels[lead], samples[positions]
        if not np.isnan(values).all():
            values = values - (np.nanmax(values) + np.nanmin(values)) / 2
            fitting = LEAD_HEIGHT / 2 / (np.nanmax(values) or 1)
            if signal.leads[lead].counts_per_mv is None:
                gain, name = 0.8 * fitting, f"{name} (scale unknown)"
            else:
                halvings = max(0, math.ceil(math.log2(UNITS_PER_MV / fitting)))
                gain = UNITS_PER_MV / 2**halvings
                name += f" ({10 / 2**halvings:.3g} mm/mV)" if halvings else ""
            parts.append(_line(positions * WIDTH / len(span), top + LEAD_HEIGHT / 2 - gain * values))
        parts.append(_label(4, top + 14, name))
    parts += [_label(_x(beat.sample, span), 15, beat.label.replace("N", "•"), "middle") for beat in beats]
    return _svg(height + LABEL_HEIGHT, [*parts, *_time_axis(span, signal.rate, height + 14)])


def _x(sample: int, span: range) -> float:
    return min(max((sample - span.start) / max(len(span), 1), 0), 1) * WIDTH


def _svg(height: int, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {WIDTH} {height}">{"".join(parts)}</svg>'


def _label(x: float, y: float, text: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{html_text(text)}</text>'


def _time_axis(span: range, rate: float, y: float) -> list[str]:
    ticks = {span.start + len(span) * fifth // 5: "middle" for fifth in range(1, 5)}
    ticks |= {span.start: "start", span.stop: "end"}
    return [_label(_x(sample, span), y, clock(sample, rate), anchor) for sample, anchor in ticks.items()]


def _band(event: Event, span: range, y: float, height: float) -> str:
    left, right = _x(event.start, span), _x(span.stop if event.end is None else event.end, span)
    return (
        f'<rect class="band {KINDS[event.kind].urgency}" x="{left:.1f}" y="{y}" '
        f'width="{max(right - left, 1.5):.1f}" '
        f'height="{height}"><title>{html_text(title(event))}</title></rect>'
    )


def _line(x: Floats, y: Floats) -> str:
    """A line that lifts its pen at NaN."""
    steps, pen_down = [], False
    for across, down in zip(x.tolist(), y.tolist(), strict=True):
        if not math.isnan(down):
            point = f"{across:.1f},{down:.1f}"
            steps.append(f" {point}" if pen_down else f"M{point}h0L{point}")
        pen_down = not math.isnan(down)
    return f'<path class="line" d="{"".join(steps)}"/>'
