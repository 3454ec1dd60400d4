"""A family's scaling function and wavelet, sampled from its filters (the paper's WaveletGen).

The scaling function's values at the integers are an eigenvector of its filter's matrix. The refinement
equation then gives it at the halves, the quarters and so on, and one step with the other filter gives the
wavelet.

Only exact or correctly rounded operations are used, in a fixed order and without BLAS, so every machine
gets the same bits. The codec's atom table depends on that.
"""

import math
from fractions import Fraction

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import UsageError
from streamcoder.sparse.families import Filters


def generators(filters: Filters, depth: int) -> tuple[Floats, Floats]:
    """The scaling function and the wavelet over their supports, at steps of 2**-depth."""
    total = math.fsum(filters.scaling)
    if abs(total) < 1e-9:
        raise UsageError("the scaling filter's taps must not sum to zero")
    taps = tuple(2 * tap / total for tap in filters.scaling)
    scaling = _at_integers(taps)
    for level in range(depth):
        scaling = _refine(scaling, taps, 2**level)
    return scaling, _refine(scaling, filters.wavelet, 2**depth)[::2]


def norm(values: Floats) -> float:
    """The Euclidean norm, with an exact sum."""
    return math.sqrt(math.fsum((values * values).tolist()))


def _refine(scaling: Floats, taps: tuple[float, ...], per_unit: int) -> Floats:
    """The sum of taps[k] * phi(2x - k), on a grid twice as fine as that of `scaling`."""
    refined = np.zeros(len(scaling) + (len(taps) - 1) * per_unit)
    for k, tap in enumerate(taps):
        refined[k * per_unit : k * per_unit + len(scaling)] += tap * scaling
    return refined


def _at_integers(taps: tuple[float, ...]) -> Floats:
    """The scaling function at 0..K: the unit eigenvector of A[i, j] = taps[2i - j] for eigenvalue 1."""
    size = len(taps) - 1
    matrix = [[0.0] * size for _ in range(size)]
    for i in range(size):
        for j in range(size):
            if 0 <= 2 * i - j <= size:
                matrix[i][j] = taps[2 * i - j]
    if np.count_nonzero(abs(np.linalg.eigvals(matrix) - 1) < 1e-7) != 1:
        raise UsageError("no scaling function has this filter: eigenvalue 1 must have multiplicity 1")
    # The equations of (A - I)v = 0 depend on each other, so the last gives way to sum(v) = 1.
    rows = [[*map(Fraction, row), Fraction(0)] for row in matrix]
    for i in range(size):
        rows[i][i] -= 1
    rows[-1] = [Fraction(1)] * (size + 1)
    values = np.array([*map(float, _solve(rows)), 0.0])
    return values / norm(values)


def _solve(rows: list[list[Fraction]]) -> list[Fraction]:
    """Gauss-Jordan elimination of an augmented matrix. scipy's would round differently on each machine."""
    for i in range(len(rows)):
        pivot = next((j for j in range(i, len(rows)) if rows[j][i]), None)
        if pivot is None:
            raise UsageError("no scaling function has this filter: its values at the integers sum to zero")
        rows[i], rows[pivot] = rows[pivot], rows[i]
        unit = [value / rows[i][i] for value in rows[i]]
        rows = [[value - row[i] * u for value, u in zip(row, unit, strict=True)] for row in rows]
        rows[i] = unit
    return [row[-1] for row in rows]
