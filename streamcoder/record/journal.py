"""One stay in a daemon's journal, as the stored samples of a record."""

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
from streamcoder.errors import DataError, ReadError
from streamcoder.record.samples import StoredSamples
from streamcoder.signal import Signal
from streamcoder.stream.channel import Channel

LISTING_SECONDS = 60.0  # for which the folder is taken to begin where it did


class StaySamples(StoredSamples):
    """As far as they reach now, and numbered as any other reader of the `folder` has them."""

    def __init__(self, folder: Path, stay: str) -> None:
        self._folder = JournalFolder(timelines_in(folder, stay))
        super().__init__(self._folder.signal, self._folder.first, self._folder.end)
        self.quality = self._folder.header.promise

    def timelines(self) -> dict[str, int]:
        return self._folder.shifts

    def between(self, start: int, end: int) -> Iterator[Block]:
        return self._folder.blocks(start, end, warn=False)


class JournalSamples(StoredSamples):
    """Those of the `stay` that is being written. The `channel` says where the present run began.

    Sample numbers are those of the present timeline, so the samples of earlier ones lie before 0.
    """

    def __init__(self, folder: Path, channel: Channel, stay: str) -> None:
        super().__init__(signal=None)
        self._stay = stay
        self._path = folder
        self._channel = channel
        self._listing = threading.Lock()  # so that many requests at once list the folder only once
        self._listed: JournalFolder | None = None
        self._listed_at = -math.inf
        self._listed_timeline = ""

    @property
    def signal(self) -> Signal | None:
        """With one clock for all: the journal's up to the present run, and then the live one."""
        folder = self._folder()
        live = self._signal
        if folder is None:
            return live
        origin = _origin(folder)
        knots = [knot._replace(sample=knot.sample - origin) for knot in folder.knots]
        if live is None:
            signal = folder.timelines[-1].signal
        else:
            signal = live
            knots = self._continued(knots, live)
        return signal.with_clock(ClockMap(signal.rate, knots))

    @property
    def start(self) -> int:
        if folder := self._folder():
            return folder.first - _origin(folder)
        return self._channel.first

    @property
    def end(self) -> int:
        if folder := self._folder():
            return max(self._end, folder.end - _origin(folder))
        return max(self._end, self._channel.first)

    def timelines(self) -> dict[str, int]:
        folder = self._folder()
        if folder is None:
            return {}
        return {name: shift - _origin(folder) for name, shift in folder.shifts.items()}

    def add(self, block: Block) -> None:
        """The journal has it already."""
        super().add(block)
        self._signal = block.signal

    def between(self, start: int, end: int) -> Iterator[Block]:
        folder = self._folder(reaching=end)
        signal = self.signal
        assert signal
        if folder:
            origin = _origin(folder)
            for block in folder.blocks(start + origin, end + origin, warn=False):
                counts = block.counts[:, : len(signal.leads)]  # an earlier timeline may have had more
                yield replace(block._moved(-origin), signal=signal, counts=counts)
                start = block.end - origin
        if start < end:
            yield Block.missing(signal, start, end - start, NOT_HELD)

    def _continued(self, stored: list[Knot], live: Signal) -> list[Knot]:
        first = self._channel.first
        knots = [knot for knot in stored if knot.sample < first]
        if live.knots:
            last = knots[-1].sample if knots else -math.inf
            return knots + [knot for knot in live.knots if knot.sample > last]
        if began := live.time_of(first):
            knots.append(Knot(first, began.timestamp(), 1 / live.rate))
        return knots

    def _folder(self, reaching: float = -math.inf) -> JournalFolder | None:
        """Listing it opens every file, so that is done only now and then."""
        with self._listing:
            listed = self._listed
            timeline = self._channel.timeline
            is_short = listed is None or listed.end - _origin(listed) < reaching
            is_old = time.monotonic() - self._listed_at > LISTING_SECONDS
            if is_short or is_old or timeline != self._listed_timeline:
                self._listed = self._list(timeline)
                self._listed_at = time.monotonic()
                self._listed_timeline = timeline
            return self._listed

    def _list(self, present: str) -> JournalFolder | None:
        """With the `present` timeline last. None until that has a file."""
        try:
            timelines = sorted(
                timelines_in(self._path, self._stay), key=lambda timeline: timeline.id == present
            )
        except ReadError:
            raise
        except DataError:  # nothing has been written yet
            return None
        if present and timelines[-1].id != present:
            return None
        return JournalFolder(timelines)


def _origin(folder: JournalFolder) -> int:
    """The folder's number for sample 0 of its latest timeline."""
    return folder.shifts[folder.timelines[-1].id]
