"""The report's pictures, as SVG. A millimetre is 4 units, so a strip prints at 25 mm/s and 10 mm/mV."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block
from streamcoder.monitor.findings import KINDS, Event
from streamcoder.signal import Signal
from streamcoder.views.clock import local_time, time_text
from streamcoder.views.decimation import extremes
from streamcoder.views.holter.markup import html_text
from streamcoder.views.text import title

MM = 4
WIDTH = 180 * MM  # which fits A4 and Letter
STRIP_SECONDS = 7  # and 5 mm for the calibration pulse
PULSE_WIDTH = 5 * MM
MAX_ROW = 40 * MM  # a taller lead gets half the gain
LABEL_HEIGHT = 5 * MM
LANE_HEIGHT = 4 * MM
AXIS_WIDTH = 50
TICK_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


def trend(signal: Signal, span: range, bins: Floats, height: int, bars: bool = False) -> str:
    """`bins` are the least, mean and greatest values x equal stretches of `span`."""
    low, mean, high = bins
    greatest = np.nanmax(high, initial=1)
    step = next(
        step
        for power in range(12)
        for unit in (1, 2, 5)
        if (step := unit * 10**power) * (height // 22) >= greatest
    )
    top, floor, width = step * math.ceil(greatest / step), 2 * MM + height, WIDTH - AXIS_WIDTH
    parts = _time_axis(signal, span, 2 * MM, floor)
    for value in range(0, top + 1, step):
        y = floor - value * height / top
        parts.append(f'<path class="rule" d="M{AXIS_WIDTH} {y:.1f}h{width}"/>')
        parts.append(_label(AXIS_WIDTH - 5, y + 4, str(value), "end"))
    xs = AXIS_WIDTH + (np.arange(len(mean)) + 0.5) * width / max(len(mean), 1)
    ranges = np.transpose([xs, floor - low * height / top, floor - high * height / top])[high > low]
    columns = "".join(f"M{x:.1f} {bottom:.1f}V{upper:.1f}" for x, bottom, upper in ranges)
    kind, thickness = "bars" if bars else "range", width / max(len(mean), 1)
    parts.append(f'<path class="{kind}" stroke-width="{thickness:.2f}" d="{columns}"/>')
    if not bars:
        parts.append(_line(xs, floor - mean * height / top))
    return _svg(floor + LABEL_HEIGHT, parts, "trend")


def episodes(signal: Signal, span: range, by_kind: dict[str, list[tuple[int, int]]]) -> str:
    """A line for each kind of event, with a bar from each start to its end."""
    floor = LANE_HEIGHT * len(by_kind)
    parts = _time_axis(signal, span, 0, floor)
    for line, (kind, ranges) in enumerate(by_kind.items()):
        edges = {
            (round(_x(start, span, AXIS_WIDTH)), round(_x(end, span, AXIS_WIDTH))) for start, end in ranges
        }
        top = line * LANE_HEIGHT
        bars = "".join(f"M{left} {top + 8}H{max(right, left + 1)}" for left, right in sorted(edges))
        parts.append(f'<path class="episodes {KINDS[kind].urgency}" d="{bars}"/>')
        parts.append(_label(AXIS_WIDTH - 5, top + 12, kind.replace("_", " "), "end", "kind"))
    return _svg(floor + LABEL_HEIGHT, parts, "trend")


def strip(
    block: Block, rows: Sequence[Sequence[int]], beats: Iterable[tuple[int, str]], event: Event | None
) -> str:
    """STRIP_SECONDS from the block's start on an ECG grid. The leads of a row take turns."""
    signal = block.signal
    span = range(block.start, block.start + round(STRIP_SECONDS * signal.rate))
    parts = [
        _label(_x(sample, span, PULSE_WIDTH), 14, label, "middle", f"beat {label}") for sample, label in beats
    ]
    top = LABEL_HEIGHT
    for leads in rows:
        height, drawn = _row(block, leads, len(span), top)
        parts += drawn
        top += height
    parts += [_band(event, span)] if event else []
    for sample, text in _ticks(signal, span):
        x = _x(sample, span, PULSE_WIDTH)
        parts += [
            f'<path class="tick" d="M{x:.1f} {top}v5"/>',
            _label(x, top + 16, text, "middle") * bool(25 < x < WIDTH - 25),
        ]
    return _svg(top + LABEL_HEIGHT, [_grid(top), *parts], "strip")


