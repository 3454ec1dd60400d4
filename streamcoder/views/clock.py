"""Clock time as people read it: in the recording's own zone, or this machine's if that is UTC."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from streamcoder.signal import UNKNOWN_DATE, Signal
from streamcoder.times import is_local

MAX_DAYS = 4000  # that are searched for a change to or from summer time


def local_time(signal: Signal, sample: int) -> datetime | None:
    time = signal.time_of(sample)
    return time and localised(time, signal.start_time or time)


def localised(time: datetime, began: datetime) -> datetime | None:
    """A `time` of a recording that `began` then."""
    try:
        return time.astimezone() if began.tzinfo and is_local(began) else time
    except (OverflowError, OSError, ValueError):
        return None


def is_dated(signal: Signal) -> bool:
    """Whether its clock has a date, and not only the time of day."""
    return signal.start_time is not None and signal.start_time.date() != UNKNOWN_DATE


def time_text(signal: Signal, sample: int, with_day: bool = False) -> str:
    """As 22:15:03, or 2026-03-01 22:15:03. Without a clock, it is the time since sample 0."""
    if (time := local_time(signal, sample)) is None:
        minutes, seconds = divmod(int(sample / signal.rate), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if not with_day:
        return f"{time:%H:%M:%S}"
    day = time.date().isoformat() if is_dated(signal) else f"day {(time.date() - UNKNOWN_DATE).days + 1},"
    return f"{day} {time:%H:%M:%S}"


def clock_lines(signal: Signal, start: int, end: int) -> list[tuple[float, float, float, float]]:
    """The clock from sample `start` to `end` as straight lines, or none if there is no clock.

    Each has its first second since sample 0, the Unix time then, its slope, and the zone's offset.
    A clock without a zone is given as if it were UTC.
    """

    def offset(sample: int) -> float:
        time = local_time(signal, sample)
        return ((time and time.utcoffset()) or timedelta()).total_seconds()

    knots = signal._clock.knots if signal._clock else []
    edges = {start, *(knot.sample for knot in knots if start < knot.sample < end)}
    days = [*range(start, end, round(86400 * signal.rate))[:MAX_DAYS], end]
    for first, last in pairwise(days):
        if (before := offset(first)) != offset(last):
            edges.add(bisect_left(range(first, last), True, key=lambda at: offset(at) != before) + first)
    lines = []
    for edge in sorted(edges):
        if time := local_time(signal, edge):
            unix = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
            slope = signal._clock.knot_at(edge).period * signal.rate if signal._clock and knots else 1.0
            lines.append((edge / signal.rate, unix, slope, offset(edge)))
    return lines
