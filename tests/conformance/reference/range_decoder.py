"""Section 4: the range decoder."""

from dataclasses import dataclass
from types import SimpleNamespace

from .conventions import clip, rnd
from .tables import PRIORS, PRIORS2, RATES2

P = {i: round(65536 / (1 + 2 ** (-(i + 0.5) / 32))) for i in range(-384, 384)}


@dataclass(slots=True)
class Weight:
    """A place in a table, so that a bit can both read it and teach it."""

    value: int
    rate: int | None  # its table's, in version 2


def initial_weights(version):
    """The tables of 4.2 or 9.2 as attributes: `weights.mode[row][column]` is one Weight."""
    if version == 1:
        priors = PRIORS
        rates = {}
    else:
        priors = PRIORS2
        rates = RATES2
    tables = {
        name: [[Weight(2048 * e, rates.get(name)) for e in row] for row in rows]
        for name, rows in priors.items()
    }
    return SimpleNamespace(**tables)


class RangeDecoder:
    """Reads one string of bytes. The weights may outlive it."""

    def __init__(self, data, weights):
        self.weights = weights
        self.bytes = iter(data)
        self.low = 0
        self.high = 0xFFFFFFFF
        self.code = int.from_bytes([self.next_byte() for _ in range(4)], "big")

    # 4.1 Bits

    def next_byte(self):
        return next(self.bytes, 0)

    def decode(self, p):
        """One bit, which is 1 with probability p / 65536."""
        middle = self.low + (((self.high - self.low) * p) >> 16)
        if self.code <= middle:
            b = 1
            self.high = middle
        else:
            b = 0
            self.low = middle + 1
        while (self.low >> 24) == (self.high >> 24):
            self.low = (self.low & 0xFFFFFF) << 8
            self.high = ((self.high & 0xFFFFFF) << 8) | 0xFF
            self.code = ((self.code & 0xFFFFFF) << 8) | self.next_byte()
        return b

    def bit(self, rate, weights):
        p = P[clip(sum(weight.value for weight in weights) >> 11, -384, 383)]
        b = self.decode(p)
        for weight in weights:
            weight.value += rnd(65536 * b - p, weight.rate or rate)
        return b

    # 4.3 Flags and numbers

    def flag(self, weight):
        return self.bit(3, [weight])

    def raw(self, count):
        v = 0
        for _ in range(count):
            v = 2 * v + self.decode(32768)
        return v

    def number(self, *rows):
        """An Exp-Golomb code, modelled by two or more rows of 14 weights."""
        e = 0
        while e < 40 and self.bit(5, [row[min(e, 9)] for row in rows]):
            e += 1
        if e == 0:
            return 0
        c = 9 + min(e, 4)
        top = 2 + self.bit(5, [row[c] for row in rows])
        return (top << (e - 1)) + self.raw(e - 1) - 1

    def signed(self, a, b):
        v = self.number(a, b)
        if v != 0 and self.raw(1):
            return -v
        return v
