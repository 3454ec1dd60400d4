"""A binary range coder without carries, and numbers coded with it.

Each function both writes and reads: it takes the value to write, which a reader ignores, and returns
the value coded. So the syntax above is written once, and the two directions cannot drift apart.

The coder holds a range of 32-bit numbers. Each bit splits it in proportion to the bit's probability, and one
part is kept. Whenever both ends of the range begin with the same byte, that byte is settled and shifted out.

A bit's probability comes from its *odds*, the logarithm of the ratio of a 1 to a 0. They are the sum of a
few *weights*, one for each of the bit's contexts. After the bit, each of those weights moves toward the
outcome. docs/format.md, section 4, specifies all this.
"""

import math

import numpy as np

from streamcoder.arrays import Bytes, Ints
from streamcoder.kernels import Struct, bit_length, inline, routine

ONE = 1 << 16  # a probability of 1, and a weight that doubles the odds
ODDS_SHIFT = 11  # The odds are looked up in 32nds of an octave,
ODDS_RANGE = 12 * ONE >> ODDS_SHIFT  # up to 12 octaves either way.
PROBABILITIES = np.array(
    [round(ONE / (1 + 2 ** (-(i + 0.5) / 32))) for i in range(-ODDS_RANGE, ODDS_RANGE)], np.int32
)
BITS_FOR_ONE = np.array([-math.log2(p / ONE) for p in PROBABILITIES], np.float32)

# A number's row of weights: one for each step of its exponent, then one for each leading mantissa bit.
EXPONENTS = 10
MANTISSAS = 4
NUMBER = EXPONENTS + MANTISSAS
MAX_EXPONENT = 40  # so that no payload can make a number overflow
RATE_BITS = 5  # A weight is stored above its rate r, and moves by 2**-r of each error.
RATE_MASK = (1 << RATE_BITS) - 1

Rows = tuple[int, ...]  # where rows of weights begin


class Coder(Struct):
    """A place in a payload, and the range coder's state there."""

    data: Bytes
    at: int = 0  # the next byte, which may be past the end
    end: int = 0
    reading: bool = False
    low: int = 0  # the range, with both ends included
    high: int = 0
    code: int = 0  # a reader's next four bytes


@routine
def start_writing(coder: Coder) -> None:
    coder.low = 0
    coder.high = 0xFFFFFFFF
    coder.at = 0
    coder.end = len(coder.data)
    coder.reading = False


@routine
def finish_writing(coder: Coder) -> int:
    """Write the one byte that, followed by zeros, lies in the range. Returns the end of the data."""
    put_byte(coder, (coder.low >> 24) + 1)
    return coder.at


@routine
def start_reading(coder: Coder, at: int, end: int) -> None:
    """Begin on the bytes from `at` to `end`."""
    coder.low = 0
    coder.high = 0xFFFFFFFF
    coder.at = at
    coder.end = end
    coder.reading = True
    coder.code = 0
    for _ in range(4):
        coder.code = (coder.code << 8) | next_byte(coder)


@inline
def bits_written(coder: Coder) -> float:
    """The bits so far, with those that have only narrowed the range."""
    return 8 * coder.at + 32 - math.log2(coder.high - coder.low + 1)


@inline
def put_byte(coder: Coder, byte: int) -> None:
    """Write a byte. One that does not fit is only counted."""
    if coder.at < coder.end:
        coder.data[coder.at] = byte
    coder.at += 1


@inline
def next_byte(coder: Coder) -> int:
    """Read a byte. Past the end, all are 0."""
    at = coder.at
    coder.at += 1
    if at < coder.end:
        return np.int64(coder.data[at]).item()
    return 0


