"""The encoder's choice of how much of the leads before it each lead's prediction takes.

It is least squares on high-passed signals, since a wandering baseline is large but cheap to code.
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

UNIT = 1 << MIX_BITS
FADING = 0.6  # of the past, with each segment
RIDGE = 1e-3  # of the diagonal, since limb leads depend on each other exactly
PAYBACK = 40  # segments over which new weights must earn their bits


class Mixer(Struct):
    """Products are leads x (1 + REFERENCES): a lead with itself, then with those before it."""

    innovations: Floats  # leads x segment, high-passed
    products: Floats  # of that
    target: Floats  # what the lead being coded leaves unpredicted
    target_products: Floats
    system: Floats  # the normal equations, REFERENCES x (REFERENCES + 1)
    weight: float = 1  # of this segment, so that a loud one does not drown the others


def make_mixer(layout: Layout, leads: int) -> Mixer:
    products, target_products = np.zeros((2, leads, 1 + REFERENCES))
    innovations, system = np.zeros((leads, layout.length)), np.zeros((REFERENCES, REFERENCES + 1))
    return Mixer(innovations, products, np.zeros(layout.length), target_products, system)


@routine
def note_decoded(
    layout: Layout, model: ContextModel, memory: Memory, mixer: Mixer, lead: int, length: int
) -> None:
    filtered, innovations = mixer.innovations[lead], memory.innovations[lead + 1]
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
    """Keep the lead's weights, unless new ones save more bits than they cost."""
    count, own, target, held = min(lead, REFERENCES), memory.own[lead], mixer.target, 0.0
    for t in range(len(original)):
        held = target[t] = held if original[t] == MISSING else np.int64(original[t]) * FINE - own[t]
    _high_pass(layout, model, target, len(original))
    _accumulate(mixer, lead, target, mixer.target_products[lead])
    _solve(mixer, lead, count, mix)
    current, cost = model.mix[lead], 10.0
    for i in range(count):
        cost += 1 + 2 * math.log2(1 + abs(mix[i] - current[i]))
    # Each coded value saves half a bit whenever the energy left halves.
    values = model.leads[lead, BUSY] / 16 + 1 if memory.clock else 30
    if model.leads[lead, LAST_MODE] == RESIDUAL:
        values = len(original) / 16  # its filter makes up for much of a poor mix
    gain = _energy_left(mixer, lead, count, current) / _energy_left(mixer, lead, count, mix)
    if not PAYBACK * values * math.log2(gain) / 2 > cost:
        for i in range(count):
            mix[i] = current[i]


@routine
def _high_pass(layout: Layout, model: ContextModel, values: Floats, length: int) -> None:
    keep = 0.0 if model.leads[0, LAST_MODE] == RESIDUAL else 1 - 1 / (1 + layout.calm / 2)
    value, last = 0.0, values[0]
    for t in range(length):
        value, last = keep * value + (values[t] - last + 1e-9), values[t]  # the constant keeps off denormals
        values[t] = value
    for t in range(length, len(values)):
        values[t] = 0


@routine
def _accumulate(mixer: Mixer, lead: int, filtered: Floats, products: Floats) -> None:
    for i in range(1 + min(lead, REFERENCES)):
        other = mixer.innovations[lead - i] if i else filtered
        products[i] = FADING * products[i] + mixer.weight * dot(filtered, other, len(filtered))


@inline
def _product(mixer: Mixer, lead: int, i: int, j: int) -> float:
    return mixer.products[lead - 1 - min(i, j), abs(i - j)]


@routine
def _energy_left(mixer: Mixer, lead: int, count: int, mix: Ints) -> float:
    energy = whole = mixer.target_products[lead, 0]
    for i in range(count):
        energy -= 2 * mix[i] / UNIT * mixer.target_products[lead, i + 1]
        for j in range(count):
            energy += mix[i] * mix[j] / UNIT**2 * _product(mixer, lead, i, j)
    return max(energy, 1e-6 * whole, 1.0)


@routine
def _solve(mixer: Mixer, lead: int, count: int, mix: Ints) -> None:
    """Gaussian elimination, rounding each weight before solving for the next."""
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
        mix[i] = math.floor(weight + 0.5) if abs(weight) < MAX_MIX else 0
