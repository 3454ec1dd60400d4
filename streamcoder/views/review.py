"""A stream's past: its samples at any place, and the findings stored for them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

from streamcoder.block import Block
from streamcoder.monitor import Event
from streamcoder.monitor.findings import Label, urgency_rank
from streamcoder.signal import Signal
from streamcoder.store.reading import FindingReader, TrendBin


class Review(ABC):
    """Its samples run from `start` up to `end`, as does each range here. Any thread may ask."""

    @property
    def has_signal(self) -> bool:
        """Until it has, nothing else may be asked."""
        return True

    @property
    @abstractmethod
    def signal(self) -> Signal: ...

    @property
    @abstractmethod
    def start(self) -> int: ...

    @property
    @abstractmethod
    def end(self) -> int: ...

    @property
    @abstractmethod
    def timelines(self) -> list[tuple[FindingReader, int]]:
        """Oldest first, each with the number here of its sample 0."""

    @abstractmethod
    def blocks(self, start: int, end: int) -> Iterable[Block]: ...

    def beats(self, start: int, end: int) -> list[tuple[int, Label]]:
        return [
            (sample + shift, label)
            for reader, shift in self.timelines
            for sample, label in reader.beats(start - shift, end - shift)
        ]

    def events(self, start: int, end: int, limit: int | None = None) -> list[Event]:
        """Those that reach into the range, the most urgent first."""
        events = [
            replace(one, start=one.start + shift, end=None if one.end is None else one.end + shift)
            for reader, shift in self.timelines
            for one in reader.events(start - shift, end - shift, limit or -1)
        ]
        return sorted(events, key=lambda event: urgency_rank(event.kind))[:limit]

    def trend(self, start: int, end: int, step: int) -> list[TrendBin]:
        return [
            one._replace(start=one.start + shift, end=one.end + shift)
            for reader, shift in self.timelines
            for one in reader.trend(start - shift, end - shift, step)
        ]

    def marks(self, start: int, end: int, step: int) -> list[tuple[int, str, int]]:
        return [
            (sample + shift, label, count)
            for reader, shift in self.timelines
            for sample, label, count in reader.marks(start - shift, end - shift, step)
        ]

    def nearest(self, kind: str, sample: int, backwards: bool) -> int | None:
        """Where the next event or mark of a `kind` begins after `sample`, or the last one before it."""
        start, end = (self.start, sample) if backwards else (sample + 1, self.end + 1)
        found = [
            place + shift
            for reader, shift in self.timelines
            if (place := reader.nearest(kind, start - shift, end - shift, backwards)) is not None
        ]
        return (max if backwards else min)(found, default=None)
