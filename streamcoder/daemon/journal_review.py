"""A stream's journal and stored findings, for the page to scroll back through."""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from streamcoder.archive.folder import JournalFolder, timelines_in
from streamcoder.archive.timeline import NOT_HELD
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.daemon.consumers import MonitorConsumer
from streamcoder.errors import DataError, ReadError
from streamcoder.signal import Signal
from streamcoder.store.reading import FindingReader
from streamcoder.stream.channel import Channel
from streamcoder.views.review import Review

LISTING_SECONDS = 60.0  # for which the folder is taken to begin where it did


class JournalReview(Review):
    """Sample numbers are those of the stream's present timeline, so earlier timelines lie before 0."""

    def __init__(self, folder: Path, channel: Channel, monitoring: MonitorConsumer) -> None:
        self._path, self._channel, self._monitoring = folder, channel, monitoring
        self._listed: JournalFolder | None = None
        self._listed_at, self._listed_for = -math.inf, ""
        self._listing = threading.Lock()

    @property
    def has_signal(self) -> bool:
        return bool(self._monitoring.signal or self._folder())

    @property
    def signal(self) -> Signal:
        folder, live = self._folder(), self._monitoring.signal
        if not folder:
            if live is None:
                raise DataError("there are no samples of this stream")
            return live
        signal, first = live or folder.timelines[-1].signal, self._channel.first if live else math.inf
        knots = [knot._replace(sample=knot.sample - _origin(folder)) for knot in folder.knots]
        knots = [knot for knot in knots if knot.sample < first]
        if live and live._clock and live._clock.knots:
            knots += [knot for knot in live._clock.knots if not knots or knot.sample > knots[-1].sample]
        elif live and (began := live.time_of(self._channel.first)):
            knots.append(Knot(self._channel.first, began.timestamp(), 1 / live.rate))
        return replace(signal, _clock=ClockMap(signal.rate, knots))

    @property
    def start(self) -> int:
        return folder.first - _origin(folder) if (folder := self._folder()) else self._channel.first

    @property
    def end(self) -> int:
        folder = self._folder()
        return max(self._monitoring.position, folder.end - _origin(folder) if folder else self._channel.first)

    @property
    def timelines(self) -> list[tuple[FindingReader, int]]:
        folder = self._folder()
        shifts = {name: shift - _origin(folder) for name, shift in folder.shifts.items()} if folder else {}
        database, stream = self._monitoring.findings.database, self._channel.name
        own = shifts or {self._channel.timeline: 0}
        return [(FindingReader(database, stream, name), shift) for name, shift in own.items()]

    def blocks(self, start: int, end: int) -> Iterator[Block]:
        folder, signal = self._folder(reaching=end), self.signal
        origin = _origin(folder) if folder else 0
        for block in folder.blocks(start + origin, end + origin, warn=False) if folder else ():
            yield replace(block._moved(-origin), signal=signal, counts=block.counts[:, : len(signal.leads)])
            start = block.end - origin
        if start < end:
            yield Block.missing(signal, start, end - start, NOT_HELD)

    def _folder(self, reaching: float = -math.inf) -> JournalFolder | None:
        """Listing it opens every file, so that is done only now and then."""
        with self._listing:
            folder, timeline = self._listed, self._channel.timeline
            short = folder is None or folder.end - _origin(folder) < reaching
            if short or timeline != self._listed_for or time.monotonic() - self._listed_at > LISTING_SECONDS:
                try:
                    timelines = sorted(timelines_in(self._path), key=lambda one: one.id == timeline)
                    self._listed = JournalFolder(timelines) if timeline in ("", timelines[-1].id) else None
                except ReadError:
                    raise
                except DataError:
                    self._listed = None
                self._listed_at, self._listed_for = time.monotonic(), timeline
            return self._listed


def _origin(folder: JournalFolder) -> int:
    """The folder's number for sample 0 of its latest timeline."""
    return folder.shifts[folder.timelines[-1].id]
