"""The syntax of the residual layer of version 2. docs/format.md, section 9.6, specifies it.

forecast.py gives each sample a *centre*, where it is expected, and a *spread*, how far from there it may lie.
The count nearest to the centre is the *guess*. The sample is then found by a walk outward from there:

1. One bit says on which side of the half-way point nearest to the centre it lies.
2. One bit for each *bin* says whether it lies beyond that bin. A bin is about a third of the spread wide.
3. The last bits choose within the bin.

Many devices never give some counts, because they scale coarser ones. So each lead keeps *tallies* of how
often each count has been seen, and the odds of every one of those bits follow the tallies on either side of
it.
"""

import numpy as np

from streamcoder.arrays import Bytes
from streamcoder.codec.adaptive.forecast import CENTRE_BITS, Forecaster
from streamcoder.codec.adaptive.model import TALLIES, ContextModel
from streamcoder.codec.corrections import MAX_CORRECTION
from streamcoder.codec.rangecoder import NUMBER, Coder, code_number, code_raw, code_weighted, log_scale
from streamcoder.codec.table import Layers, rounded
from streamcoder.codec.weights import DISTANCES, LEVELS, offset
from streamcoder.kernels import bit_length, inline, routine

# Where the tables of weights begin.
SIDE = offset("sample_side")
WIDTH = offset("sample_width")
DISTANCE = offset("sample_distance")
ZONE = offset("sample_zone")
SEEN = offset("sample_seen")
HALF = offset("sample_half")
ESCAPE = offset("sample_escape")

ONE = 1 << CENTRE_BITS  # a count, in the units of a centre and a spread
MOST_BINS = 20  # that are passed one by one; any further ones are sent as a number
MOST_TALLY = 127  # Above this, all of a lead's tallies are halved.
WIDEST_TALLY = 8  # In bins of more counts than this, the tallies are not used.


@routine
def write_residual(
    coder: Coder, model: ContextModel, forecaster: Forecaster, lead: int, length: int, layers: Layers
) -> None:
    """Write the corrections that the `forecaster` has just made."""
    for t in range(length):
        code_sample(coder, model, forecaster, lead, t, layers.unit, layers.corrections[t])


@routine
def code_sample(
    coder: Coder, model: ContextModel, forecaster: Forecaster, lead: int, t: int, unit: int, value: int
) -> int:
    """Code sample t as `value` units from its guess. A result past MAX_CORRECTION is invalid."""
    weights = model.weights
    tallies = model.tallies[lead]
    zone = model.zones[model.muted, t]
    centre = forecaster.centres[t]
    spread = forecaster.spreads[t]
    guess = rounded(centre, CENTRE_BITS)
    fraction = centre - guess * ONE
    side = 1 if fraction >= 0 else -1  # of the guess, on which the centre lies

    # Measure the spread, and the gap from the centre to the half-way point, in units and then in bins.
    off_guess = abs(fraction)
    if unit > 1:
        off_guess //= unit
        spread //= unit
    bits = bit_length(spread // (3 * ONE))
    width = 1 << bits  # of a bin
    spread = (spread >> bits) + 1
    gap = (ONE // 2 - off_guess) >> bits
    scale = log_scale(spread) // 2
    per_spread = (4 << 16) // spread
    tallied = unit == 1 and width <= WIDEST_TALLY

    # Is the sample across the half-way point?
    near = 0
    far = 0
    if tallied:
        near = _level(tallies, guess, -side, width)
        far = _level(tallies, guess + side, side, width)
    contexts = (SIDE + min((gap * per_spread) >> 14, DISTANCES - 1), SEEN + near * LEVELS + far)
    across = code_weighted(coder, weights, contexts, 0, value * side > 0)
    if across:
        outward = side
        level = far
        edge = gap
    else:
        outward = -side
        level = near
        edge = -gap
    # From here on, samples are numbered outward from the first on that side.
    first = guess + side * across
    wanted = value * outward - across

    # How many bins does it lie beyond?
    bins = 0
    while bins < MOST_BINS:
        edge += ONE
        distance = min((edge * per_spread) >> 16, DISTANCES - 1)
        beyond = 0
        if tallied:
            beyond = _level(tallies, first + outward * (bins + 1) * width, outward, width)
        odds = (
            WIDTH + 3 * scale + min(bins, 2),
            DISTANCE + distance,
            ZONE + zone * 6 + min(distance >> 2, 5),
            SEEN + (LEVELS + level) * LEVELS + beyond,
        )
        if not code_weighted(coder, weights, odds, 0, wanted >> bits > bins):
            break
        bins += 1
        level = beyond
    if bins == MOST_BINS:
        bins += code_number(coder, weights, (ESCAPE, ESCAPE + NUMBER), max((wanted >> bits) - bins, 0))
        if bins > MAX_CORRECTION >> bits:
            return MAX_CORRECTION + 1

    # Where in its bin? With tallies, the bin is halved again and again.
    size = bins << bits
    if tallied:
        for place in range(bits - 1, -1, -1):
            half = 1 << place
            inner = _level(tallies, first + outward * size, outward, half)
            outer = _level(tallies, first + outward * (size + half), outward, half)
            halves = (HALF + 4 * place + min(bins, 3), SEEN + (2 * LEVELS + inner) * LEVELS + outer)
            size += half * code_weighted(coder, weights, halves, 0, wanted >= size + half)
    elif bits:
        size += code_raw(coder, bits, wanted)
    if unit == 1:
        _tally(tallies, first + outward * size)
    return outward * (size + across)


@inline
def _level(tallies: Bytes, first: int, outward: int, count: int) -> int:
    """How often the `count` counts from `first` outward have been seen, as a level from 1 for never."""
    seen = 0
    for k in range(count):
        seen += tallies[np.uint64((first + outward * k) & (TALLIES - 1))]
    if seen < 4:
        return 1 + seen
    return 1 + min(log_scale(seen) // 2 + 2, LEVELS - 2)


@inline
def _tally(tallies: Bytes, count: int) -> None:
    """Note that a count has been seen. Halving rounds upward, so none that was seen is ever forgotten."""
    at = count & (TALLIES - 1)
    tallies[at] += 1
    if tallies[at] > MOST_TALLY:
        for i in range(TALLIES):
            tallies[i] = (tallies[i] + 1) >> 1
