"""How much error one lead's segment may have, in counts.

A header's bound is in µV and percent, and several limits may hold at once. `lead_limits` converts them once
for a stream. For each segment, `set_allowance` then reduces them to the *energy*, which is the
sum of squared errors allowed, and a peak. `set_tolerances` refines the peak to a *tolerance* for each sample.

A source of decimals was rounded to counts before it came here. That may already have cost half a count, the
*slack*, so every limit is tightened by it.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints, int_zeros
from streamcoder.block import MISSING
from streamcoder.codec.header import Header, counts_per_bound_unit, level_reach
from streamcoder.kernels import Struct, inline, routine

# The columns of `lead_limits`. PRD and PRDN are fractions, REACH is in samples, and the others are in counts.
RMS, PEAK, PRD, PRDN, LEVEL, REACH, SLACK, MICROVOLT = range(8)
MAX_ERROR = 2**32  # No two counts are further apart.
PERCENT = 0.01


class Allowance(Struct):
    """The error that the segment being fitted may have."""

    tolerances: Ints  # a segment: the largest error allowed at each sample
    lows: Counts  # a segment: the least sample near each
    highs: Counts  # and the greatest
    energy: float = 0  # the sum of squared errors allowed
    peak: int = 0  # the largest error that is allowed at every sample
    widest: int = 0  # and at some
    goal: float = 0  # the energy that the quantised atoms should leave; the fitter lowers it after a miss


def make_allowance(length: int) -> Allowance:
    lows, highs = np.zeros((2, length), np.int32)
    return Allowance(int_zeros(length), lows, highs)


def lead_limits(header: Header) -> Floats:
    """Leads x 8: each lead's bound in counts and fractions, with infinity for what is not bounded."""
    limits = np.empty((len(header.bounds), 8))
    for row, lead, bound in zip(limits, header.signal.leads, header.bounds, strict=True):
        microvolt = abs(lead.counts_per_mv or 0) / 1000
        row[RMS] = _scaled(bound.rms, microvolt)
        row[PEAK] = _scaled(bound.max_error, counts_per_bound_unit(lead))
        row[PRD] = _scaled(bound.prd, PERCENT)
        row[PRDN] = _scaled(bound.prdn, PERCENT)
        row[LEVEL] = _scaled(bound.level_error, microvolt)
        row[REACH] = level_reach(header.signal.rate)
        row[SLACK] = 0.5 * lead.rounded
        row[MICROVOLT] = microvolt
    return limits


def _scaled(limit: float | None, scale: float) -> float:
    if limit is None:
        return math.inf
    return min(limit * scale, MAX_ERROR)


@routine
def set_allowance(allowance: Allowance, original: Counts, limits: Floats) -> bool:
    """Work out how much error a segment may have, from its lead's `limits`. False if it may have none."""
    present = 0
    total = 0
    for t in range(len(original)):
        if original[t] != MISSING:
            present += 1
            total += original[t]
    rms = _allowed_rms(original, limits, total, max(present, 1))

    # Where it costs little, stay under the peak rather than on it: a check in floats may round upward.
    peak = min(limits[PEAK] - limits[SLACK], MAX_ERROR)
    if peak >= 10:
        peak -= 1e-6
    else:
        peak += 1e-9
    allowance.widest = max(int(peak), 0)
    # Rounding the source can move both a level sample and the extreme beside it.
    level = min(limits[LEVEL] - 3 * limits[SLACK] - 1e-6, allowance.widest)
    allowance.peak = max(int(level), 0)
    rms = min(max(rms - limits[SLACK], 0), allowance.widest)
    allowance.energy = rms**2 * present * (1 - 1e-9)

    # With only a peak to meet, a third of it is a fair start. Rounding to counts adds 1/12 a sample.
    aim = rms
    if rms == allowance.widest:
        aim = allowance.widest / 3
    allowance.goal = aim**2 * present - present / 12
    return allowance.goal > 0


@inline
def _allowed_rms(original: Counts, limits: Floats, total: int, count: int) -> float:
    """The tightest of the RMS, PRD and PRDN, as an RMS. The `count` samples present sum to `total`."""
    mean = total / count
    spread = 0.0
    if min(limits[PRD], limits[PRDN]) < math.inf:
        for t in range(len(original)):
            if original[t] != MISSING:
                spread += (original[t] - mean) ** 2
    deviation = math.sqrt(spread / count)
    rms = limits[RMS]
    if limits[PRD] < math.inf:
        rms = min(rms, limits[PRD] * max(math.hypot(deviation, mean) - limits[SLACK], 0))
    if limits[PRDN] < math.inf:
        rms = min(rms, limits[PRDN] * max(deviation - limits[SLACK], 0))
    return rms


@routine
def set_tolerances(allowance: Allowance, original: Counts, limits: Floats) -> None:
    """Give each sample its largest error, which is less where the bound has a limit for level samples.

    Amplitudes are measured where the signal is level or turns. On a slope, an error only shifts it in time.
    """
    length = len(original)
    lows = allowance.lows
    highs = allowance.highs
    for t in range(length):
        lows[t] = original[t]
        highs[t] = original[t]
    if allowance.peak < allowance.widest:
        for distance in range(1, min(int(limits[REACH]) + 1, length)):
            _take_in(original[distance:], lows, highs)
            _take_in(original[: length - distance], lows[distance:], highs[distance:])
    peak = allowance.peak
    widest = allowance.widest
    tolerances = allowance.tolerances
    for t in range(length):
        value = np.int64(original[t])
        slope = min(highs[t] - value, value - lows[t])
        tolerances[t] = min(peak + slope, widest)


@inline
def _take_in(neighbours: Counts, lows: Counts, highs: Counts) -> None:
    """Widen each sample's range to hold one more neighbour."""
    for t in range(len(neighbours)):
        near = neighbours[t]
        if near == MISSING:
            near = lows[t]
        lows[t] = min(lows[t], near)
        highs[t] = max(highs[t], near)
