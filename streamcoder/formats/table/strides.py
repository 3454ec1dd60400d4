"""Columns at a lower rate than their table: they have a value in every so many rows, their *stride*."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamcoder.arrays import Counts, Flags
from streamcoder.block import MISSING
from streamcoder.source import Dropout, Piece

_FEWEST_VALUES = 8  # that show a pattern
_REGULAR = 0.9  # the share of them that must be a stride apart, since rows may be lost


def stride_of(is_present: Flags) -> int:
    """Return the stride of a column that has a value in these rows. It is 1 unless they are regular."""
    spacings = np.diff(np.flatnonzero(is_present))
    if len(spacings) < _FEWEST_VALUES:
        return 1
    stride = int(np.median(spacings))
    if (spacings == stride).mean() < _REGULAR:
        return 1
    return stride


def thinned(pieces: Iterable[Piece], stride: int, width: int) -> Iterator[Piece]:
    """Yield one sample for each `stride` rows: the one that is there."""
    held: Counts = np.empty((0, width), np.int32)  # the rows of a stride that is not yet complete
    for piece in pieces:
        if isinstance(piece, Dropout):
            completing = min(-len(held) % stride, piece.length)
            whole, rest = divmod(piece.length - completing, stride)
            held = np.pad(held, ((0, completing), (0, 0)), constant_values=MISSING)
            if len(held) == stride:
                yield held.max(axis=0, keepdims=True)
                held = held[:0]
            yield Dropout(whole, piece.cause)
            held = np.pad(held, ((0, rest), (0, 0)), constant_values=MISSING)
        else:
            rows = np.concatenate([held, piece])
            complete = len(rows) - len(rows) % stride
            held = rows[complete:]
            yield rows[:complete].reshape(-1, stride, width).max(axis=1)  # MISSING is the least count
    if len(held):
        yield held.max(axis=0, keepdims=True)
