"""A part of a source, by its times, and perhaps moved to other dates."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

from streamcoder.annotation import Annotation
from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.signal import UNKNOWN_DATE, Signal
from streamcoder.source import Source, Track
from streamcoder.times import Time, When, describe_time, parse_time, sample_at

_DAY = 86400  # seconds
_YEARS = range(1900, 2262)  # into which a recording may be moved

log = logging.getLogger(__name__)


def part_of(source: Source, start: When | None, end: When | None) -> Source:
    """`source` itself, if there is no range."""
    if start is None and end is None:
        return source
    return Excerpt(source, start, end)


class SampleRange(Source):
    """These `samples` of the source `whole`, as if they had been taken so many `days` later."""

    def __init__(self, whole: Source, samples: range, days: int) -> None:
        self.whole = whole
        self.days = days
        self.first = samples.start
        self.stop = samples.stop  # which may lie past the source's end
        if whole.length is not None:
            self.length = max(min(self.stop, whole.first + whole.length) - self.first, 0)

        self.signal = _days_later(whole.signal, days)
        self.name = whole.name
        self.live = whole.live
        self.files = whole.files
        self.left_out = whole.left_out
        self.repeatable = whole.repeatable
        self.simulated = whole.simulated
        self.lossy = whole.lossy
        self.quality = whole.quality
        self._other_names = whole._other_names
        self._gives_annotations = whole._gives_annotations

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.stop)

    def between(self, start: int, end: int) -> Iterator[Block]:
        blocks = self.whole.between(max(start, self.first), min(end, self.stop))
        if self.days:
            return map(self._moved, blocks)
        return blocks

    def time_later(self, time: float | None) -> float | None:
        """Move a Unix time by the `days`. None stays None."""
        return time and time + self.days * _DAY

    def damage(self) -> str | None:
        return self.whole.damage()

    def _moved(self, block: Block) -> Block:
        return replace(block, signal=self.signal, time=self.time_later(block.time))

    def _stored_annotations(self) -> Iterator[Annotation]:
        return (one for one in self.whole._stored_annotations() if self.first <= one.sample < self.stop)

    def _tracks(self) -> list[Track]:
        own, *others = self.whole._tracks()
        return [
            Track(self, own.places),
            *(Track(self._same_time_of(one.source), one.places) for one in others),
        ]

    def _same_time_of(self, other: Source) -> "SampleRange":
        """The samples of another track that were taken in this range."""
        ratio = other.signal.rate / self.signal.rate
        first = other.first
        stop = other.first + (other.length or 0)
        # The rounding keeps a sample that is taken at the very same moment, whatever the floats' error.
        if self.first > self.whole.first:
            first = max(math.ceil(round(self.first * ratio, 6)), first)
        if self.stop < self.whole.first + (self.whole.length or 0):
            stop = min(math.ceil(round(self.stop * ratio, 6)), stop)
        return SampleRange(other, range(first, max(first, stop)), self.days)


class Excerpt(SampleRange):
    """The part of `source` from `start` up to `end`, whose seconds count from its first sample."""

    def __init__(self, source: Source, start: When | None, end: When | None, days: int = 0) -> None:
        start = 0.0 if start is None else parse_time(start)
        end = math.inf if end is None else parse_time(end)
        if days and source.live:
            raise UsageError("--shift-days is for a recording; save the live source first")
        self._opened = source
        if isinstance(start, datetime):
            source = source._around(start)
        super().__init__(source, _samples_between(source, start, end), days)
        self.endless = source.endless and end == math.inf

    def close(self) -> None:
        super().close()
        self._opened.close()


def _days_later(signal: Signal, days: int) -> Signal:
    if type(days) is not int:
        raise UsageError(f"--shift-days takes a whole number, not {days!r}")
    if not days:
        return signal
    signal = replace(signal, first_time=0.0)  # which may count from a date
    start = signal.start_time
    if start is None or start.date() == UNKNOWN_DATE:
        return signal
    rough_year = start.year + days / 366  # as adding a huge number of days to the date would overflow
    if not _YEARS.start < rough_year < _YEARS.stop - 2:
        raise UsageError(f"--shift-days {days} would leave the years {_YEARS.start} to {_YEARS.stop - 1}")
    clock = signal.clock_map
    if clock:
        signal = signal.with_clock(clock.later_by(days * _DAY))
    return replace(signal, start_time=start + timedelta(days))


def _samples_between(source: Source, start: Time, end: Time) -> range:
    """The range's end may lie past the source's. Times that leave nothing to read are refused."""
    first = sample_at(source.signal, start, source.first)
    last = sample_at(source.signal, end, source.first)
    if isinstance(end, datetime) and last <= source.first:
        raise UsageError(f"the end ({describe_time(end)}) is before the recording's {_extent(source)}")

    is_negative = isinstance(start, float) and start < 0
    if isinstance(start, float) and isinstance(end, float):
        is_in_order = start < end  # even if both round to one sample
    else:
        is_in_order = first < last
    if is_negative or not is_in_order:
        raise UsageError(
            f"the start ({describe_time(start)}) must be 0 or more, and before the end ({describe_time(end)})"
        )

    is_past_the_end = source.length is not None and first >= source.first + source.length
    if start and is_past_the_end:  # an empty recording can still be read from 0
        raise UsageError(f"the start ({describe_time(start)}) is past the recording's {_extent(source)}")
    if first < source.first:
        log.warning("the start (%s) is before the recording's %s", describe_time(start), _extent(source))
    return range(max(first, source.first), last)


def _extent(source: Source) -> str:
    """Words to follow "the recording's"."""
    length = "samples"
    if source.length is not None:
        length = f"{source.length / source.signal.rate:g} s"
    if began := source.signal.time_of(source.first):
        return f"{length}, which begin at {began.isoformat(timespec='seconds')}"
    return length
