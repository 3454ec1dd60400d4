"""Small statistics that the kernels share. numba's own allocate, or take longer to compile.

Most take one-dimensional arrays and work on LANES values at a time. `load_or` fills the lanes that lie beyond
an array's end with a value that leaves the result unchanged.
"""

import math

import numpy as np

from streamcoder.arrays import Floats, zeros
from streamcoder.kernels import Struct, routine
from streamcoder.kernels.lanes import LANES, larger, largest, load, load_or, splat, total, where_greater

TINY = 1e-30  # keeps a flat lead from dividing by zero
BASELINE_POINTS = 12  # to each side of a point, whose mean is its baseline in an outline
LARGEST_LOG_RATIO = 3.0


@routine
def mean(values: Floats) -> float:
    whole = len(values) & -LANES  # the length, rounded down to whole LANES
    sums = load_or(values, whole, splat(values, 0))
    for at in range(0, whole, LANES):
        sums = sums + load(values, at)
    return total(sums) / len(values)


@routine
def peak(values: Floats) -> float:
    """Return the greatest value."""
    highest = splat(values, values[0])
    for at in range(0, len(values), LANES):
        highest = larger(load_or(values, at, highest), highest)
    return largest(highest)


@routine
def trough(values: Floats) -> float:
    """Return the least value."""
    lowest = splat(values, values[0])
    for at in range(0, len(values), LANES):
        more = load_or(values, at, lowest)
        lowest = where_greater(lowest, more, more, lowest)
    return -largest(splat(values, 0) - lowest)


@routine
def covariance(first: Floats, second: Floats) -> float:
    """Return the covariance of two arrays of one length."""
    first_mean = splat(first, mean(first))
    second_mean = splat(first, mean(second))
    sums = splat(first, 0)
    for at in range(0, len(first), LANES):
        first_deviations = load_or(first, at, first_mean) - first_mean
        second_deviations = load_or(second, at, second_mean) - second_mean
        sums = sums + first_deviations * second_deviations
    return total(sums) / len(first)


@routine
def std(values: Floats) -> float:
    """Return the standard deviation. It is never quite zero, so it is safe to divide by."""
    centre = splat(values, mean(values))
    whole = len(values) & -LANES
    deviations = load_or(values, whole, centre) - centre
    sums = deviations * deviations
    for at in range(0, whole, LANES):
        deviations = load(values, at) - centre
        sums = sums + deviations * deviations
    return math.sqrt(total(sums) / len(values) + TINY)


@routine
def correlation(first: Floats, second: Floats) -> float:
    return covariance(first, second) / (std(first) * std(second))


@routine
def difference(first: Floats, second: Floats) -> float:
    """Return the standard deviation of `first` minus `second`, over the length of `first`."""
    second = second[: len(first)]
    variance = covariance(first, first) + covariance(second, second) - 2 * covariance(first, second)
    return math.sqrt(max(variance, 0.0))


@routine
def sum_of_products(first: Floats, second: Floats) -> float:
    """Return the dot product, over the length of `first`, which `second` must have too."""
    zero = splat(first, 0)
    whole = len(first) & -LANES
    sums = load_or(first, whole, zero) * load_or(second, whole, zero)
    for at in range(0, whole, LANES):
        sums = sums + load(first, at) * load(second, at)
    return total(sums)


@routine
def log_ratio(value: float, reference: float) -> float:
    """Return the log of a ratio, limited so that no input takes a network far from what it was trained on."""
    ratio = (value + TINY) / (reference + TINY)
    return min(max(math.log(ratio), -LARGEST_LOG_RATIO), LARGEST_LOG_RATIO)


@routine
def copy(source: Floats, stride: int, out: Floats) -> None:
    """Fill `out` with every `stride`-th value. It may overlap a `source` that begins later."""
    if stride > 1:
        for i in range(len(out)):
            out[i] = source[np.uint64(stride * i)]  # unsigned, which spares the test for a negative index
    else:
        for i in range(len(out)):
            out[i] = source[i]


@routine
def outline(wave: Floats, last: int, stride: int, least: float, out: Floats) -> None:
    """Fill `out` with a waveform for a network: every `stride`-th value of `wave`, up to index `last`.

    The baseline is taken away, the size is made a standard one, and the peaks are compressed. `least` is
    added to the measured size, so that a flat line is not magnified.
    """
    at = last - stride * (len(out) - 1)
    reach = stride * BASELINE_POINTS
    window_sum = 0.0  # of the points around `at`, without the one that is about to enter
    for near in range(at - reach, at + reach, stride):
        window_sum += wave[near]
    size = 0.0
    for i in range(len(out)):
        entering = wave[min(at + reach, len(wave) - 1)]
        baseline = (window_sum + entering) / (2 * BASELINE_POINTS + 1)
        out[i] = wave[at] - baseline
        size += abs(out[i])
        window_sum += entering - wave[at - reach]
        at += stride
    scale = 1 / (size / len(out) + least)
    for i in range(len(out)):
        scaled = out[i] * scale
        out[i] = scaled / math.sqrt(1 + abs(scaled))


class RunningQuantile(Struct):
    """A quantile of the latest values. Setting `count` to 0 forgets them."""

    ring: Floats  # the values in the order of their coming; a new one overwrites the oldest
    ordered: Floats  # the same values, from least to greatest
    quantile: float  # from 0 to 1
    count: int = 0  # how many values there have been in all
    value: float = 0.0  # the result, or 0 before the first value


def running_quantile(length: int, quantile: float = 0.5) -> RunningQuantile:
    """Return a quantile of the last `length` values, by default their median."""
    return RunningQuantile(zeros(length), zeros(length), quantile)


@routine
def take_in(running: RunningQuantile, value: float) -> None:
    """Add a value by one step of insertion sort, and update the quantile."""
    ordered = running.ordered[: running.count + 1]
    turn = running.count % len(running.ring)

    # Find a free place: the last one, or the oldest value's once the ring is full.
    place = len(ordered) - 1
    if running.count >= len(ordered):
        oldest = running.ring[turn]
        while place > 0 and ordered[place] != oldest:
            place -= 1

    # Move the free place down or up to where the value belongs.
    while place > 0 and ordered[place - 1] > value:
        ordered[place] = ordered[place - 1]
        place -= 1
    while place + 1 < len(ordered) and ordered[place + 1] < value:
        ordered[place] = ordered[place + 1]
        place += 1

    ordered[place] = value
    running.ring[turn] = value
    running.count += 1
    running.value = ordered[int(running.quantile * len(ordered))]
