"""The encoder's choice of the residual layer's corrections: as small as the bound allows."""

import math

from streamcoder.codec.table import Layers
from streamcoder.kernels import Struct, inline, routine

MAX_UNIT = 2**28  # counts
ATTEMPTS = 12  # before the unit is 1, which cannot fail
CUSHION = 6  # a correction is made smaller only with this many times its added error to spare


class Quantiser(Struct):
    """Errors are in counts. A unit is a whole number, so it leaves energy unused, which is spent here."""

    energy: float = 0  # the sum of squared errors allowed
    peak: int = 0  # the largest error allowed
    pace: float = 0  # the energy that each sample may spend
    spare: float = 0  # of that so far
    spent: float = 0
    attempt: int = 0


@routine
def first_unit(quantiser: Quantiser, energy: float, peak: int, length: int, layers: Layers) -> None:
    """Begin on a segment, with the largest unit that is likely to meet the bound."""
    power = energy / length
    unit = int(math.sqrt(12 * power + 1))
    unit -= unit % 2 == 0 and unit * unit + 2 > 12 * power
    layers.unit = min(unit, 2 * peak + 1, MAX_UNIT)
    quantiser.energy, quantiser.peak, quantiser.pace = energy, peak, power
    quantiser.spare = quantiser.spent = quantiser.attempt = 0


@inline
def correction_for(quantiser: Quantiser, miss: int, unit: int) -> int:
    size = (abs(miss) + (unit - 1) // 2) // unit if unit > 1 else abs(miss)
    error = abs(miss) - size * unit
    if size and error + unit <= quantiser.peak:
        size -= CUSHION * float(unit) * (2 * error + unit) <= quantiser.spare
    return size if miss > 0 else -size


@inline
def spend(quantiser: Quantiser, error: int) -> None:
    quantiser.spent += float(error) ** 2
    quantiser.spare += quantiser.pace - float(error) ** 2


@routine
def try_again(quantiser: Quantiser, layers: Layers) -> bool:
    """Whether the segment just coded breaks the bound. If so, get ready to code it more finely."""
    if quantiser.spent <= quantiser.energy:
        return False
    share = quantiser.energy / quantiser.spent
    quantiser.attempt += 1
    quantiser.pace *= 0.98 * share if quantiser.attempt < ATTEMPTS else 0
    if quantiser.attempt > 1 or share < 0.95:
        layers.unit = max(min(layers.unit - 1, int(layers.unit * math.sqrt(share))), 1)
    layers.unit = layers.unit if quantiser.attempt < ATTEMPTS else 1
    quantiser.spare = quantiser.spent = 0
    return True
