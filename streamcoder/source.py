"""What every file, device and simulator looks like to the rest of the package."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Self, SupportsIndex

from streamcoder.annotation import Annotation, Annotations
from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.signal import Signal, without_remarks

log = logging.getLogger(__name__)


class Closing:
    """Is closed at the end of a `with` block."""

    def close(self) -> None:
        """Release what is held."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Track(NamedTuple):
    """Channels of one rate, and the `places` that they have among all the channels of their recording.

    A recording's tracks share one clock: sample 0 of each is the same moment.
    """

    source: "Source"
    places: tuple[int, ...]


class Source(Closing, ABC):
    """A signal and its blocks, to be iterated once.

    Each block starts where the one before ended; missing time is a gap block. A live source keeps its
    own pace, and yields an empty block when it stalls, so that what is buffered downstream is sent.
    """

    signal: Signal
    name: str  # a default for the stream's name: never text from inside a file
    live: bool = False
    endless: bool = False  # a device or the simulator: it goes on until it is closed
    repeatable: bool = False  # it can be iterated again
    simulated: bool = False
    lossy: bool = False  # its samples have been coded within a bound once already
    quality: str = ""  # that bound in words, if it is an archive
    first: int = 0  # the number of the first sample
    length: int | None = None  # samples, gaps included, if known before reading
    notes: tuple[str, ...] = ()  # what was understood and from where, for `info`
    left_out: tuple[str, ...] = ()  # what it holds besides samples and does not give, for a warning
    files: tuple[Path, ...] = ()  # those that `open_source` found it in
    garbled: int = 0  # lines that could not be read so far
    _other_names: tuple[str, ...] = ()  # of channels beside the leads, for a warning where they are left out
    _absence: str | None = None  # why a device that has gone cannot be opened again, while that is so
    _spec: str = ""  # by which `open_source` was asked for it
    _gives_annotations: bool = True
    _is_closed: bool = False
    _reopen: "Callable[[], Source] | None" = None  # a file is pickled as the way to open it

    @abstractmethod
    def __iter__(self) -> Iterator[Block]: ...

    def damage(self) -> str | None:
        """What was found to be lost or wrong in the part that has been read, if anything."""
        return None

    def between(self, start: int, end: int) -> Iterator[Block]:
        """Iterate over the samples from `start` up to `end` only."""
        for block in self:
            part = block.between(start, end)
            is_stall = not len(block) and block.start >= start  # which sends off what is held downstream
            if len(part) or part.annotations or is_stall:
                yield part
            if block.end >= end:
                return

    def annotate(self, label: str, text: str = "", *, length: int = 0) -> None:
        """Mark this moment of a live source, or `length` samples from it. Any thread may call this."""
        raise UsageError("only a live source, such as a PushSource or a device, takes annotations")

    def _nudge(self) -> None:
        """From any thread: have a silent device yield an empty block soon, so that its reader wakes."""

    def close(self) -> None:
        """Release the source. From any thread, this makes a live source's iteration end promptly."""
        self._is_closed = True

    def _tracks(self) -> list[Track]:
        """The whole recording: first this source, and then any channels that are not among its leads.

        Whoever asks takes them all. So from then on nothing counts as left out, and annotations number the
        channels by their places. Only this source gives annotations, and it closes the others.
        """
        return [Track(self, tuple(range(len(self.signal.leads))))]

    def _stored_annotations(self) -> Iterable[Annotation]:
        """All that a file holds, in any order, without decoding its samples."""
        return ()

    def _withhold_annotations(self) -> None:
        """From now on it gives none, and neither prefiltering nor comments."""
        self._gives_annotations = False
        self.signal = without_remarks(self.signal)

    def _around(self, time: datetime) -> "Source":
        """The source to read `time` from. Only a journal whose rate has changed has a choice."""
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if self._reopen:
            return self._reopen, ()
        return super().__reduce_ex__(protocol)


def warn_of_left_out(name: str, left_out: Sequence[str]) -> None:
    """Give one warning for all that a stored or sent copy of recording `name` lacks, besides samples."""
    if left_out:
        log.warning("%s: left out: %s", name, "; ".join(left_out))


class Dropout(NamedTuple):
    """Samples that do not exist, and why."""

    length: int
    cause: str


Piece = Counts | Dropout


def piece_length(piece: Piece) -> int:
    if isinstance(piece, Dropout):
        return piece.length
    return len(piece)


def numbered(signal: Signal, pieces: Iterable[Piece]) -> Iterator[Block]:
    """Consecutive `pieces` as blocks, from sample 0."""
    start = 0
    for piece in pieces:
        if isinstance(piece, Dropout):
            block = Block.missing(signal, start, piece.length, piece.cause)
        else:
            block = Block(signal, start, piece)
        start = block.end
        yield block


def annotated(blocks: Iterable[Block], take: Callable[[int, int | None], Annotations]) -> Iterator[Block]:
    """`blocks`, each with what `take` gives for its start and end. An empty one brings what is left."""
    block = None
    for block in blocks:
        if len(block) and (due := take(block.start, block.end)):
            yield replace(block, annotations=due)
        else:
            yield block
    if block is None:
        return
    if rest := take(block.end, None):
        yield replace(block.between(block.end, block.end), annotations=rest)
