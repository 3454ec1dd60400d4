"""A source at which stays take turns, so that it need not be closed for a new subject, and loses nothing."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from streamcoder.block import Block
from streamcoder.source import Source
from streamcoder.sparse import default_shape


class SourceInTurns(Source):
    """Each iteration goes on from the last, and stops before the first block that `is_too_late`."""

    def __init__(self, whole: Source, is_too_late: Callable[[], bool]) -> None:
        self.name = whole.name
        self.signal = whole.signal
        self.first = whole.first
        self.live = whole.live
        self.endless = whole.endless
        self.lossy = whole.lossy
        self.left_out = whole.left_out
        self.has_more = True
        self._whole = whole
        self._is_too_late = is_too_late
        self._blocks = _small_blocks(whole)
        self._next: Block | None = None  # which has been read, and not given

    def __iter__(self) -> Iterator[Block]:
        while (block := self._peek()) is not None:
            # An outage that is only now reported lies before the new stay.
            is_outage = self.live and block.gap is not None
            if self._is_too_late() and not is_outage:
                return
            self._next = None
            yield block

    def await_turn(self) -> bool:
        """Wait for the next stay's first samples, and date the signal by them. Returns whether they came."""
        while (block := self._peek()) is not None and not self._is_too_late():
            if len(block) and not (self.live and block.gap is not None):
                self.first = block.start
                self.signal = replace(self.signal, start_time=self._whole.signal.time_of(block.start))
                return True
            self._next = None
        return False

    def _peek(self) -> Block | None:
        if self._next is None:
            self._next = next(self._blocks, None)
            self.has_more = self._next is not None
        return self._next


def _small_blocks(source: Source) -> Iterator[Block]:
    """A recording is read minutes ahead, and a turn must not have to wait for those."""
    length = default_shape(source.signal.rate).length
    for block in source:
        if source.live or block.gap is not None or not len(block):
            yield block
        else:
            yield from block.pieces(length)
