"""Read one stay of a journal as a recording: its timelines in turn, with the time between them as gaps.

Each timeline numbers its samples from 0, and may have leads and bounds of its own. To join them:

- Only timelines of one rate are taken.
- The oldest keeps its sample numbers. Each later one is shifted so that it begins after the one before, with
  a gap as long as the clock says.
- The leads are those of the latest timeline, followed by any that only earlier ones have. A lead is the same
  only if its scale is. Where a timeline lacks one, its samples are missing.
- Each lead's bound is the loosest that it has in any timeline.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.recorded import Recorded
from streamcoder.archive.stays import files_by_stay
from streamcoder.archive.timeline import Timeline
from streamcoder.archive.upgrading import loosest
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Bound, Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, ReadError
from streamcoder.signal import Lead
from streamcoder.times import sample_at

BEGAN_ANEW = "the journal began anew"
_SLACK_SECONDS = 60.0  # by which the time between two timelines may exceed what their files' dates allow

log = logging.getLogger(__name__)


def timelines_in(folder: Path, stay: str | None = None, waiting: bool = False) -> list[Timeline]:
    """The timelines of a `stay` in a stream's folder, or of its latest, oldest first.

    One whose files are all damaged is passed over. With `waiting`, each includes the annotations whose
    samples never came.
    """
    stays = files_by_stay(folder)
    if stay is not None and stay not in stays:
        raise DataError(f"{folder} has no samples of a stay {stay!r}; `streamcoder info` lists its stays")
    own_files = stays.get(stay or next(reversed(stays), ""), [])
    timelines: list[Timeline] = []
    for _, files in groupby(own_files, key=lambda file: file.timeline):
        try:
            timelines.append(Timeline(list(files), waiting))
        except ReadError:  # a kind of DataError, but the fault is the system's and the samples may be there
            raise
        except DataError as error:
            log.warning("%s; leaving it out", error)
    if not timelines:
        raise DataError(f"{folder} holds no file of a journal that can be read")
    return sorted(timelines, key=lambda timeline: timeline.written)


class _Part(NamedTuple):
    """A timeline's place in the folder."""

    timeline: Timeline
    shift: int  # the timeline's sample n is the folder's sample n + shift
    columns: list[int]  # the timeline's lead i is the folder's lead columns[i]

    @property
    def first(self) -> int:
        return self.timeline.first + self.shift

    @property
    def end(self) -> int:
        return self.timeline.end + self.shift


class JournalFolder(Recorded):
    """Joins those `timelines` that have the rate of the one at clock time `at`, or else of the latest.

    Those of any other rate are listed in `of_other_rates`.
    """

    def __init__(self, timelines: list[Timeline], at: datetime | None = None) -> None:
        rate = _timeline_at(timelines, at).signal.rate
        joined = [timeline for timeline in timelines if timeline.signal.rate == rate]
        self.timelines = timelines
        self.of_other_rates = [timeline for timeline in timelines if timeline.signal.rate != rate]

        leads, columns = _merge_leads(joined)
        self._parts = [_Part(*fields) for fields in zip(joined, _shifts_of(joined), columns, strict=True)]
        oldest = joined[0]
        latest = joined[-1]
        self.name = oldest.name
        self.first = oldest.first
        self.finished = latest.finished
        self.size = sum(timeline.size for timeline in joined)
        signal = replace(latest.header.signal, leads=leads, start_time=oldest.signal.start_time)
        self.header = replace(latest.header, signal=signal, bounds=_merge_bounds(self._parts))

    @property
    def end(self) -> int:
        return self._parts[-1].end

    def is_damaged(self) -> bool:
        return any(part.timeline.damaged for part in self._parts)

    @property
    def headers(self) -> list[Header]:
        return [header for part in self._parts for header in part.timeline.headers]

    @cached_property
    def clock(self) -> ClockMap | None:
        if len(self._parts) == 1:
            return self._parts[0].timeline.clock
        return ClockMap(self.header.signal.rate, self.knots)

    @cached_property
    def knots(self) -> list[Knot]:
        """The knots of all timelines' clock maps, in the folder's sample numbers."""
        knots: list[Knot] = []
        for part in self._parts:
            knots += [knot._replace(sample=knot.sample + part.shift) for knot in part.timeline.knots]
        return knots

    @property
    def shifts(self) -> dict[str, int]:
        """Maps each timeline's id to the folder's number for its sample 0."""
        return {part.timeline.id: part.shift for part in self._parts}

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        """Positions and missing samples are the folder's. Each payload stays as its file has it."""
        for part in self._reaching(start, end):
            if isinstance(part, Gap):
                yield part
                continue
            timeline, shift, columns = part
            absent = [lead for lead in range(len(self.header.bounds)) if lead not in columns]
            for message in timeline.messages(start - shift, warn, end - shift):
                if isinstance(message, Segment):
                    message = message._replace(missing=_missing_in_folder(message, columns, absent))
                yield message._replace(start=message.start + shift)

    def blocks(
        self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False, warn: bool = True
    ) -> Iterator[Block]:
        for part in self._reaching(start, end):
            if isinstance(part, Gap):
                gap = Block.missing(self.signal, part.start, part.length, part.cause, self.header.stream)
                yield gap.between(start, end)
                continue
            timeline, shift, columns = part
            for block in timeline.blocks(start - shift, end - shift, atoms, warn):
                counts = Block.missing(self.signal, 0, len(block), "").counts  # samples x the folder's leads
                if block.gap is None:
                    counts = counts.copy()
                    counts[:, columns] = block.counts
                yield replace(block._moved(shift), signal=self.signal, counts=counts)

    def _reaching(self, start: int, end: int) -> Iterator[_Part | Gap]:
        """Yield the parts, and the gaps between them, that have samples from `start` up to `end`."""
        previous_end = self.first
        for part in self._parts:
            if max(previous_end, start) < min(part.first, end):
                yield Gap(previous_end, part.first - previous_end, BEGAN_ANEW)
            if max(part.first, start) < min(part.end, end):
                yield part
            previous_end = part.end


