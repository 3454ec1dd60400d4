"""What the sources that read a stored recording share."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import Block
from streamcoder.errors import DataError
from streamcoder.signal import Signal
from streamcoder.source import Source

PIECE_VALUES = 2**16  # read at a time, over all channels


class Gap(NamedTuple):
    """Samples that do not exist, and why."""

    length: int
    cause: str


Piece = NDArray[np.int32] | Gap


def numbered(signal: Signal, pieces: Iterable[Piece]) -> Iterator[Block]:
    """Consecutive `pieces` as blocks, from sample 0."""
    start = 0
    for piece in pieces:
        block = (
            Block.missing(signal, start, *piece) if isinstance(piece, Gap) else Block(signal, start, piece)
        )
        start = block.end
        yield block


def spans(length: int, width: int) -> Iterator[tuple[int, int]]:
    """Starts and ends of the pieces in which to read `length` rows of `width` values."""
    step = max(1, PIECE_VALUES // max(width, 1))
    return ((start, min(start + step, length)) for start in range(0, length, step))


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Report the system's errors as a failure to read `name`."""
    try:
        yield
    except OSError as error:
        raise DataError(f"cannot read {error.filename or name}: {error.strerror or error}") from error


class Stored(Source):
    """A source that is all there. `files` are those that `open_source` found it in."""

    files: tuple[Path, ...] = ()


class Recording(Stored):
    """A stored source that is read piece by piece."""

    @abstractmethod
    def _pieces(self) -> Iterator[Piece]: ...

    def __iter__(self) -> Iterator[Block]:
        with reading(self.name):
            yield from (block for block in numbered(self.signal, self._pieces()) if len(block))
