"""What a record needs of the place where its samples are stored."""

from collections.abc import Iterable

from streamcoder.block import Block
from streamcoder.signal import Signal
from streamcoder.source import Closing


class StoredSamples(Closing):
    """Samples from `start` up to `end`. One thread adds to them, and any may read.

    This class itself keeps only their extent.
    """

    def __init__(self, signal: Signal | None, start: int = 0, end: int = 0) -> None:
        self._signal = signal
        self._start = start
        self._end = max(start, end)

    @property
    def signal(self) -> Signal | None:
        """None while nothing at all is known of the stream."""
        return self._signal

    @property
    def start(self) -> int:
        return self._start

    @property
    def end(self) -> int:
        return self._end

    def timelines(self) -> dict[str, int]:
        """If the sample numbers have begun anew: each run of them, with the number here of its sample 0."""
        return {}

    def add(self, block: Block) -> None:
        """Be told of the block that the monitor has just seen."""
        self._end = max(self._end, block.end)

    def between(self, start: int, end: int) -> Iterable[Block]:
        """The samples of a range that lies within the extent."""
        return ()