def _row(block: Block, leads: Sequence[int], length: int, top: int) -> tuple[int, list[str]]:
    """Its height, which is as many large squares as it needs, and its parts."""
    share, signal = length // len(leads), block.signal
    traces = [block.samples[turn * share : (turn + 1) * share, lead] for turn, lead in enumerate(leads)]
    traces = [values if np.isnan(values).all() else values - np.nanmedian(values) for values in traces]
    every = np.concatenate(traces)
    calibrated = all(signal.leads[lead].counts_per_mv for lead in leads)
    low, high = np.nanmin(every, initial=0), np.nanmax(every, initial=1 if calibrated else 1e-9)
    if calibrated:
        gain = 10 * MM / 2 ** max(math.ceil(math.log2(10 * MM * (high - low) / MAX_ROW)), 0)
        remark = f" ({gain / MM:.3g} mm/mV)" * (gain < 10 * MM)
    else:
        gain, remark = 20 * MM / (high - low), " (scale unknown)"
    height = 5 * MM * math.ceil((gain * (high - low) + 4 * MM) / (5 * MM))
    baseline = top + height / 2 + gain * (high + low) / 2 + MM
    parts = [f'<path class="pulse" d="M0 {baseline:.1f}h4v{-gain}h10v{gain}h4"/>'] if calibrated else []
    for turn, (lead, values) in enumerate(zip(leads, traces, strict=True)):
        group, left = length // WIDTH, PULSE_WIDTH + turn * share * (WIDTH - PULSE_WIDTH) / length
        kept = extremes(values, group) if group > 2 and len(values) else np.arange(len(values))
        parts.append(_line(left + kept * (WIDTH - PULSE_WIDTH) / length, baseline - gain * values[kept]))
        parts.append(_label(left + 3, top + 12, signal.labels[lead] + remark, kind="lead"))
    return height, parts


def _grid(height: int) -> str:
    """Each set of lines is one wide, dashed stroke. A pattern would print blurred."""
    strokes = [(f"M0 {height / 2}H{WIDTH}", height), (f"M{WIDTH / 2} 0V{height}", WIDTH)]
    return "".join(
        f'<path class="{kind}" stroke-width="{width}" d="{path}"/>'
        for kind in ("fine", "coarse")
        for path, width in strokes
    )


def _time_axis(signal: Signal, span: range, top: int, floor: int) -> list[str]:
    parts = []
    for sample, text in _ticks(signal, span):
        x = _x(sample, span, AXIS_WIDTH)
        parts.append(f'<path class="rule" d="M{x:.1f} {top}V{floor + 4}"/>')
        parts.append(_label(x, floor + 17, text, "middle") if x < WIDTH - 30 else "")
    return parts


def _ticks(signal: Signal, span: range) -> list[tuple[int, str]]:
    """At round times, of the clock if there is one."""
    seconds = len(span) / signal.rate
    step = next(
        (step for step in TICK_SECONDS if seconds / step <= 8), 86400 * math.ceil(seconds / 8 / 86400)
    )
    time = local_time(signal, span.start)
    past = (
        3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
        if time
        else span.start / signal.rate
    )
    samples = [span.start + round(at * signal.rate) for at in np.arange(-past % step, seconds + 1e-6, step)]
    # Half a step's last digit later, so that drift does not show 22:59 for 23:00.
    late = round((0.5 if step < 60 else 30) * signal.rate)
    texts = [time_text(signal, sample + late, with_day=step > 21600) for sample in samples]
    return list(
        zip(samples, texts if step < 60 else [text[:-3] + ":00" * (not time) for text in texts], strict=True)
    )


def _x(sample: int, span: range, left: float) -> float:
    return left + min(max((sample - span.start) / max(len(span), 1), 0), 1) * (WIDTH - left)


def _svg(height: int, parts: list[str], kind: str) -> str:
    return f'<div class="{kind}"><svg viewBox="0 0 {WIDTH} {height}">{"".join(parts)}</svg></div>'


def _label(x: float, y: float, text: str, anchor: str = "start", kind: str = "") -> str:
    return f'<text class="{kind}" x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{html_text(text)}</text>'


def _band(event: Event, span: range) -> str:
    left, right = (_x(span.stop if at is None else at, span, PULSE_WIDTH) for at in (event.start, event.end))
    return (
        f'<rect class="band {KINDS[event.kind].urgency}" x="{left:.1f}" width="{max(right - left, 1):.1f}" '
        f'height="{LABEL_HEIGHT}"><title>{html_text(title(event))}</title></rect>'
    )


def _line(x: Floats, y: Floats) -> str:
    """A line that is broken at NaN."""
    steps, drawing = [], False
    for across, down in zip(x.tolist(), y.tolist(), strict=True):
        if not math.isnan(down):
            point = f"{across:.1f},{down:.1f}"
            steps.append(f" {point}" if drawing else f"M{point}h0L{point}")
        drawing = not math.isnan(down)
    return f'<path class="line" d="{"".join(steps)}"/>'
