"""A few seconds of ECG on the usual grid, which prints at 25 mm/s and 10 mm/mV.

From the top, a strip has a line of beat labels, one or more rows of traces, and a line of times. A row
begins with a calibration pulse of 1 mV. If it has several leads, they take turns, as on a 12-lead sheet.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block
from streamcoder.monitor.findings import KINDS, Event
from streamcoder.signal import Signal
from streamcoder.views.decimation import extremes
from streamcoder.views.holter.drawing import (
    LABEL_HEIGHT,
    MM,
    WIDTH,
    Drawing,
    SvgBand,
    SvgPath,
    SvgShape,
    SvgText,
    broken_line,
    x_of,
)
from streamcoder.views.holter.ticks import time_ticks
from streamcoder.views.text import title
from streamcoder.vocabulary import standard_name

STRIP_SECONDS = 7  # at 25 mm/s, these and the calibration pulse fill the width
LARGE_SQUARE = 5 * MM
PULSE_WIDTH = LARGE_SQUARE
TRACE_WIDTH = WIDTH - PULSE_WIDTH
USUAL_GAIN = 10 * MM  # a millivolt
MAX_ROW = 40 * MM  # the gain is halved until the traces are no taller than this
UNCALIBRATED_ROW = 20 * MM  # the height of traces whose scale is unknown
ROW_MARGIN = 4 * MM  # above and below the traces together
EDGE_ROOM = 25  # a time nearer than this to an edge is left out, since it would be cut off

STRIP_LEADS = 2
TWELVE_LEADS = (("I", "aVR", "V1", "V4"), ("II", "aVL", "V2", "V5"), ("III", "aVF", "V3", "V6"), ("II",))
RHYTHM_LEADS = ("II", "V1")


def lead_rows(signal: Signal, event: Event | None, is_typical: bool) -> list[list[int]]:
    """Choose the indices of the leads in each row.

    A strip of the typical rhythm shows all twelve leads, if they exist. Any other shows two, and prefers
    the lead of its event, and then the RHYTHM_LEADS.
    """
    names = [standard_name(name) for name in signal.names]
    has_twelve_leads = all(name in names for row in TWELVE_LEADS for name in row)
    if is_typical and has_twelve_leads:
        return [[names.index(name) for name in row] for row in TWELVE_LEADS]

    def rank(lead: int) -> tuple[bool, bool]:
        has_event = event is not None and event.index == lead
        return not has_event, names[lead] not in RHYTHM_LEADS

    preferred = sorted(range(len(names)), key=rank)[:STRIP_LEADS]
    return [[lead] for lead in sorted(preferred)]


def strip(
    block: Block, rows: Sequence[Sequence[int]], beats: Iterable[tuple[int, str]], event: Event | None
) -> Drawing:
    """Draw STRIP_SECONDS from the block's start. `beats` are each a sample and a label."""
    span = range(block.start, block.start + round(STRIP_SECONDS * block.signal.rate))
    shapes: list[SvgShape] = []
    for sample, label in beats:
        shapes.append(SvgText(x_of(sample, span, PULSE_WIDTH), 14, label, "middle", f"beat {label}"))

    bottom = LABEL_HEIGHT
    for leads in rows:
        height, row_shapes = _row(block, leads, len(span), bottom)
        shapes += row_shapes
        bottom += height
    if event:
        shapes.append(_band(event, span))

    for sample, text in time_ticks(block.signal, span):
        x = x_of(sample, span, PULSE_WIDTH)
        shapes.append(SvgPath("tick", f"M{x:.1f} {bottom}v5"))
        if EDGE_ROOM < x < WIDTH - EDGE_ROOM:
            shapes.append(SvgText(x, bottom + 16, text, "middle"))
    return Drawing("strip", bottom + LABEL_HEIGHT, [*_grid(bottom), *shapes])


def _row(block: Block, leads: Sequence[int], length: int, top: int) -> tuple[int, list[SvgShape]]:
    """Draw `length` samples from `top` down. Return the height, in whole large squares, and the shapes."""
    signal = block.signal
    share = length // len(leads)
    traces: list[Floats] = []
    for turn, lead in enumerate(leads):
        traces.append(_centred(block.samples[turn * share : (turn + 1) * share, lead]))

    all_values = np.concatenate(traces)
    low = np.nanmin(all_values, initial=0)
    is_calibrated = all(signal.leads[lead].counts_per_mv for lead in leads)
    if is_calibrated:
        high = np.nanmax(all_values, initial=1)  # the pulse has to fit too
        halvings = max(math.ceil(math.log2(USUAL_GAIN * (high - low) / MAX_ROW)), 0)
        gain = USUAL_GAIN / 2**halvings
        remark = ""
        if halvings:
            remark = f" ({gain / MM:.3g} mm/mV)"
    else:
        high = np.nanmax(all_values, initial=1e-9)  # so that a flat line has a range to divide by
        gain = UNCALIBRATED_ROW / (high - low)
        remark = " (scale unknown)"
    height = LARGE_SQUARE * math.ceil((gain * (high - low) + ROW_MARGIN) / LARGE_SQUARE)
    baseline = top + height / 2 + gain * (high + low) / 2 + MM

    shapes: list[SvgShape] = []
    if is_calibrated:
        shapes.append(SvgPath("pulse", f"M0 {baseline:.1f}h4v{-gain}h10v{gain}h4"))
    samples_per_unit = length // WIDTH
    for turn, (lead, values) in enumerate(zip(leads, traces, strict=True)):
        # Decimation keeps two samples of each group, so it saves nothing on smaller groups.
        if samples_per_unit > 2 and len(values):
            kept = extremes(values, samples_per_unit)
        else:
            kept = np.arange(len(values))
        left = PULSE_WIDTH + turn * share * TRACE_WIDTH / length
        shapes.append(broken_line(left + kept * TRACE_WIDTH / length, baseline - gain * values[kept]))
        shapes.append(SvgText(left + 3, top + 12, signal.labels[lead] + remark, kind="lead"))
    return height, shapes


def _centred(values: Floats) -> Floats:
    """Subtract the median, unless all values are missing."""
    if np.isnan(values).all():
        return values
    return values - np.nanmedian(values)


def _grid(height: int) -> list[SvgShape]:
    """Draw each set of parallel lines as one wide, dashed stroke. An SVG pattern would print blurred."""
    shapes: list[SvgShape] = []
    for kind in ("fine", "coarse"):
        shapes.append(SvgPath(kind, f"M0 {height / 2}H{WIDTH}", height))
        shapes.append(SvgPath(kind, f"M{WIDTH / 2} 0V{height}", WIDTH))
    return shapes


def _band(event: Event, span: range) -> SvgBand:
    """Shade the line of beat labels for as long as the event lasts."""
    end = event.end
    if end is None:
        end = span.stop
    left = x_of(event.start, span, PULSE_WIDTH)
    right = x_of(end, span, PULSE_WIDTH)
    kind = f"band {KINDS[event.kind].urgency}"
    return SvgBand(kind, left, max(right - left, 1), LABEL_HEIGHT, title(event))