@inline
def _code(coder: Coder, probability: int, bit: bool) -> bool:
    """Code a bit that is 1 with `probability` / ONE. A 1 takes the lower part of the range."""
    low = coder.low
    high = coder.high
    middle = low + ((high - low) * probability >> 16)
    if coder.reading:
        bit = coder.code <= middle
    if bit:
        high = middle
    else:
        low = middle + 1
    while low >> 24 == high >> 24:
        if coder.reading:
            coder.code = ((coder.code & 0xFFFFFF) << 8) | next_byte(coder)
        else:
            put_byte(coder, low >> 24)
        low = (low & 0xFFFFFF) << 8
        high = ((high & 0xFFFFFF) << 8) | 0xFF
    coder.low = low
    coder.high = high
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
    """Where `odds` are found in PROBABILITIES and BITS_FOR_ONE."""
    steps = min(max(odds >> ODDS_SHIFT, -ODDS_RANGE), ODDS_RANGE - 1)
    return np.uint64(steps + ODDS_RANGE)


@inline
def bits_for(odds: int, bit: bool) -> float:
    """What a bit would cost at these odds."""
    if not bit:
        odds = -odds
    return BITS_FOR_ONE[_odds_index(odds)]


@inline
def code_weighted(coder: Coder, weights: Ints, rows: Rows, column: int, bit: bool) -> bool:
    """Code a bit whose odds are the sum of a column of weights, and let those learn from it."""
    probability = PROBABILITIES[_odds_index(odds_of(weights, rows, column))]
    bit = _code(coder, probability, bit)
    # The error is doubled, so that one more shift can round it to the nearest.
    twice_the_error = 2 * (bit * ONE - probability)
    for row in rows:
        weight = weights[np.uint64(row + column)]
        rate = weight & RATE_MASK
        change = ((twice_the_error >> rate) + 1) >> 1
        weights[np.uint64(row + column)] = weight + (change << RATE_BITS)
    return bit


@routine
def code_flag(coder: Coder, weights: Ints, context: int, bit: bool) -> bool:
    """Code a bit with one context."""
    return code_weighted(coder, weights, (context,), 0, bit)


@routine
def code_raw(coder: Coder, bits: int, value: int) -> int:
    """Code the lowest `bits` bits of `value` at even odds, the highest first."""
    coded = 0
    for place in range(bits - 1, -1, -1):
        coded = 2 * coded + _code(coder, ONE // 2, _has_bit(value, place))
    return coded


@inline
def _has_bit(value: int, place: int) -> bool:
    return (value >> place) & 1 == 1


@routine
def code_number(coder: Coder, weights: Ints, rows: Rows, value: int) -> int:
    """Code a number from 0, as an Exp-Golomb code of `value + 1`.

    Its exponent comes first, in unary. Then come its bits after the leading 1. Only the first of those has
    odds worth learning.
    """
    wanted = bit_length(value + 1) - 1
    exponent = 0
    while exponent < MAX_EXPONENT:
        if not code_weighted(coder, weights, rows, min(exponent, EXPONENTS - 1), exponent < wanted):
            break
        exponent += 1
    if exponent == 0:
        return 0
    column = EXPONENTS + min(exponent, MANTISSAS) - 1
    raw_bits = exponent - 1
    first_bit = code_weighted(coder, weights, rows, column, _has_bit(value + 1, raw_bits))
    return ((2 + first_bit) << raw_bits) + code_raw(coder, raw_bits, value + 1) - 1


@routine
def code_signed(coder: Coder, weights: Ints, rows: Rows, value: int) -> int:
    """Code a number's size, then its sign at even odds unless it is 0."""
    size = code_number(coder, weights, rows, abs(value))
    if size and code_raw(coder, 1, int(value < 0)):
        return -size
    return size


@routine
def number_bits(weights: Ints, rows: Rows, value: int) -> float:
    """What `code_number` would spend, for an encoder that weighs its choices."""
    exponent = bit_length(value + 1) - 1
    bits = float(max(exponent - 1, 0))
    for i in range(exponent + 1):
        bits += bits_for(odds_of(weights, rows, min(i, EXPONENTS - 1)), i < exponent)
    if exponent:
        odds = odds_of(weights, rows, EXPONENTS + min(exponent, MANTISSAS) - 1)
        bits += bits_for(odds, _has_bit(value + 1, exponent - 1))
    return bits


@inline
def log_scale(value: int) -> int:
    """Four steps an octave: 0 to 7 are themselves, 8 and 9 give 8, 16 to 19 give 12, and so on."""
    excess = max(bit_length(value) - 3, 0)
    return 4 * excess + (value >> excess)
