"""A few seconds of ECG on the usual grid, which prints at 25 mm/s and 10 mm/mV.

From the top, a strip has a line of beat labels, one or more rows of traces, and a line of times. A row
begins with a calibration pulse of 1 mV. If it has several leads, they take turns, as on a 12-lead sheet.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block
from streamcoder.signal import Signal, may_be_ecg
from streamcoder.views.decimation import extremes
from streamcoder.views.holter.drawing import (
    LABEL_HEIGHT,
    MM,
    Drawing,
    SvgBand,
    SvgPath,
    SvgShape,
    SvgText,
    broken_line,
    x_of,
)
from streamcoder.views.holter.ticks import time_ticks
from streamcoder.views.twelve_leads import shown_leads, with_derived
from streamcoder.vocabulary import standard_name

STRIP_SECONDS = 7  # at 25 mm/s, these and the calibration pulse fill the width
TWELVE_LEAD_SECONDS = 10  # which need a page that lies on its side
LARGE_SQUARE = 5 * MM
PULSE_WIDTH = LARGE_SQUARE
PAPER_SPEED = 25 * MM  # a second
BAND_MARGIN = 1.5 * MM
USUAL_GAIN = 10 * MM  # a millivolt
MAX_ROW = 40 * MM  # the gain is halved until the traces are no taller than this
UNCALIBRATED_ROW = 20 * MM  # the height of traces whose scale is unknown
ROW_MARGIN = 4 * MM  # above and below the traces together
EDGE_ROOM = 25  # a time nearer than this to an edge is left out, since it would be cut off

STRIP_LEADS = 2
RHYTHM_LEADS = ("II", "V1")


class Shading(NamedTuple):
    """The samples from `first` to `last`, of which a caption with these `words` speaks."""

    first: int
    last: int
    words: str
    urgency: str  # if it is an event


def lead_rows(signal: Signal, wanted: int | None) -> list[list[int]]:
    """Choose a lead for each row, by index. It prefers the `wanted` one, the RHYTHM_LEADS, and any ECG."""

    def rank(index: int) -> tuple[bool, bool, bool]:
        lead = signal.leads[index]
        return index != wanted, standard_name(lead.name) not in RHYTHM_LEADS, not may_be_ecg(lead)

    preferred = sorted(range(len(signal.leads)), key=rank)[:STRIP_LEADS]
    return [[lead] for lead in sorted(preferred)]


def strip(
    block: Block, rows: Sequence[Sequence[int]], beats: Iterable[tuple[int, str]], shadings: Iterable[Shading]
) -> Drawing:
    """Draw a block. `rows` have indices among its `shown_leads`, and a beat is a sample and a label."""
    span = range(block.start, block.end)
    width = PULSE_WIDTH + round(len(block) / block.signal.rate * PAPER_SPEED)
    shapes: list[SvgShape] = [_band(shading, span, width) for shading in shadings]
    for sample, label in beats:
        shapes.append(SvgText(x_of(sample, span, PULSE_WIDTH, width), 14, label, "middle", f"beat {label}"))

    bottom = LABEL_HEIGHT
    for leads in rows:
        height, row_shapes = _row(block, leads, bottom)
        shapes += row_shapes
        bottom += height

    for sample, text in time_ticks(block.signal, span):
        x = x_of(sample, span, PULSE_WIDTH, width)
        shapes.append(SvgPath("tick", f"M{x:.1f} {bottom}v5"))
        if EDGE_ROOM < x < width - EDGE_ROOM:
            shapes.append(SvgText(x, bottom + 16, text, "middle"))
    return Drawing("strip", bottom + LABEL_HEIGHT, [*_grid(width, bottom), *shapes], width)


def _row(block: Block, indices: Sequence[int], top: int) -> tuple[int, list[SvgShape]]:
    """Draw from `top` down. Return the height, in whole large squares, and the shapes."""
    signal = block.signal
    shown = shown_leads(signal)
    leads = [shown[index] for index in indices]
    samples = with_derived(signal, block.samples)
    share = len(block) // len(leads)
    traces: list[Floats] = []
    for turn, index in enumerate(indices):
        traces.append(_centred(samples[turn * share : (turn + 1) * share, index]))

    all_values = np.concatenate(traces)
    low = np.nanmin(all_values, initial=0)
    is_calibrated = all(lead.is_calibrated for lead in leads)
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
    step = PAPER_SPEED / signal.rate  # from sample to sample
    samples_per_unit = int(1 / step)
    for turn, (lead, values) in enumerate(zip(leads, traces, strict=True)):
        # Decimation keeps two samples of each group, so it saves nothing on smaller groups.
        if samples_per_unit > 2 and len(values):
            kept = extremes(values, samples_per_unit)
        else:
            kept = np.arange(len(values))
        left = PULSE_WIDTH + turn * share * step
        shapes.append(broken_line(left + kept * step, baseline - gain * values[kept]))
        shapes.append(SvgText(left + 3, top + 12, lead.label + remark, kind="lead"))
    return height, shapes


def _centred(values: Floats) -> Floats:
    """Subtract the median, unless all values are missing."""
    if np.isnan(values).all():
        return values
    return values - np.nanmedian(values)


def _grid(width: int, height: int) -> list[SvgShape]:
    """Draw each set of parallel lines as one wide, dashed stroke. An SVG pattern would print blurred."""
    shapes: list[SvgShape] = []
    for kind in ("fine", "coarse"):
        shapes.append(SvgPath(kind, f"M0 {height / 2}H{width}", height))
        shapes.append(SvgPath(kind, f"M{width / 2} 0V{height}", width))
    return shapes


def _band(shading: Shading, span: range, width: int) -> SvgBand:
    """Shade the line of beat labels. That reaches a little beyond, to hold the labels at its ends."""
    left = x_of(shading.first, span, PULSE_WIDTH, width) - BAND_MARGIN
    right = x_of(shading.last, span, PULSE_WIDTH, width) + BAND_MARGIN
    return SvgBand(f"band {shading.urgency}".strip(), left, right - left, LABEL_HEIGHT, shading.words)
