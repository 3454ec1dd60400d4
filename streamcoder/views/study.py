"""One recording with all its findings, for the page, the report and the summary."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from streamcoder.block import Block
from streamcoder.monitor import Event, Finding, Thresholds
from streamcoder.signal import Signal
from streamcoder.source import Closing
from streamcoder.store.database import Database
from streamcoder.store.reading import FindingReader
from streamcoder.store.writing import FindingWriter
from streamcoder.views.comparison import Comparison
from streamcoder.views.review import Review


class Seekable(Protocol):
    def between(self, start: int, end: int) -> Iterable[Block]: ...


class Study(Review, Closing):
    """Call `add` with what a monitor finds. It has reached sample `analysed`, and the samples reach `end`."""

    def __init__(
        self,
        name: str,
        signal: Signal,
        samples: Seekable | None,
        start: int,
        end: int,
        thresholds: Thresholds | None = None,
    ) -> None:
        self.thresholds = thresholds or Thresholds()
        self.name, self.analysed, self.finished = name, start, False
        self.comparison: Comparison | None = None
        self._signal, self._samples, self._start, self._end = signal, samples, start, end
        self._database = Database()
        self._writer = FindingWriter(self._database, "")

    @property
    def signal(self) -> Signal:
        return self._signal

    @property
    def start(self) -> int:
        return self._start

    @property
    def end(self) -> int:
        return self._end

    @end.setter
    def end(self, end: int) -> None:
        self._end = end

    @property
    def timelines(self) -> list[tuple[FindingReader, int]]:
        return [(FindingReader(self._database, "", ""), 0)]

    def blocks(self, start: int, end: int) -> Iterable[Block]:
        start, end = max(start, self.start), min(end, self.end)
        return self._samples.between(start, end) if self._samples and start < end else ()

    def events(self, start: int, end: int, limit: int | None = None) -> list[Event]:
        """One that is open reaches as far as the analysis has come."""
        analysed, events = self.analysed, super().events(start, end, limit)
        return [
            one if one.end is not None else replace(one, end=analysed)
            for one in events
            if one.end is not None or start <= analysed
        ]

    def add(self, block: Block | None, findings: Sequence[Finding], heart_rate: float | None) -> None:
        position = max(block.end, self.analysed) if block else self.analysed
        self._writer.add("", self.signal, position, block, findings, heart_rate)
        if block and self.comparison:
            self.comparison.measure(block)
        self.analysed, self._end = position, max(self._end, position)

    def close(self) -> None:
        self._database.close()
