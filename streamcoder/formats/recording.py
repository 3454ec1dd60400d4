"""What the sources that read a stored recording share."""

from abc import abstractmethod
from collections.abc import Iterator

from streamcoder.block import Block
from streamcoder.errors import reading
from streamcoder.source import Piece, Source, numbered

PIECE_VALUES = 2**16  # read at a time, over all channels


def spans(length: int, width: int) -> Iterator[tuple[int, int]]:
    """Starts and ends of the pieces in which to read `length` rows of `width` values."""
    step = max(1, PIECE_VALUES // max(width, 1))
    return ((start, min(start + step, length)) for start in range(0, length, step))


class Recording(Source):
    """A stored source that is read piece by piece."""

    @abstractmethod
    def _pieces(self) -> Iterator[Piece]: ...

    def __iter__(self) -> Iterator[Block]:
        with reading(self.name):
            yield from (block for block in numbered(self.signal, self._pieces()) if len(block))
