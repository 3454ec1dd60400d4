"""A binary range coder without carries, and numbers coded with it.

Each function both writes and reads: it takes the value to write, which a reader ignores, and returns
the value coded. So the syntax above is written once, and the two directions cannot drift apart.

A bit's odds are the sum of a few weights, chosen by its contexts, which then learn from the outcome.
"""

import math

import numpy as np

from streamcoder.arrays import Bytes, Ints
from streamcoder.kernels import Struct, bit_length, inline, routine

ONE = 1 << 16  # a probability of 1, and a weight that doubles the odds
ODDS_SHIFT = 11  # the odds are looked up in 32nds of an octave
ODDS_RANGE = 12 * ONE >> ODDS_SHIFT
PROBABILITIES = np.array(
    [round(ONE / (1 + 2 ** (-(i + 0.5) / 32))) for i in range(-ODDS_RANGE, ODDS_RANGE)], np.int32
)
BITS_FOR_ONE = np.array([-math.log2(p / ONE) for p in PROBABILITIES], np.float32)

# A number's row of weights: one for each step of its exponent, then one for each leading mantissa bit.
EXPONENTS, MANTISSAS = 10, 4
NUMBER = EXPONENTS + MANTISSAS
MAX_EXPONENT = 40  # so that no payload can make a number overflow
RATE_BITS = 5  # a weight is stored above its rate r, and moves by 2**-r of each error

Rows = tuple[int, ...]  # where rows of weights begin


class Coder(Struct):
    data: Bytes
    at: int = 0
    end: int = 0
    reading: bool = False
    low: int = 0
    high: int = 0
    code: int = 0


@routine
def start_writing(coder: Coder) -> None:
    coder.low, coder.high, coder.at, coder.end, coder.reading = 0, 0xFFFFFFFF, 0, len(coder.data), False


@routine
def finish_writing(coder: Coder) -> int:
    """Write the one byte that, followed by zeros, lies in the range. Returns the end of the data."""
    put_byte(coder, (coder.low >> 24) + 1)
    return coder.at


@routine
def start_reading(coder: Coder, at: int, end: int) -> None:
    coder.low, coder.high, coder.at, coder.end, coder.reading, coder.code = 0, 0xFFFFFFFF, at, end, True, 0
    for _ in range(4):
        coder.code = coder.code << 8 | next_byte(coder)


@inline
def bits_written(coder: Coder) -> float:
    return 8 * coder.at + 32 - math.log2(coder.high - coder.low + 1)


@inline
def put_byte(coder: Coder, byte: int) -> None:
    if coder.at < coder.end:
        coder.data[coder.at] = byte
    coder.at += 1


@inline
def next_byte(coder: Coder) -> int:
    at = coder.at
    coder.at += 1
    return np.int64(coder.data[at]).item() if at < coder.end else 0


@inline
def _code(coder: Coder, probability: int, bit: bool) -> bool:
    low, high = coder.low, coder.high
    middle = low + ((high - low) * probability >> 16)
    if coder.reading:
        bit = coder.code <= middle
    low, high = (low, middle) if bit else (middle + 1, high)
    while low >> 24 == high >> 24:
        if coder.reading:
            coder.code = (coder.code & 0xFFFFFF) << 8 | next_byte(coder)
        else:
            put_byte(coder, low >> 24)
        low, high = (low & 0xFFFFFF) << 8, (high & 0xFFFFFF) << 8 | 0xFF
    coder.low, coder.high = low, high
    return bit


@inline
def odds_of(weights: Ints, rows: Rows, column: int) -> int:
    """The sum of a column of weights."""
    total = 0
    for row in rows:
        total += weights[np.uint64(row + column)] >> RATE_BITS
    return total


@inline
def _odds_index(odds: int) -> np.uint64:
    return np.uint64(min(max(odds >> ODDS_SHIFT, -ODDS_RANGE), ODDS_RANGE - 1) + ODDS_RANGE)


@inline
def bits_for(odds: int, bit: bool) -> float:
    return BITS_FOR_ONE[_odds_index(odds if bit else -odds)]


@inline
def code_weighted(coder: Coder, weights: Ints, rows: Rows, column: int, bit: bool) -> bool:
    """A bit whose odds are the sum of a column of weights."""
    probability = PROBABILITIES[_odds_index(odds_of(weights, rows, column))]
    bit = _code(coder, probability, bit)
    twice_the_error = 2 * (bit * ONE - probability)
    for row in rows:
        weight = weights[np.uint64(row + column)]
        change = (twice_the_error >> (weight & (1 << RATE_BITS) - 1)) + 1 >> 1
        weights[np.uint64(row + column)] = weight + (change << RATE_BITS)
    return bit


@routine
def code_flag(coder: Coder, weights: Ints, context: int, bit: bool) -> bool:
    """A bit with one context."""
    return code_weighted(coder, weights, (context,), 0, bit)


@routine
def code_raw(coder: Coder, bits: int, value: int) -> int:
    """`bits` bits at even odds, the highest first."""
    coded = 0
    for place in range(bits - 1, -1, -1):
        coded = 2 * coded + _code(coder, ONE // 2, value >> place & 1 == 1)
    return coded


@routine
def code_number(coder: Coder, weights: Ints, rows: Rows, value: int) -> int:
    """A number from 0, as an Exp-Golomb code."""
    wanted, exponent = bit_length(value + 1) - 1, 0
    while exponent < MAX_EXPONENT:
        if not code_weighted(coder, weights, rows, min(exponent, EXPONENTS - 1), exponent < wanted):
            break
        exponent += 1
    if exponent == 0:
        return 0
    column, rest = EXPONENTS + min(exponent, MANTISSAS) - 1, exponent - 1
    lead = code_weighted(coder, weights, rows, column, (value + 1) >> rest & 1 == 1)
    return ((2 + lead) << rest) + code_raw(coder, rest, value + 1) - 1


@routine
def code_signed(coder: Coder, weights: Ints, rows: Rows, value: int) -> int:
    """A number's size, then its sign at even odds unless it is 0."""
    size = code_number(coder, weights, rows, abs(value))
    return -size if size and code_raw(coder, 1, int(value < 0)) else size


@routine
def number_bits(weights: Ints, rows: Rows, value: int) -> float:
    """What `code_number` would spend, for an encoder that weighs its choices."""
    exponent = bit_length(value + 1) - 1
    bits = float(max(exponent - 1, 0))
    for i in range(exponent + 1):
        bits += bits_for(odds_of(weights, rows, min(i, EXPONENTS - 1)), i < exponent)
    if exponent:
        odds = odds_of(weights, rows, EXPONENTS + min(exponent, MANTISSAS) - 1)
        bits += bits_for(odds, (value + 1) >> (exponent - 1) & 1 == 1)
    return bits


@inline
def log_scale(value: int) -> int:
    """Four steps an octave: 0 to 7 are themselves, 8 and 9 give 8, 16 to 19 give 12, and so on."""
    excess = max(bit_length(value) - 3, 0)
    return 4 * excess + (value >> excess)
