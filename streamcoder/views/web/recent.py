"""The recent samples as a review, for a stream that has no journal or file behind it."""

from collections.abc import Iterable
from functools import cached_property

from streamcoder.block import Block
from streamcoder.monitor import Finding, Sparsity
from streamcoder.signal import Signal
from streamcoder.store.database import Database
from streamcoder.store.reading import FindingReader
from streamcoder.store.writing import FindingWriter
from streamcoder.views.review import Review
from streamcoder.views.web.history import History, SampleBuffer


class RecentReview(Review):
    """For one answer. Its findings are put into a database of their own, which takes a few milliseconds."""

    def __init__(self, history: History, buffer: SampleBuffer, database: Database) -> None:
        self._history, self._buffer, self._database = history, buffer, database

    @property
    def signal(self) -> Signal:
        return self._buffer.signal

    @property
    def start(self) -> int:
        return self._buffer.start

    @property
    def end(self) -> int:
        return self._buffer.end

    @cached_property
    def timelines(self) -> list[tuple[FindingReader, int]]:
        writer, history = FindingWriter(self._database, ""), self._history
        for segment in self._buffer.segments:
            block = segment.block
            ratios = [] if segment.sr is None else [Sparsity("", "", 0, block.start, block.end, segment.sr)]
            writer.add("", self.signal, block.end, block, ratios, segment.heart_rate)
        events: list[Finding] = [episode.event for episode in history.episodes if episode.run == history.run]
        writer.add("", self.signal, self.end, None, [*self._buffer.beats, *events], None)
        return [(FindingReader(self._database, "", ""), 0)]

    def blocks(self, start: int, end: int) -> Iterable[Block]:
        return (segment.block.between(start, end) for segment in self._buffer.between(start, end).segments)
