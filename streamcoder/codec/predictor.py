"""Applying corrections: lone spikes, or a residual layer that predicts each sample from those before it.

The *base* is a segment's prediction plus its atoms. Corrections turn it into the decoded counts, in one of
three modes. With NONE the base is only rounded. With SPIKES a few samples are moved by whole units.

With RESIDUAL every sample has a correction, which counts from a guess. The guess is the base, plus what the
base left of the sample before, plus the change in that which a filter expects. The filter learns as it goes,
by normalised least mean squares (NLMS), and sees only decoded samples, so encoder and decoder agree. It is
the residual layer of the plain profile, and of the adaptive one in format version 1. docs/format.md, section
5.3, specifies it.
"""

import numpy as np

from streamcoder.arrays import Counts, Ints, int_zeros
from streamcoder.block import MISSING
from streamcoder.codec.quantiser import Quantiser, correction_for, spend
from streamcoder.codec.table import FINE, FRACTION_BITS, MAX_COUNT, Layers, clamp, rounded, to_count
from streamcoder.kernels import Struct, inline, routine

NONE, SPIKES, RESIDUAL = range(3)  # the modes of corrections

OWN_TAPS = 24  # past changes of what the base leaves
BASE_TAPS = 4  # changes of the base, up to one sample ahead
GUIDE_TAPS = 4  # the same of the guide
TAPS = OWN_TAPS + BASE_TAPS + GUIDE_TAPS
TAP_BITS = 20  # fractional bits of a tap
GAIN_BITS = 36  # fractional bits of the gain by which the taps move
MAX_TAP = 1 << 24
MAX_CHANGE = 1 << 25  # in FINE units

# A filter's memory is its taps, the number of samples that it has learned from, and the last changes.
AGE = TAPS
MEMORY = TAPS + 1 + OWN_TAPS


class DelayLines(Struct):
    """Scratch space: changes in time order and FINE units, with room for the past before them."""

    own: Ints  # OWN_TAPS + a segment, as are the next two
    base: Ints
    guide: Ints
    inputs: Ints  # TAPS
    trial: Ints  # MEMORY: a filter on which the encoder tries a unit
    quantiser: Quantiser


def make_delay_lines(length: int) -> DelayLines:
    own, base, guide = int_zeros(3, length + OWN_TAPS)
    return DelayLines(own, base, guide, int_zeros(TAPS), int_zeros(MEMORY), Quantiser())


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
    """Write the counts of a residual layer to `out`, and let the filter in `memory` learn from them.

    `guide` is a signal that the decoder already has and that may move with this one. An encoder gives the
    `original`, and the corrections are then chosen here. A decoder gives an empty one.
    """
    length = len(out)
    unit = layers.unit
    taps = memory[:TAPS]
    own = lines.own
    inputs = lines.inputs
    _changes(base[:length], lines.base)
    _changes(guide[:length], lines.guide)
    for i in range(OWN_TAPS):
        own[i] = memory[AGE + 1 + i]
    left = 0  # what the base left of the sample before
    for t in range(length):
        # Guess the sample.
        past = own[t:]
        for i in range(OWN_TAPS):
            inputs[i] = past[i]
        for i in range(BASE_TAPS):
            inputs[OWN_TAPS + i] = lines.base[np.uint64(t + i)] >> 2
            inputs[OWN_TAPS + BASE_TAPS + i] = lines.guide[np.uint64(t + i)]
        total = 0
        power = TAPS * FINE * FINE  # One count more for each input keeps a flat signal's gain small.
        for i in range(TAPS):
            total += taps[i] * inputs[i]
            power += inputs[i] * inputs[i]
        expected = rounded(total, TAP_BITS)
        fine = base[t] + left + expected
        guess = to_count(fine)

        # Correct it. A positive correction points to the side on which the unrounded guess lies.
        side = 1 if fine >= guess * FINE else -1
        if len(original):
            miss = 0
            if original[t] != MISSING:
                miss = (original[t] - guess) * side
            layers.corrections[t] = correction_for(lines.quantiser, miss, unit)
        out[t] = clamp(guess + side * layers.corrections[t] * unit, MAX_COUNT)
        if len(original) and original[t] != MISSING:
            spend(lines.quantiser, original[t] - out[t])

        # Learn from it. The first sample teaches nothing, since each segment has a base of its own.
        now = (np.int64(out[t]) << FRACTION_BITS) - base[t]
        if t:
            change = clamp(now - left, MAX_CHANGE)
            past[OWN_TAPS] = change
            error = clamp(change - expected, MAX_CHANGE)
            gain = ((error << GAIN_BITS) // power) >> _slowness(memory[AGE])
            memory[AGE] += 1
            for i in range(TAPS):
                taps[i] = clamp(taps[i] + rounded(gain * inputs[i], GAIN_BITS - TAP_BITS), MAX_TAP)
        else:
            past[OWN_TAPS] = 0
        left = now
    for i in range(OWN_TAPS):
        memory[AGE + 1 + i] = own[length + i]


@inline
def _slowness(age: int) -> int:
    """How often the gain is halved. A young filter learns fast, and an old one precisely."""
    return 3 + (age >= 200) + (age >= 800) + (age >= 3200) + (age >= 12800)


@routine
def _changes(values: Ints, out: Ints) -> None:
    """Set out[t + 2] to values[t] - values[t - 1], and to 0 where either is outside."""
    out[0] = out[1] = out[2] = out[len(values) + 2] = 0
    for t in range(1, len(values)):
        out[t + 2] = clamp(values[t] - values[t - 1], MAX_CHANGE)
