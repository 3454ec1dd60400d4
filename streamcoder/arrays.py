"""Names for NumPy's array types, and small helpers. Shape and unit are stated where an array is made."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Counts = NDArray[np.int32]  # samples as the integers of their converter
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Reals = NDArray[Any]  # float32 or float64
Singles = NDArray[np.float32]


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own, which packs and prints as one. An array becomes a tuple."""
    if isinstance(value, np.ndarray) and value.ndim:
        return tuple(value.tolist())
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def make_plain(frozen: object) -> None:
    """Apply `plain` to each field of a frozen dataclass."""
    vars(frozen).update({name: plain(value) for name, value in vars(frozen).items()})


def zeros(*shape: int) -> Floats:
    """Like NumPy's, which lets go of the GIL each time. A busy daemon makes its monitors from hundreds."""
    return np.ndarray(shape, np.float64, bytearray(8 * math.prod(shape)))


def int_zeros(*shape: int) -> Ints:
    return np.zeros(shape, np.int64)


def split_at(values: NDArray[Any], ends: list[int]) -> list[NDArray[Any]]:
    """The parts between consecutive `ends`."""
    used = values[: ends[-1]].copy()  # which frees the unused room
    return [used[start:end] for start, end in pairwise(ends)]


def bridge(samples: Floats) -> int:
    """Replace NaN by straight lines between the samples that exist, and say how many of those there are."""
    known = np.flatnonzero(~np.isnan(samples))
    samples[:] = np.interp(np.arange(len(samples)), known, samples[known]) if len(known) else 0.0
    return len(known)
