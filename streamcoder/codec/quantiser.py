"""The encoder's choice of the residual layer's corrections: as small as the bound allows.

A correction is a whole number of *units*, and a larger unit makes corrections smaller and cheaper. A segment
is first coded with the largest unit that is likely to meet the bound. If its error turns out too large, it is
coded again more finely, and in the end with a unit of 1, which leaves no error at all.

A unit is a whole number of counts, so it seldom uses all the error that is allowed. What it leaves is spent
on rounding some corrections toward zero.
"""

import math

from streamcoder.codec.table import Layers
from streamcoder.kernels import Struct, inline, routine

MAX_UNIT = 2**28  # counts
ATTEMPTS = 12  # before the unit is 1, which cannot fail
CUSHION = 6  # A correction is made smaller only with this many times its added error to spare.
NEAR_MISS = 0.95  # A first attempt that comes this close to the bound is repeated with the same unit.
CAUTION = 0.98  # Each further attempt aims this far below what would just have met the bound.


class Quantiser(Struct):
    """The budget of one segment. Errors are in counts, and energies are sums of squared errors."""

    energy: float = 0  # that is allowed
    peak: int = 0  # the largest error allowed
    pace: float = 0  # the energy that each sample may spend
    spare: float = 0  # what the samples so far have left of that
    spent: float = 0  # the energy so far
    attempt: int = 0


@routine
def first_unit(quantiser: Quantiser, energy: float, peak: int, length: int, layers: Layers) -> None:
    """Begin on a segment, with the largest unit that is likely to meet the bound."""
    power = energy / length
    # Rounding integers to a unit u leaves a power of (u * u - 1) / 12, or (u * u + 2) / 12 if u is even.
    unit = int(math.sqrt(12 * power + 1))
    if unit % 2 == 0 and unit * unit + 2 > 12 * power:
        unit -= 1
    layers.unit = min(unit, 2 * peak + 1, MAX_UNIT)
    quantiser.energy = energy
    quantiser.peak = peak
    quantiser.pace = power
    quantiser.spare = 0
    quantiser.spent = 0
    quantiser.attempt = 0


@inline
def correction_for(quantiser: Quantiser, miss: int, unit: int) -> int:
    """Choose the correction, in units, for a guess that is `miss` counts too low."""
    size = abs(miss)
    if unit > 1:
        size = (size + (unit - 1) // 2) // unit
    error = abs(miss) - size * unit
    if size and error + unit <= quantiser.peak:
        # One unit less would add unit * (2 * error + unit) to the energy.
        affordable = CUSHION * float(unit) * (2 * error + unit) <= quantiser.spare
        size -= affordable
    if miss > 0:
        return size
    return -size


@inline
def spend(quantiser: Quantiser, error: int) -> None:
    """Account for the error that a sample is left with."""
    quantiser.spent += float(error) ** 2
    quantiser.spare += quantiser.pace - float(error) ** 2


@routine
def try_again(quantiser: Quantiser, layers: Layers) -> bool:
    """Say whether the segment just coded breaks the bound. If so, get ready to code it more finely."""
    if quantiser.spent <= quantiser.energy:
        return False
    share = quantiser.energy / quantiser.spent
    quantiser.attempt += 1
    if quantiser.attempt >= ATTEMPTS:
        quantiser.pace = 0
        layers.unit = 1
    else:
        quantiser.pace *= CAUTION * share
        if quantiser.attempt > 1 or share < NEAR_MISS:
            in_proportion = int(layers.unit * math.sqrt(share))
            layers.unit = max(min(layers.unit - 1, in_proportion), 1)
    quantiser.spare = 0
    quantiser.spent = 0
    return True
