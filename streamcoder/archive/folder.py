"""A journal's folder as one recording: its timelines in turn, with the time between them as gaps."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple, replace
from datetime import datetime
from functools import cached_property
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.reader import Recorded
from streamcoder.archive.timeline import Timeline, journal_files
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Bound, Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, ReadError
from streamcoder.signal import Lead
from streamcoder.times import sample_at

BEGAN_ANEW = "the journal began anew"
_SLACK = 60.0  # seconds

log = logging.getLogger(__name__)


def timelines_in(folder: Path, waiting: bool = False) -> list[Timeline]:
    """Oldest first. One of which nothing can be read is passed over."""
    timelines = []
    for _, files in groupby(journal_files(folder), key=lambda file: file.timeline):
        try:
            timelines.append(Timeline(list(files), waiting))
        except ReadError:
            raise
        except DataError as error:
            log.warning("%s; leaving it out", error)
    if not timelines:
        raise DataError(f"{folder} holds no file of a journal that can be read")
    return sorted(timelines, key=lambda timeline: timeline.written)


class _Part(NamedTuple):
    """A timeline's sample n is the folder's n + `shift`, and its leads are the folder's `columns`."""

    timeline: Timeline
    shift: int
    columns: list[int]


class JournalFolder(Recorded):
    """The `timelines` that have the rate of the one at clock time `at`, or else of the latest.

    Each has sample numbers of its own, from 0. Here those of the oldest run on through the others. The leads
    are those of the latest, and then any others. Where a timeline lacks one, it is missing.
    """

    def __init__(self, timelines: list[Timeline], at: datetime | None = None) -> None:
        reaching = (one for one in timelines if at and sample_at(one.signal, at) < one.end)
        rate = next(reaching, timelines[-1]).signal.rate
        joined = [one for one in timelines if one.signal.rate == rate]
        self.timelines, self.others = timelines, [one for one in timelines if one not in joined]
        steps = (one.end + _samples_between(one, later) - later.first for one, later in pairwise(joined))
        columns: dict[tuple[Lead, int], int] = {}  # by each lead, and how many like it come before it
        bounds = defaultdict(list)
        self._parts: list[_Part] = []
        for timeline, shift in reversed(list(zip(joined, accumulate(steps, initial=0), strict=True))):
            leads = timeline.signal.leads
            own = [
                columns.setdefault((one, leads[:i].count(one)), len(columns)) for i, one in enumerate(leads)
            ]
            for column, bound in zip(own, timeline.header.bounds, strict=True):
                bounds[column].append(bound)
            self._parts.insert(0, _Part(timeline, shift, own))
        oldest, latest = joined[0], joined[-1]
        self.name, self.first, self.finished = oldest.name, oldest.first, latest.finished
        self.size = sum(one.size for one in joined)
        every, began = tuple(lead for lead, _ in columns), oldest.signal.start_time
        signal = replace(latest.header.signal, leads=every, start_time=began)
        self.header = replace(latest.header, signal=signal, bounds=tuple(map(_loosest, bounds.values())))

    @property
    def end(self) -> int:
        return self._parts[-1].timeline.end + self._parts[-1].shift

    def is_damaged(self) -> bool:
        return any(part.timeline.damaged for part in self._parts)

    @property
    def headers(self) -> list[Header]:
        return [part.timeline.header for part in self._parts]

    @cached_property
    def clock(self) -> ClockMap | None:
        if not self._parts[1:]:
            return self._parts[0].timeline.clock
        return ClockMap(self.header.signal.rate, self.knots)

    @cached_property
    def knots(self) -> list[Knot]:
        return [
            knot._replace(sample=knot.sample + shift) for one, shift, _ in self._parts for knot in one.knots
        ]

    @property
    def shifts(self) -> dict[str, int]:
        """By each timeline's id, the number here of its sample 0."""
        return {part.timeline.id: part.shift for part in self._parts}

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        """Only with one timeline can their payloads be decoded under `header`."""
        for part in self._reaching(start, end):
            if isinstance(part, Gap):
                yield part
                continue
            timeline, shift, columns = part
            absent = sorted({*range(len(self.header.bounds))} - {*columns})
            for message in timeline.messages(start - shift, warn, end - shift):
                if isinstance(message, Segment):
                    runs = [(columns[i], at, count) for i, at, count in message.missing if i < len(columns)]
                    message = message._replace(
                        missing=(*runs, *((lead, 0, message.length) for lead in absent))
                    )
                yield message._replace(start=message.start + shift)

    def blocks(
        self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False, warn: bool = True
    ) -> Iterator[Block]:
        for part in self._reaching(start, end):
            if isinstance(part, Gap):
                yield Block.missing(self.signal, *part[:3], self.header.stream).between(start, end)
                continue
            timeline, shift, columns = part
            for block in timeline.blocks(start - shift, end - shift, atoms, warn):
                counts = Block.missing(self.signal, 0, len(block), "").counts
                if block.gap is None:
                    counts = counts.copy()
                    counts[:, columns] = block.counts
                yield replace(block._moved(shift), signal=self.signal, counts=counts)

    def _reaching(self, start: int, end: int) -> Iterator[_Part | Gap]:
        """The parts, and the gaps between them, that reach into the range."""
        position = self.first
        for part in self._parts:
            first = part.timeline.first + part.shift
            if max(position, start) < min(first, end):
                yield Gap(position, first - position, BEGAN_ANEW)
            if max(first, start) < min(position := part.timeline.end + part.shift, end):
                yield part


def _samples_between(before: Timeline, after: Timeline) -> int:
    """By the clock, unless that is a replayed file's own and has nothing to do with the journal's."""
    ended, began = before.signal.time_of(before.end), after.signal.time_of(after.first)
    seconds = began.timestamp() - ended.timestamp() if ended and began else 0
    longest = after.written[1] - before.written[0] + _SLACK
    return max(round(seconds * after.signal.rate), 1) if seconds < longest else 1


def _loosest(bounds: list[Bound]) -> Bound:
    """What all of them keep."""
    if not (lossy := [astuple(bound) for bound in bounds if 0 not in astuple(bound)]):
        return bounds[0]
    return Bound(*(None if None in each else max(each) for each in zip(*lossy, strict=True)))
