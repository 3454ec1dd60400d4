"""Applying corrections: lone spikes, or a residual layer that predicts each sample from those before it."""

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.block import MISSING
from streamcoder.codec.quantiser import Quantiser, correction_for, spend
from streamcoder.codec.table import FINE, FRACTION_BITS, MAX_COUNT, Layers, clamp, rounded, to_count
from streamcoder.kernels import Struct, inline, routine

NONE, SPIKES, RESIDUAL = range(3)  # the modes of corrections

OWN_TAPS = 24  # past changes of what the base leaves
BASE_TAPS, GUIDE_TAPS = 4, 4  # changes of the base and of the guide, from one sample ahead
TAPS = OWN_TAPS + BASE_TAPS + GUIDE_TAPS
TAP_BITS = 20  # fractional bits
MAX_TAP = 1 << 24
MAX_CHANGE = 1 << 25
AGE = TAPS  # where a filter's memory counts its samples
MEMORY = TAPS + 1 + OWN_TAPS  # taps, age, then the last changes


class DelayLines(Struct):
    """Scratch space: changes in time order, with room for the past before them."""

    own: Ints  # OWN_TAPS + a segment, as are the next two
    base: Ints
    guide: Ints
    inputs: Ints  # TAPS
    trial: Ints  # MEMORY: a filter on which the encoder tries a unit
    quantiser: Quantiser


def make_delay_lines(length: int) -> DelayLines:
    own, base, guide = np.zeros((3, length + OWN_TAPS), np.int64)
    return DelayLines(own, base, guide, np.zeros(TAPS, np.int64), np.zeros(MEMORY, np.int64), Quantiser())


@routine
def correct(layers: Layers, base: Ints, out: Counts) -> None:
    """Write the counts where there is no residual layer: the `base`, in FINE units, and any spikes."""
    for t in range(len(out)):
        out[t] = to_count(base[t])
    if layers.mode == SPIKES:
        for t in range(len(out)):
            out[t] = clamp(out[t] + layers.corrections[t] * layers.unit, MAX_COUNT)


@routine
def run_filter(
    layers: Layers, base: Ints, guide: Ints, memory: Ints, lines: DelayLines, out: Counts, original: Counts
) -> None:
    """The residual layer: a normalised least-mean-squares (NLMS) predictor in a closed loop, as in DPCM.

    `guide` is a signal that the decoder already has and that may move with this one. Given the
    `original`, the corrections are chosen here rather than read.
    """
    length, unit = len(out), layers.unit
    taps, own, inputs = memory[:TAPS], lines.own, lines.inputs
    _changes(base[:length], lines.base)
    _changes(guide[:length], lines.guide)
    for i in range(OWN_TAPS):
        own[i] = memory[AGE + 1 + i]
    left = 0
    for t in range(length):
        past = own[t:]
        for i in range(OWN_TAPS):
            inputs[i] = past[i]
        for i in range(BASE_TAPS):
            inputs[OWN_TAPS + i] = lines.base[np.uint64(t + i)] >> 2
            inputs[OWN_TAPS + BASE_TAPS + i] = lines.guide[np.uint64(t + i)]
        total, power = 0, TAPS * FINE * FINE
        for i in range(TAPS):
            total += taps[i] * inputs[i]
            power += inputs[i] * inputs[i]
        expected = rounded(total, TAP_BITS)
        fine = base[t] + left + expected
        guess = to_count(fine)
        # A positive correction points to the side on which the unrounded guess lies.
        side = 1 if fine >= guess * FINE else -1
        if len(original):
            miss = 0 if original[t] == MISSING else (original[t] - guess) * side
            layers.corrections[t] = correction_for(lines.quantiser, miss, unit)
        out[t] = clamp(guess + side * layers.corrections[t] * unit, MAX_COUNT)
        if len(original) and original[t] != MISSING:
            spend(lines.quantiser, original[t] - out[t])
        now = (np.int64(out[t]) << FRACTION_BITS) - base[t]
        change = past[OWN_TAPS] = clamp(now - left, MAX_CHANGE) if t else 0
        left = now
        if t:
            gain = (clamp(change - expected, MAX_CHANGE) << 36) // power >> _slowness(memory[AGE])
            memory[AGE] += 1
            for i in range(TAPS):
                taps[i] = clamp(taps[i] + rounded(gain * inputs[i], 36 - TAP_BITS), MAX_TAP)
    for i in range(OWN_TAPS):
        memory[AGE + 1 + i] = own[length + i]


@inline
def _slowness(age: int) -> int:
    """A young filter learns fast, an old one precisely."""
    return 3 + (age >= 200) + (age >= 800) + (age >= 3200) + (age >= 12800)


@routine
def _changes(values: Ints, out: Ints) -> None:
    """out[t + 2] = values[t] - values[t - 1], and 0 where either is outside."""
    out[0] = out[1] = out[2] = out[len(values) + 2] = 0
    for t in range(1, len(values)):
        out[t + 2] = clamp(values[t] - values[t - 1], MAX_CHANGE)
