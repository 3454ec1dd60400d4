"""Section 1: conventions.

In a port, mind that `//` and `>>` round toward minus infinity, and that `%` is never negative.
"""

MAX_COUNT = 2**31 - 1


class InvalidError(ValueError):
    """The bytes break a rule of the format."""


def require(condition, fault):
    if not condition:
        raise InvalidError(fault)


def rnd(v, k):
    return (v + (1 << (k - 1))) >> k


def clip(v, lo, hi):
    if v < lo:
        return lo
    if v > hi:
        return hi
    return v


def clamp(v, m):
    return clip(v, -m, m)


def mean(values):
    return sum(values) // len(values)


def bitlen(v):
    return v.bit_length()


def logscale(v):
    e = max(bitlen(v) - 3, 0)
    return 4 * e + (v >> e)


def to_count(fine):
    return clamp(rnd(fine, 4), MAX_COUNT)
