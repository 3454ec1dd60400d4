"""The syntax of corrections, which both profiles share."""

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

MODE, UNIT, SPIKE_RUN, SPIKE_SIZE = map(offset, ["mode", "unit", "spike_run", "spike_size"])
SCALE, TREND, ZONE, ESCAPE, SIGN = (
    offset(f"residual_{n}") for n in ["scale", "trend", "zone", "escape", "sign"]
)

MAX_CORRECTION = 2**33  # units; times MAX_UNIT it still fits 64 bits

# What a lead remembers of its corrections.
LAST_MODE, LAST_UNIT, SLOW_SIZE, FAST_SIZE = range(4)
CORRECTION_STATE = 4


@routine
def code_corrections(coder: Coder, weights: Ints, lead_state: Ints, length: int, layers: Layers) -> bool:
    """Code the mode, the unit and any spikes, but not a residual layer. False if they break a limit."""
    mode = NONE
    if code_flag(coder, weights, MODE + 2 * lead_state[LAST_MODE], layers.mode != NONE):
        dense = code_flag(coder, weights, MODE + 2 * lead_state[LAST_MODE] + 1, layers.mode == RESIDUAL)
        mode = RESIDUAL if dense else SPIKES
    layers.mode = lead_state[LAST_MODE] = mode
    if mode == NONE:
        return True
    change = layers.unit - 1 - lead_state[LAST_UNIT]
    lead_state[LAST_UNIT] += code_signed(coder, weights, (UNIT, UNIT + NUMBER), change)
    layers.unit = lead_state[LAST_UNIT] + 1
    if not 1 <= layers.unit <= MAX_UNIT:
        return False
    return mode != SPIKES or _code_spikes(coder, weights, layers.corrections[:length])


@routine
def _code_spikes(coder: Coder, weights: Ints, corrections: Ints) -> bool:
    """For each spike, 1 plus the zeros before it, and its value; then 0."""
    at = 0
    while True:
        following = at
        while not coder.reading and following < len(corrections) and corrections[following] == 0:
            following += 1
        run = following - at + 1 if following < len(corrections) else 0
        run = code_number(coder, weights, (SPIKE_RUN, SPIKE_RUN + NUMBER), run)
        following = at + run - 1 if run else len(corrections)
        for t in range(at, min(following, len(corrections))):
            corrections[t] = 0
        if following >= len(corrections):
            return run == 0
        spike = corrections[following]
        corrections[following] = code_signed(coder, weights, (SPIKE_SIZE, SPIKE_SIZE + NUMBER), spike)
        if abs(corrections[following]) > MAX_CORRECTION:
            return False
        at = following + 1


@routine
def code_golomb(coder: Coder, weights: Ints, lead_state: Ints, zones: Ints, layers: Layers) -> bool:
    """A residual layer as Golomb codes, which follow two running means of the size, in 256ths."""
    slow, fast, corrections = lead_state[SLOW_SIZE], lead_state[FAST_SIZE], layers.corrections
    for t in range(len(zones)):
        usual = (slow + fast) >> 5
        raw_bits = max(bit_length(usual) - 6, 0)
        scale = log_scale(usual >> raw_bits) + (8 if raw_bits else 0)
        trend = min(max(log_scale(fast + 64) - log_scale(slow + 64) + 5, 0), 11)
        size = 0 if coder.reading else abs(corrections[t])
        steps, rows = 0, (SCALE + scale * BINS, TREND + trend * BINS, ZONE + zones[t] * BINS)
        while steps < BINS:
            if not code_weighted(coder, weights, rows, steps, size >> raw_bits > steps):
                break
            steps += 1
        if steps == BINS:
            steps += code_number(coder, weights, (ESCAPE, ESCAPE + NUMBER), max((size >> raw_bits) - BINS, 0))
        if steps > MAX_CORRECTION >> raw_bits:
            return False
        size = (steps << raw_bits) + code_raw(coder, raw_bits, size) if raw_bits else steps
        negative = size and code_weighted(coder, weights, (SIGN,), scale, corrections[t] < 0)
        corrections[t] = -size if negative else size
        slow += ((size << 8) - slow) >> 5
        fast += ((size << 8) - fast) >> 2
    lead_state[SLOW_SIZE], lead_state[FAST_SIZE] = slow, fast
    return True
