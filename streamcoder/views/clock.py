"""Clock time as people read it: in the recording's own zone, or this machine's if that is UTC."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from streamcoder.signal import UNKNOWN_DATE, Signal
from streamcoder.times import is_local

DAY_SECONDS = 86400
MAX_DAYS = 4000  # that are searched for a change to or from summer time


def local_time(signal: Signal, sample: int) -> datetime | None:
    """Return when a sample was taken, in the zone in which it is shown, or None if that is unknown."""
    time = signal.time_of(sample)
    if time is None:
        return None
    return localised(time, signal.start_time or time)


def localised(time: datetime, began: datetime) -> datetime | None:
    """Move a `time` to the zone in which a recording that `began` then is shown.

    The result is None if the time is beyond what the system can convert.
    """
    try:
        if began.tzinfo and is_local(began):
            return time.astimezone()
    except (OverflowError, OSError, ValueError):
        return None
    return time


def is_dated(signal: Signal) -> bool:
    """Tell whether the signal's clock has a date, and not only the time of day."""
    return signal.start_time is not None and signal.start_time.date() != UNKNOWN_DATE


def time_text(signal: Signal, sample: int, with_day: bool = False) -> str:
    """Write a sample's time as 22:15:03, or with its day as 2026-03-01 22:15:03 or "day 2, 22:15:03".

    Without a clock, it is the time since sample 0.
    """
    time = local_time(signal, sample)
    if time is None:
        minutes, seconds = divmod(int(sample / signal.rate), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours}:{minutes:02}:{seconds:02}"
    if not with_day:
        return f"{time:%H:%M:%S}"
    if is_dated(signal):
        return f"{time.date().isoformat()} {time:%H:%M:%S}"
    day = (time.date() - UNKNOWN_DATE).days + 1
    return f"day {day}, {time:%H:%M:%S}"


def clock_lines(signal: Signal, start: int, end: int) -> list[tuple[float, float, float, float]]:
    """Describe the clock from sample `start` to `end` as straight lines, or none if there is no clock.

    A line begins at `start`, at each knot of the clock map, and wherever summer time begins or ends.
    Each has its first second since sample 0, the Unix time then, its slope, and the zone's offset in
    seconds. A clock without a zone is given as if it were UTC.
    """
    edges = {start, *_zone_changes(signal, start, end)}
    edges.update(knot.sample for knot in signal.knots if start < knot.sample < end)

    lines: list[tuple[float, float, float, float]] = []
    for edge in sorted(edges):
        time = local_time(signal, edge)
        if time is None:
            continue
        unix_time = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        slope = 1.0
        if clock_map := signal.clock_map:
            slope = clock_map.knot_at(edge).period * signal.rate
        lines.append((edge / signal.rate, unix_time, slope, _zone_offset(signal, edge)))
    return lines


def _zone_changes(signal: Signal, start: int, end: int) -> list[int]:
    """Find the samples at which the zone's offset changes: first the day, and then by bisection."""
    day_starts = range(start, end, round(DAY_SECONDS * signal.rate))[:MAX_DAYS]
    changes: list[int] = []
    for first, last in pairwise([*day_starts, end]):
        before = _zone_offset(signal, first)
        if before != _zone_offset(signal, last):
            day = range(first, last)
            changes.append(first + bisect_left(day, True, key=lambda at: _zone_offset(signal, at) != before))
    return changes


def _zone_offset(signal: Signal, sample: int) -> float:
    """Return the seconds by which the shown time is ahead of UTC, or 0 if there is no zone."""
    time = local_time(signal, sample)
    if time is None:
        return 0.0
    return (time.utcoffset() or timedelta()).total_seconds()
