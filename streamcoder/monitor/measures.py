"""Small statistics that the kernels share. numba's own allocate, or take longer to compile."""

import math

from streamcoder.arrays import Floats
from streamcoder.kernels import routine

TINY = 1e-30  # keeps a flat lead from dividing by zero
BASELINE_POINTS = 12  # to each side


@routine
def mean(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@routine
def peak(values: Floats) -> float:
    highest = values[0]
    for i in range(len(values)):
        highest = max(highest, values[i])
    return highest


@routine
def covariance(first: Floats, second: Floats) -> float:
    first_mean, second_mean, total = mean(first), mean(second), 0.0
    for i in range(len(first)):
        total += (first[i] - first_mean) * (second[i] - second_mean)
    return total / len(first)


@routine
def std(values: Floats) -> float:
    return math.sqrt(covariance(values, values) + TINY)


@routine
def correlation(first: Floats, second: Floats) -> float:
    return covariance(first, second) / (std(first) * std(second))


@routine
def log_ratio(value: float, reference: float) -> float:
    """Limited, so that no input takes a network far from what it was trained on."""
    return min(max(math.log((value + TINY) / (reference + TINY)), -3.0), 3.0)


@routine
def outline(wave: Floats, last: int, stride: int, least: float, out: Floats) -> None:
    """Every `stride`-th value up to `last`, without baseline, at a standard size, with peaks compressed."""
    size, count = 0.0, len(out)
    for i in range(count):
        at, baseline = last - stride * (count - 1 - i), 0.0
        for j in range(-BASELINE_POINTS, BASELINE_POINTS + 1):
            baseline += wave[min(at + stride * j, len(wave) - 1)]
        out[i] = wave[at] - baseline / (2 * BASELINE_POINTS + 1)
        size += abs(out[i])
    for i in range(count):
        scaled = out[i] / (size / count + least)
        out[i] = scaled / math.sqrt(1 + abs(scaled))
