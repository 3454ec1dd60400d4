"""A journal's folder as one recording: its timelines in turn, with the time between them as gaps."""

import logging
from collections.abc import Iterator
from dataclasses import astuple, replace
from datetime import datetime
from functools import cached_property
from itertools import groupby, pairwise
from pathlib import Path

from streamcoder.archive.reader import Recorded
from streamcoder.archive.timeline import Timeline, journal_files
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Bound, Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError
from streamcoder.signal import Signal
from streamcoder.times import sample_at

BEGAN_ANEW = "the journal began anew"
_SLACK = 60.0  # seconds

log = logging.getLogger(__name__)


def timelines_in(folder: Path) -> list[Timeline]:
    """Oldest first. One of which nothing can be read is passed over."""
    timelines = []
    for name, files in groupby(journal_files(folder), key=lambda file: file.timeline):
        try:
            timelines.append(Timeline(list(files)))
        except DataError as error:
            log.warning("%s; leaving out timeline %s", error, name)
    if not timelines:
        raise DataError(f"{folder} holds no file of a journal that can be read")
    return sorted(timelines, key=lambda timeline: timeline.written)


class JournalFolder(Recorded):
    """The `timelines` that have the rate and leads of the one at clock time `at`, or else of the latest.

    Each has sample numbers of its own, from 0. Here those of the oldest run on through the others.
    """

    def __init__(self, timelines: list[Timeline], at: datetime | None = None) -> None:
        self.timelines = timelines
        reaching = (one for one in timelines if at and sample_at(one.signal, at) < one.end)
        chosen = next(reaching, timelines[-1]).signal
        self.parts = parts = [one for one in timelines if _same_signal(one.signal, chosen)]
        self._shifts = [0]
        for before, after in pairwise(parts):
            self._shifts.append(self._shifts[-1] + before.end + _samples_between(before, after) - after.first)
        self.name, self.first, self.finished = parts[0].name, parts[0].first, parts[-1].finished
        self.size = sum(part.size for part in parts)
        bounds = tuple(map(_loosest, *(part.header.bounds for part in parts))) if parts[1:] else None
        latest = parts[-1].header
        self.header = replace(latest, signal=parts[0].header.signal, bounds=bounds or latest.bounds)

    @property
    def end(self) -> int:
        return self.parts[-1].end + self._shifts[-1]

    @property
    def headers(self) -> list[Header]:
        return [part.header for part in self.parts]

    @cached_property
    def clock(self) -> ClockMap | None:
        if not self.parts[1:]:
            return self.parts[0].clock
        knots = [
            knot._replace(sample=knot.sample + shift) for part, shift in self._placed for knot in part.knots
        ]
        return ClockMap(self.header.signal.rate, knots)

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        for stretch in self._stretches(start, end):
            if isinstance(stretch, Gap):
                yield stretch
                continue
            part, shift = stretch
            for message in part.messages(start - shift, warn, end - shift):
                yield message._replace(start=message.start + shift)

    def blocks(self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False) -> Iterator[Block]:
        signal = self.signal
        for stretch in self._stretches(start, end):
            if isinstance(stretch, Gap):
                yield Block.missing(signal, *stretch[:3], self.header.stream).between(start, end)
                continue
            part, shift = stretch
            for block in part.blocks(start - shift, end - shift, atoms):
                yield replace(block._moved(shift), signal=signal)

    @property
    def _placed(self) -> list[tuple[Timeline, int]]:
        return list(zip(self.parts, self._shifts, strict=True))

    def _stretches(self, start: int, end: int) -> Iterator[tuple[Timeline, int] | Gap]:
        """The timelines with their shifts, and the gaps between, as far as they reach into the range."""
        position = self.first
        for part, shift in self._placed:
            first = part.first + shift
            if max(position, start) < min(first, end):
                yield Gap(position, first - position, BEGAN_ANEW)
            if max(first, start) < min(position := part.end + shift, end):
                yield part, shift


def _same_signal(one: Signal, other: Signal) -> bool:
    return (one.rate, one.leads) == (other.rate, other.leads)


def _samples_between(before: Timeline, after: Timeline) -> int:
    """By the clock, unless that is a replayed file's own and has nothing to do with the journal's."""
    ended, began = before.signal.time_of(before.end), after.signal.time_of(after.first)
    seconds = began.timestamp() - ended.timestamp() if ended and began else 0
    longest = after.written[1] - before.written[0] + _SLACK
    return max(round(seconds * after.signal.rate), 1) if seconds < longest else 1


def _loosest(*bounds: Bound) -> Bound:
    """What all of them keep."""
    lossy = [astuple(bound) for bound in bounds if 0 not in astuple(bound)]
    return (
        Bound(*(None if None in each else max(each) for each in zip(*lossy, strict=True)))
        if lossy
        else bounds[0]
    )
