"""A time as a user names it: seconds or H:MM:SS into a recording, or a time on the clock.

`parse_time` brings the many types and spellings down to two, seconds and a datetime. `sample_at` then finds
the sample of either in a signal.
"""

import contextlib
import math
import re
from datetime import date, datetime, time, timedelta
from numbers import Real

import numpy as np

from streamcoder.errors import UsageError
from streamcoder.signal import Signal

When = float | str | datetime | timedelta
Time = float | datetime  # seconds, or clock time

_LATEST = 2**53  # samples; an infinite time is held to this, so that it can be rounded
_ELAPSED = re.compile(r"(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d*)?)")


def parse_time(when: object) -> Time:
    """Turn a number, a text, or a time of Python's, NumPy's or pandas' into seconds or a datetime."""
    given = when
    if isinstance(when, np.datetime64 | np.timedelta64):
        # By way of microseconds, since the item of one in nanoseconds is a bare integer.
        when = when.astype(f"{when.dtype.char}8[us]").item()
    if isinstance(when, np.ndarray) and not when.ndim:
        when = when.item()
    if isinstance(when, str):
        when = _from_text(when.strip())

    if isinstance(when, timedelta):
        return when.total_seconds()
    if isinstance(when, datetime):
        if when == when:  # pandas' NaT is a datetime too, and unequal to itself
            return when
    elif isinstance(when, date):
        return datetime.combine(when, time())
    with contextlib.suppress(OverflowError):  # an integer may be too large for a float
        if isinstance(when, Real) and not math.isnan(when):
            return float(when)
    raise UsageError(f"{given!r} is no time; give seconds, H:MM:SS, or a clock time such as 2026-03-01T22:15")


def _from_text(text: str) -> Time | None:
    """Read H:MM:SS, a number of seconds, or an ISO 8601 time."""
    if match := _ELAPSED.fullmatch(text):
        seconds = 3600 * float(match["hours"]) + 60 * float(match["minutes"]) + float(match["seconds"])
        if match["minus"]:
            return -seconds
        return seconds
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text)
    return None


def describe_time(when: Time) -> str:
    """Write a time for a message."""
    if isinstance(when, datetime):
        return when.isoformat()
    return f"{when:g} s"


def sample_at(signal: Signal, when: Time, first: int = 0) -> int:
    """Return the sample nearest to `when`, which may lie outside the recording.

    Seconds count from sample `first`. A clock time without a zone is in the zone of the recording.
    """
    if not isinstance(when, datetime):
        return first + round(max(min(when * signal.rate, _LATEST), -_LATEST))

    start = signal.start_time
    if start is None:
        raise UsageError(f"the recording has no clock time; give seconds or H:MM:SS, not {when.isoformat()}")
    if when.tzinfo and not start.tzinfo:
        raise UsageError(
            f"the recording's time zone is unknown; give {when.replace(tzinfo=None).isoformat()} "
            f"without one, by the clock that started it at {start.isoformat()}"
        )
    try:
        when = _in_zone_of(start, when)
        if clock := signal.clock_map:
            return clock.sample_at(when.timestamp())
        seconds = _seconds_between(start, when)
    except (OverflowError, OSError, ValueError):
        raise UsageError(f"{when.isoformat()} is too far from the recording's {start.isoformat()}") from None
    return round(seconds * signal.rate)


def _in_zone_of(start: datetime, when: datetime) -> datetime:
    """Give a time that has no zone the one in which a recording that began at `start` is shown."""
    if when.tzinfo or not start.tzinfo:
        return when
    if is_local(start):
        return when.astimezone()
    return when.replace(tzinfo=start.tzinfo)


def _seconds_between(start: datetime, end: datetime) -> float:
    if start.tzinfo:
        # Python subtracts two times of one zone as the clock's face shows them, summer time or not.
        return end.timestamp() - start.timestamp()
    return (end - start).total_seconds()


def is_local(start: datetime) -> bool:
    """Tell whether a recording that began at `start` goes by this machine's zone, with its summer time."""
    return start.utcoffset() in (timedelta(0), start.astimezone().utcoffset())
