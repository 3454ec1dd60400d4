"""The encoder's choice of how much of the leads before it each lead's prediction takes.

A lead's *innovation* is what its own prediction left of it. Leads see the same heart, so one's innovation is
much like a weighted sum of the others'. The weights, the *mix*, are found by least squares on high-passed
signals, since a wandering baseline is large but cheap to code.

The products that least squares needs are summed over the recent segments. New weights cost bits, so they
replace the old ones only if they are likely to earn those back.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.block import MISSING
from streamcoder.codec.adaptive.choices import MAX_MIX
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import BUSY, REFERENCES, ContextModel
from streamcoder.codec.adaptive.templates import MIX_BITS, Memory
from streamcoder.codec.corrections import LAST_MODE
from streamcoder.codec.predictor import RESIDUAL
from streamcoder.codec.table import FINE
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import dot

UNIT = 1 << MIX_BITS  # a weight of 1
FADING = 0.6  # of the past, with each segment
RIDGE = 1e-3  # of the diagonal, since limb leads depend on each other exactly
PAYBACK = 40  # segments over which new weights must earn their bits
CHANGE_BITS = 10.0  # about what it costs to say that the weights change
FIRST_ATOMS = 30  # that a lead is taken to need, before any segment has shown it


class Mixer(Struct):
    """Products are leads x (1 + REFERENCES): a lead with itself, then with those before it, nearest first."""

    innovations: Floats  # leads x segment, high-passed, in FINE units
    products: Floats  # of those
    target: Floats  # a segment: what the own prediction leaves of the original being coded, high-passed
    target_products: Floats  # of that, with itself and with the innovations
    system: Floats  # the normal equations, REFERENCES x (REFERENCES + 1)
    weight: float = 1  # of this segment, so that a loud one does not drown the others


def make_mixer(layout: Layout, leads: int) -> Mixer:
    return Mixer(
        innovations=np.zeros((leads, layout.length)),
        products=np.zeros((leads, 1 + REFERENCES)),
        target=np.zeros(layout.length),
        target_products=np.zeros((leads, 1 + REFERENCES)),
        system=np.zeros((REFERENCES, REFERENCES + 1)),
    )


@routine
def note_decoded(
    layout: Layout, model: ContextModel, memory: Memory, mixer: Mixer, lead: int, length: int
) -> None:
    """Take in the innovation of a lead that has just been coded, for the leads after it."""
    filtered = mixer.innovations[lead]
    innovations = memory.innovations[lead + 1]
    for t in range(length):
        filtered[t] = innovations[t]
    _high_pass(layout, model, filtered, length)
    if lead == 0:
        mixer.weight = 1e6 / (dot(filtered, filtered, length) + length * FINE)
    _accumulate(mixer, lead, filtered, mixer.products[lead])


@routine
def choose_mix(
    layout: Layout, model: ContextModel, memory: Memory, mixer: Mixer, lead: int, original: Counts, mix: Ints
) -> None:
    """Fill `mix` with the lead's present weights, unless new ones save more bits than they cost."""
    count = min(lead, REFERENCES)
    own = memory.own[lead]
    target = mixer.target
    held = 0.0  # A missing sample repeats the one before.
    for t in range(len(original)):
        if original[t] != MISSING:
            held = np.int64(original[t]) * FINE - own[t]
        target[t] = held
    _high_pass(layout, model, target, len(original))
    _accumulate(mixer, lead, target, mixer.target_products[lead])
    _solve(mixer, lead, count, mix)

    current = model.mix[lead]
    cost = CHANGE_BITS
    for i in range(count):
        cost += 1 + 2 * math.log2(1 + abs(mix[i] - current[i]))
    # Each coded value saves half a bit whenever the energy left halves.
    if model.leads[lead, LAST_MODE] == RESIDUAL:
        values = len(original) / 16  # Few samples count, as the layer's filter makes up for a poor mix.
    elif memory.clock:
        values = model.leads[lead, BUSY] / 16 + 1
    else:
        values = FIRST_ATOMS
    gain = _energy_left(mixer, lead, count, current) / _energy_left(mixer, lead, count, mix)
    pays_back = PAYBACK * values * math.log2(gain) / 2 > cost
    if not pays_back:
        for i in range(count):
            mix[i] = current[i]


@routine
def _high_pass(layout: Layout, model: ContextModel, values: Floats, length: int) -> None:
    """Filter the first `length` values in place, and set the others to 0."""
    keep = 1 - 1 / (1 + layout.calm / 2)
    if model.leads[0, LAST_MODE] == RESIDUAL:  # That layer pays for the changes from sample to sample.
        keep = 0.0
    value = 0.0
    last = values[0]
    for t in range(length):
        value = keep * value + (values[t] - last + 1e-9)  # The constant keeps off slow denormal numbers.
        last = values[t]
        values[t] = value
    for t in range(length, len(values)):
        values[t] = 0


@routine
def _accumulate(mixer: Mixer, lead: int, filtered: Floats, products: Floats) -> None:
    """Let `products` fade, and add those of `filtered` with itself and with the leads before."""
    for i in range(1 + min(lead, REFERENCES)):
        other = filtered
        if i:
            other = mixer.innovations[lead - i]
        products[i] = FADING * products[i] + mixer.weight * dot(filtered, other, len(filtered))


@inline
def _product(mixer: Mixer, lead: int, i: int, j: int) -> float:
    """The product of the innovations that `lead` weighs with mix[i] and with mix[j]."""
    return mixer.products[lead - 1 - min(i, j), abs(i - j)]


@routine
def _energy_left(mixer: Mixer, lead: int, count: int, mix: Ints) -> float:
    """The energy that `mix` would have left of the recent targets. It is always above 0."""
    whole = mixer.target_products[lead, 0]
    energy = whole
    for i in range(count):
        energy -= 2 * mix[i] / UNIT * mixer.target_products[lead, i + 1]
        for j in range(count):
            energy += mix[i] * mix[j] / UNIT**2 * _product(mixer, lead, i, j)
    return max(energy, 1e-6 * whole, 1.0)


@routine
def _solve(mixer: Mixer, lead: int, count: int, mix: Ints) -> None:
    """Find the best `mix` by Gaussian elimination, rounding each weight before solving for the next."""
    system = mixer.system
    for i in range(count):
        for j in range(count):
            system[i, j] = _product(mixer, lead, i, j)
        system[i, i] = system[i, i] * (1 + RIDGE) + 1
        system[i, count] = mixer.target_products[lead, i + 1]
    for i in range(count):
        for row in range(i + 1, count):
            share = system[row, i] / system[i, i]
            for j in range(i, count + 1):
                system[row, j] -= share * system[i, j]
    for i in range(count - 1, -1, -1):
        rest = system[i, count]
        for j in range(i + 1, count):
            rest -= system[i, j] * mix[j] / UNIT
        weight = rest / system[i, i] * UNIT
        if abs(weight) < MAX_MIX:
            mix[i] = math.floor(weight + 0.5)
        else:
            mix[i] = 0
