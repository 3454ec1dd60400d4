"""The syntax of corrections, which both profiles share. docs/format.md, section 5.2, specifies it.

First comes the mode, and unless that is NONE, the unit as a change from the last one. Spikes follow at once,
as runs of zeros and the values between them. A residual layer is coded by the caller: with `code_golomb`
here, or in the adaptive profile of version 2 with adaptive/residual.py.
"""

from streamcoder.arrays import Ints
from streamcoder.codec.predictor import NONE, RESIDUAL, SPIKES
from streamcoder.codec.quantiser import MAX_UNIT
from streamcoder.codec.rangecoder import (
    NUMBER,
    Coder,
    code_flag,
    code_number,
    code_raw,
    code_signed,
    code_weighted,
    log_scale,
)
from streamcoder.codec.table import Layers
from streamcoder.codec.weights import BINS, offset
from streamcoder.kernels import bit_length, routine

# Where the tables of weights begin.
MODE = offset("mode")
UNIT = offset("unit")
SPIKE_RUN = offset("spike_run")
SPIKE_SIZE = offset("spike_size")
SCALE = offset("residual_scale")
TREND = offset("residual_trend")
ZONE = offset("residual_zone")
ESCAPE = offset("residual_escape")
SIGN = offset("residual_sign")

MAX_CORRECTION = 2**33  # units; times MAX_UNIT it still fits 64 bits

# What a lead remembers of its corrections. LAST_UNIT is the unit less 1, so that a fresh state is all zeros.
LAST_MODE, LAST_UNIT, SLOW_SIZE, FAST_SIZE = range(4)
CORRECTION_STATE = 4


@routine
def code_corrections(coder: Coder, weights: Ints, lead_state: Ints, length: int, layers: Layers) -> bool:
    """Code the mode, the unit and any spikes, but not a residual layer. False if they break a limit."""
    context = MODE + 2 * lead_state[LAST_MODE]
    if not code_flag(coder, weights, context, layers.mode != NONE):
        mode = NONE
    elif code_flag(coder, weights, context + 1, layers.mode == RESIDUAL):
        mode = RESIDUAL
    else:
        mode = SPIKES
    layers.mode = mode
    lead_state[LAST_MODE] = mode
    if mode == NONE:
        return True
    change = layers.unit - 1 - lead_state[LAST_UNIT]
    lead_state[LAST_UNIT] += code_signed(coder, weights, (UNIT, UNIT + NUMBER), change)
    layers.unit = lead_state[LAST_UNIT] + 1
    if not 1 <= layers.unit <= MAX_UNIT:
        return False
    if mode == SPIKES:
        return _code_spikes(coder, weights, layers.corrections[:length])
    return True


@routine
def _code_spikes(coder: Coder, weights: Ints, corrections: Ints) -> bool:
    """Code each spike as 1 plus the zeros before it, and then its value. A run of 0 ends the list."""
    length = len(corrections)
    at = 0
    while True:
        # A writer looks for the next spike, and a reader learns its place from the run.
        spike_at = at
        while not coder.reading and spike_at < length and corrections[spike_at] == 0:
            spike_at += 1
        run = 0
        if spike_at < length:
            run = spike_at - at + 1
        run = code_number(coder, weights, (SPIKE_RUN, SPIKE_RUN + NUMBER), run)
        if run:
            spike_at = at + run - 1
        else:
            spike_at = length
        for t in range(at, min(spike_at, length)):
            corrections[t] = 0
        if spike_at >= length:
            return run == 0
        spike = code_signed(coder, weights, (SPIKE_SIZE, SPIKE_SIZE + NUMBER), corrections[spike_at])
        corrections[spike_at] = spike
        if abs(spike) > MAX_CORRECTION:
            return False
        at = spike_at + 1


@routine
def code_golomb(coder: Coder, weights: Ints, lead_state: Ints, zones: Ints, layers: Layers) -> bool:
    """Code a residual layer as Golomb codes. False if it breaks a limit.

    Each correction's size is split into high bits, which are sent in unary with learned odds, and low bits,
    which are sent raw. The split and the odds follow a slow and a fast running mean of the size, in 256ths.
    `zones` has an entry for each sample.
    """
    slow = lead_state[SLOW_SIZE]
    fast = lead_state[FAST_SIZE]
    corrections = layers.corrections
    for t in range(len(zones)):
        usual = (slow + fast) >> 5  # their mean, in 16ths
        raw_bits = max(bit_length(usual) - 6, 0)
        scale = log_scale(usual >> raw_bits)
        if raw_bits:
            scale += 8
        trend = min(max(log_scale(fast + 64) - log_scale(slow + 64) + 5, 0), 11)
        rows = (SCALE + scale * BINS, TREND + trend * BINS, ZONE + zones[t] * BINS)

        size = 0
        if not coder.reading:
            size = abs(corrections[t])
        wanted = size >> raw_bits
        steps = 0
        while steps < BINS:
            if not code_weighted(coder, weights, rows, steps, wanted > steps):
                break
            steps += 1
        if steps == BINS:
            steps += code_number(coder, weights, (ESCAPE, ESCAPE + NUMBER), max(wanted - BINS, 0))
        if steps > MAX_CORRECTION >> raw_bits:
            return False
        if raw_bits:
            size = (steps << raw_bits) + code_raw(coder, raw_bits, size)
        else:
            size = steps
        correction = size
        if size and code_weighted(coder, weights, (SIGN,), scale, corrections[t] < 0):
            correction = -size
        corrections[t] = correction

        slow += ((size << 8) - slow) >> 5
        fast += ((size << 8) - fast) >> 2
    lead_state[SLOW_SIZE] = slow
    lead_state[FAST_SIZE] = fast
    return True
