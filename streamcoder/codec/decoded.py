"""The arrays that a profile's decoder fills."""

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.codec.table import FINE, MAX_ATOMS, Layers
from streamcoder.kernels import Struct, routine


class Decoded(Struct):
    """Samples x leads, and the atoms of each segment and lead in turn, if they are wanted."""

    counts: Counts
    ends: Ints  # of each lead's part of atoms and coefficients, after a leading 0
    atoms: NDArray[np.int32]
    coefficients: Floats


def make_decoded(length: int, leads: int, segments: int) -> Decoded:
    """Room for `length` samples, and for the atoms of `segments` segments."""
    room = segments * leads * MAX_ATOMS
    ends = np.zeros(segments * leads + 1, np.int64)
    return Decoded(np.empty((length, leads), np.int32), ends, np.empty(room, np.int32), np.empty(room))


@routine
def deliver(decoded: Decoded, segment: int, start: int, lead: int, counts: Counts, layers: Layers) -> None:
    """Store one lead of one segment."""
    rows = decoded.counts[start:]
    for t in range(len(counts)):
        rows[t, lead] = counts[t]
    part = segment * decoded.counts.shape[1] + lead
    if part + 1 < len(decoded.ends):
        at = decoded.ends[part]
        for k in range(layers.count):
            decoded.atoms[at + k] = layers.atoms[k]
            decoded.coefficients[at + k] = layers.multiples[k] * (layers.step / FINE)
        decoded.ends[part + 1] = at + layers.count
