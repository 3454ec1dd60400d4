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
    """Turn a NumPy scalar into Python's own, so that it packs and prints as one. An array becomes a tuple."""
    if isinstance(value, np.ndarray) and value.ndim:
        return tuple(value.tolist())
    if isinstance(value, np.generic | np.ndarray):
        return value.item()
    return value


def make_plain(frozen: object) -> None:
    """Apply `plain` to each field of a frozen dataclass."""
    fields = vars(frozen)
    fields.update({name: plain(value) for name, value in fields.items()})


def zeros(*shape: int) -> Floats:
    """Return float zeros. Unlike `np.zeros`, this does not let go of the GIL.

    A monitor is made of hundreds of arrays, and in a busy daemon it would wait for the GIL after each.
    """
    return np.ndarray(shape, np.float64, bytearray(8 * math.prod(shape)))


def int_zeros(*shape: int) -> Ints:
    """Return integer zeros of 64 bits."""
    return np.zeros(shape, np.int64)


def split_at(values: NDArray[Any], ends: list[int]) -> list[NDArray[Any]]:
    """Return the parts of `values` between consecutive `ends`."""
    # The parts are views of a copy, so that they do not keep the unused rest of `values` in memory.
    used = values[: ends[-1]].copy()
    return [used[start:end] for start, end in pairwise(ends)]


def bridge(samples: Floats) -> int:
    """Replace NaN in one lead by straight lines between the samples that exist, and count those.

    If no sample exists, all become 0.
    """
    known = np.flatnonzero(~np.isnan(samples))
    if len(known):
        samples[:] = np.interp(np.arange(len(samples)), known, samples[known])
    else:
        samples[:] = 0.0
    return len(known)