def _timeline_at(timelines: list[Timeline], time: datetime | None) -> Timeline:
    """The first timeline that ends after `time`. Without a time or such a one, it is the latest."""
    if time:
        for timeline in timelines:
            if sample_at(timeline.signal, time) < timeline.end:
                return timeline
    return timelines[-1]


def _shifts_of(timelines: list[Timeline]) -> list[int]:
    """What to add to each timeline's sample numbers, so that each follows the one before after a gap."""
    shifts = [0]
    for before, after in pairwise(timelines):
        first = shifts[-1] + before.end + _samples_between(before, after)
        shifts.append(first - after.first)
    return shifts


def _samples_between(before: Timeline, after: Timeline) -> int:
    """The length of the gap between two timelines: by their clock times, and at least one sample."""
    ended = before.signal.time_of(before.end)
    began = after.signal.time_of(after.first)
    if not ended or not began:
        return 1
    seconds = began.timestamp() - ended.timestamp()

    # A replayed file brings its own dates, which may be years apart. So a gap is believed only if it fits
    # into the time in which the two timelines were written.
    writing_began, _ = before.written
    _, writing_ended = after.written
    if seconds >= writing_ended - writing_began + _SLACK_SECONDS:
        return 1
    return max(round(seconds * after.signal.rate), 1)


def _merge_leads(timelines: list[Timeline]) -> tuple[tuple[Lead, ...], list[list[int]]]:
    """Return the folder's leads, and for each timeline the indices of its own among them."""
    # A timeline may have several leads that are alike. So the key is a lead and how many like it come first.
    column_of: dict[tuple[Lead, int], int] = {}
    columns: list[list[int]] = []
    for timeline in reversed(timelines):  # the latest gets the first columns
        leads = timeline.signal.leads
        own: list[int] = []
        for index, lead in enumerate(leads):
            key = (lead, leads[:index].count(lead))
            own.append(column_of.setdefault(key, len(column_of)))
        columns.insert(0, own)
    return tuple(lead for lead, _ in column_of), columns


def _merge_bounds(parts: list[_Part]) -> tuple[Bound, ...]:
    """For each of the folder's leads, a bound that holds in every timeline."""
    bounds: defaultdict[int, list[Bound]] = defaultdict(list)  # by column
    for part in reversed(parts):
        for column, bound in zip(part.columns, part.timeline.header.bounds, strict=True):
            bounds[column].append(bound)
    return tuple(loosest(bounds[column]) for column in sorted(bounds))


def _missing_in_folder(
    segment: Segment, columns: list[int], absent: list[int]
) -> tuple[tuple[int, int, int], ...]:
    """A segment's missing runs as (the folder's lead, offset, length), with the `absent` leads in full."""
    runs = [
        (columns[lead], offset, length) for lead, offset, length in segment.missing if lead < len(columns)
    ]
    runs += [(lead, 0, segment.length) for lead in absent]
    return tuple(runs)
