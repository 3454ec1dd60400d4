"""What every file, device and simulator looks like to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsIndex

from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.signal import Signal


class Closing:
    """Is closed at the end of a `with` block."""

    def close(self) -> None:
        """Release what is held."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Source(Closing, ABC):
    """A signal and its blocks, to be iterated once.

    Each block starts where the one before ended; missing time is a gap block. A live source keeps its
    own pace, and yields an empty block when it stalls, so that what is buffered downstream is sent.
    """

    signal: Signal
    name: str  # a default for the stream's name: never text from inside a file
    live: bool = False
    endless: bool = False  # a device or the simulator: it goes on until it is closed
    first: int = 0  # the number of the first sample
    length: int | None = None  # samples, gaps included, if known before reading
    notes: tuple[str, ...] = ()  # what was understood and from where, for `info`
    files: tuple[Path, ...] = ()  # those that `open_source` found it in
    garbled: int = 0  # lines that could not be read so far
    _reopen: "Callable[[], Source] | None" = None  # a file is pickled as the way to open it

    @abstractmethod
    def __iter__(self) -> Iterator[Block]: ...

    def between(self, start: int, end: int) -> Iterator[Block]:
        """Iterate over the samples from `start` up to `end` only."""
        for block in self:
            if len(part := block.between(start, end)):
                yield part
            if block.end >= end:
                return

    def close(self) -> None:
        """Release the source. From any thread, this makes a live source's iteration end promptly."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return (self._reopen, ()) if self._reopen else super().__reduce_ex__(protocol)


class Dropout(NamedTuple):
    """Samples that do not exist, and why."""

    length: int
    cause: str


Piece = Counts | Dropout


def piece_length(piece: Piece) -> int:
    return piece.length if isinstance(piece, Dropout) else len(piece)


def numbered(signal: Signal, pieces: Iterable[Piece]) -> Iterator[Block]:
    """Consecutive `pieces` as blocks, from sample 0."""
    start = 0
    for piece in pieces:
        block = (
            Block.missing(signal, start, *piece)
            if isinstance(piece, Dropout)
            else Block(signal, start, piece)
        )
        start = block.end
        yield block
