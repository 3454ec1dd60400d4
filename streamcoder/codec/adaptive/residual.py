"""The syntax of the residual layer of version 2: which side of its centre a sample lies on, and how far out.

Many devices never give some counts, because they scale coarser ones. So the odds also follow how often each
count has been seen.
"""

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.codec.adaptive.forecast import CENTRE_BITS, Forecaster
from streamcoder.codec.adaptive.model import TALLIES, ContextModel
from streamcoder.codec.corrections import MAX_CORRECTION
from streamcoder.codec.rangecoder import NUMBER, Coder, code_number, code_raw, code_weighted, log_scale
from streamcoder.codec.table import Layers, rounded
from streamcoder.codec.weights import DISTANCES, LEVELS, offset
from streamcoder.kernels import bit_length, inline, routine

SIDE, WIDTH, DISTANCE, ZONE, SEEN, HALF, ESCAPE = (
    offset(f"sample_{name}") for name in ["side", "width", "distance", "zone", "seen", "half", "escape"]
)

ONE = 1 << CENTRE_BITS
MOST_BINS = 20  # before the escape
MOST_TALLY, WIDEST_TALLY = 127, 8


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
    """Sample t as `value` units from its rounded centre. Past MAX_CORRECTION, the result is invalid."""
    centre, spread, zone = forecaster.centres[t], forecaster.spreads[t], model.zones[model.muted, t]
    weights, tallies, guess = model.weights, model.tallies[lead], rounded(centre, CENTRE_BITS)
    fraction = centre - guess * ONE
    side, gap = 1 if fraction >= 0 else -1, ONE // 2 - abs(fraction)
    if unit > 1:
        gap, spread = ONE // 2 - abs(fraction) // unit, spread // unit
    # Bins are about as wide as a third of the spread, or one unit.
    bits = bit_length(spread // (3 * ONE))
    spread, gap, width = (spread >> bits) + 1, gap >> bits, 1 << bits
    scale, tallied = log_scale(spread) // 2, unit == 1 and width <= WIDEST_TALLY
    per_spread = (4 << 16) // spread
    near = _level(tallies, guess, -side, width) if tallied else 0
    far = _level(tallies, guess + side, side, width) if tallied else 0
    contexts = SIDE + min(gap * per_spread >> 14, DISTANCES - 1), SEEN + near * LEVELS + far
    across = code_weighted(coder, weights, contexts, 0, value * side > 0)
    # From here on, samples are numbered outward from the first on that side.
    outward, level, edge = (side, far, gap) if across else (-side, near, -gap)
    first, wanted, bins = guess + side * across, value * outward - across, 0
    while bins < MOST_BINS:
        edge += ONE
        distance = min(edge * per_spread >> 16, DISTANCES - 1)
        beyond = _level(tallies, first + outward * (bins + 1) * width, outward, width) if tallied else 0
        odds = (
            WIDTH + 3 * scale + min(bins, 2),
            DISTANCE + distance,
            ZONE + zone * 6 + min(distance >> 2, 5),
            SEEN + (LEVELS + level) * LEVELS + beyond,
        )
        if not code_weighted(coder, weights, odds, 0, wanted >> bits > bins):
            break
        bins, level = bins + 1, beyond
    if bins == MOST_BINS:
        bins += code_number(coder, weights, (ESCAPE, ESCAPE + NUMBER), max((wanted >> bits) - bins, 0))
        if bins > MAX_CORRECTION >> bits:
            return MAX_CORRECTION + 1
    size = bins << bits
    if tallied:
        for place in range(bits - 1, -1, -1):
            half = 1 << place
            inner = _level(tallies, first + outward * size, outward, half)
            outer = _level(tallies, first + outward * (size + half), outward, half)
            halves = HALF + 4 * place + min(bins, 3), SEEN + (2 * LEVELS + inner) * LEVELS + outer
            size += half * code_weighted(coder, weights, halves, 0, wanted >= size + half)
    elif bits:
        size += code_raw(coder, bits, wanted)
    if unit == 1:
        _tally(tallies, first + outward * size)
    return outward * (size + across)


@inline
def _level(tallies: Ints, first: int, outward: int, count: int) -> int:
    """How often these counts have been seen, from 1 for never."""
    seen = 0
    for k in range(count):
        seen += tallies[np.uint64(first + outward * k & TALLIES - 1)]
    return 1 + (seen if seen < 4 else min(log_scale(seen) // 2 + 2, LEVELS - 2))


@inline
def _tally(tallies: Ints, count: int) -> None:
    at = count & TALLIES - 1
    tallies[at] += 1
    if tallies[at] > MOST_TALLY:
        for i in range(TALLIES):
            tallies[i] = (tallies[i] + 1) >> 1
