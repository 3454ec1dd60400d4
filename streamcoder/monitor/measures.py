"""Small statistics that the kernels share. numba's own allocate, or take longer to compile."""

import math

import numpy as np

from streamcoder.arrays import Floats, zeros
from streamcoder.kernels import Struct, routine
from streamcoder.kernels.lanes import LANES, larger, largest, load, load_or, splat, total, where_greater

TINY = 1e-30  # keeps a flat lead from dividing by zero
BASELINE_POINTS = 12  # to each side


@routine
def mean(values: Floats) -> float:
    whole = len(values) & -LANES
    sums = load_or(values, whole, splat(values, 0))
    for at in range(0, whole, LANES):
        sums = sums + load(values, at)
    return total(sums) / len(values)


@routine
def peak(values: Floats) -> float:
    highest = splat(values, values[0])
    for at in range(0, len(values), LANES):
        highest = larger(load_or(values, at, highest), highest)
    return largest(highest)


@routine
def trough(values: Floats) -> float:
    lowest = splat(values, values[0])
    for at in range(0, len(values), LANES):
        more = load_or(values, at, lowest)
        lowest = where_greater(lowest, more, more, lowest)
    return -largest(splat(values, 0) - lowest)


@routine
def covariance(first: Floats, second: Floats) -> float:
    """Of two arrays of one length."""
    first_mean, second_mean, sums = splat(first, mean(first)), splat(first, mean(second)), splat(first, 0)
    for at in range(0, len(first), LANES):
        deviations = load_or(first, at, first_mean) - first_mean
        sums = sums + deviations * (load_or(second, at, second_mean) - second_mean)
    return total(sums) / len(first)


@routine
def std(values: Floats) -> float:
    centre, whole = splat(values, mean(values)), len(values) & -LANES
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
def sum_of_products(first: Floats, second: Floats) -> float:
    """Over the length of the `first`."""
    sums = zero = splat(first, 0)
    for at in range(0, len(first), LANES):
        sums = sums + load_or(first, at, zero) * load_or(second, at, zero)
    return total(sums)


@routine
def log_ratio(value: float, reference: float) -> float:
    """Limited, so that no input takes a network far from what it was trained on."""
    return min(max(math.log((value + TINY) / (reference + TINY)), -3.0), 3.0)


@routine
def copy(source: Floats, stride: int, out: Floats) -> None:
    """Fill `out` with every `stride`-th value. It may overlap a `source` that begins later."""
    if stride > 1:
        for i in range(len(out)):
            out[i] = source[np.uint64(stride * i)]
    else:
        for i in range(len(out)):
            out[i] = source[i]


@routine
def outline(wave: Floats, last: int, stride: int, least: float, out: Floats) -> None:
    """Every `stride`-th value up to `last`, without baseline, at a standard size, with peaks compressed."""
    at, reach, size, baseline = last - stride * (len(out) - 1), stride * BASELINE_POINTS, 0.0, 0.0
    for near in range(at - reach, at + reach, stride):
        baseline += wave[near]
    for i in range(len(out)):
        entering = wave[min(at + reach, len(wave) - 1)]
        out[i] = wave[at] - (baseline + entering) / (2 * BASELINE_POINTS + 1)
        size += abs(out[i])
        baseline += entering - wave[at - reach]
        at += stride
    scale = 1 / (size / len(out) + least)
    for i in range(len(out)):
        out[i] = out[i] * scale / math.sqrt(1 + abs(out[i] * scale))


class RunningQuantile(Struct):
    """A `quantile` of the last values, of which there have been `count` in all."""

    ring: Floats
    ordered: Floats
    quantile: float
    count: int = 0
    value: float = 0.0


def running_quantile(length: int, quantile: float = 0.5) -> RunningQuantile:
    return RunningQuantile(zeros(length), zeros(length), quantile)


@routine
def take_in(running: RunningQuantile, value: float) -> None:
    ordered, turn = running.ordered[: running.count + 1], running.count % len(running.ring)
    place = len(ordered) - 1
    while running.count >= len(ordered) and place and ordered[place] != running.ring[turn]:  # the oldest
        place -= 1
    while place and ordered[place - 1] > value:
        ordered[place] = ordered[place - 1]
        place -= 1
    while place + 1 < len(ordered) and ordered[place + 1] < value:
        ordered[place] = ordered[place + 1]
        place += 1
    ordered[place] = running.ring[turn] = value
    running.count += 1
    running.value = ordered[int(running.quantile * len(ordered))]
