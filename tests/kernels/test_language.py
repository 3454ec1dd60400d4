"""Kernels have their own arrays, ranges and extremes. Each must do as Python's and NumPy's do."""

import itertools
import math

import numpy as np
import pytest

from streamcoder.arrays import Floats, Ints
from streamcoder.kernels import Constant, Struct
from streamcoder.kernels import cache as kernel_cache
from streamcoder.kernels import kernel as compiled
from streamcoder.kernels.lanes import add_product, load_or, splat, total


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """The cache would not notice a change in this file."""
    monkeypatch.setattr(kernel_cache, "_folders", list)
    monkeypatch.setattr(kernel_cache, "writable_folder", lambda: None)
    monkeypatch.setattr(kernel_cache, "announce_compiling", lambda kept: None)


def checksum_of_slice(values: Ints, row: int, start: int, stop: int) -> int:
    checksum = 1000 * len(values[start:]) + values[row, -1] + values[row][0]
    for part in (values[row, start:stop], values[row][:stop], values[row, start:]):
        for value in part:
            checksum = 3 * checksum + value
    return checksum


def checksum_of_range(start: int, stop: int, step: int) -> int:
    checksum = 0
    for value in range(start, stop, step):
        checksum = 3 * checksum + value
    for value in range(start, stop):
        checksum = 3 * checksum + value
    for value in range(stop):
        checksum += value
    return checksum


def extremes(first: float, second: float, third: int) -> tuple[float, float]:
    return min(first, second), max(first, second, third)


def test_indices_and_slices():
    values = np.arange(12).reshape(3, 4)
    kernel = compiled(checksum_of_slice)
    for case in itertools.product(range(-3, 3), range(-6, 7), range(-6, 7)):
        assert kernel(values, *case) == checksum_of_slice(values, *case), case


def test_ranges():
    kernel = compiled(checksum_of_range)
    for case in itertools.product(range(-4, 5), range(-4, 5), (-3, -1, 1, 2)):
        assert kernel(*case) == checksum_of_range(*case), case


def test_min_and_max_treat_nan_as_python_does():
    kernel = compiled(extremes)
    numbers = (-1.5, 2.5, math.nan, math.inf)
    for case in itertools.product(numbers, numbers, (-2, 3)):
        np.testing.assert_equal(kernel(*case), extremes(*case))


class Tally(Struct):
    values: Floats
    sum: float = 0.5


class Tallies(Struct):
    each: list[Tally]
    factor: Constant
    calls: int = 0


def add_up(tallies: Tallies) -> None:
    tallies.calls += 1
    for tally in tallies.each:
        tally.sum += tallies.factor * total(load_or(tally.values, 0, splat(tally.values, 0)))


def test_python_and_kernels_share_a_structs_numbers():
    kernel = compiled(add_up)
    for factor in (2, 3):
        tallies = Tallies([Tally(np.ones(20)[:length]) for length in (0, 5, 16, 20)], factor)
        tallies.calls = 7
        tallies.each[1].sum = -1.0
        kernel(tallies)
        assert tallies.calls == 8
        assert [one.sum for one in tallies.each] == [0.5, 5 * factor - 1, *[16 * factor + 0.5] * 2]


def sum_of_products(values: Floats) -> float:
    return total(add_product(splat(values, values[0]), splat(values, values[1]), splat(values, values[2])))


def test_the_decoders_products_are_rounded_before_they_are_added():
    assert compiled(sum_of_products)(np.array([-1, 1 + 2.0**-30, 1 - 2.0**-30])) == 0
