"""A time as a user names it: seconds or H:MM:SS into a recording, or a time on the clock."""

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

_LATEST = 2**53  # samples
_ELAPSED = re.compile(r"(-?)(\d+):([0-5]\d):([0-5]\d(?:\.\d*)?)")


def parse_time(when: object) -> Time:
    given = when
    if isinstance(when, np.datetime64 | np.timedelta64):  # in nanoseconds, its item is a bare integer
        when = when.astype(f"{when.dtype.char}8[us]").item()
    if isinstance(when, np.ndarray) and not when.ndim:
        when = when.item()
    if isinstance(when, str):
        when = _from_text(when.strip())
    if isinstance(when, timedelta):
        return when.total_seconds()
    if isinstance(when, date) and when == when:  # pandas' NaT is a datetime too
        return when if isinstance(when, datetime) else datetime.combine(when, time())
    with contextlib.suppress(OverflowError):
        if isinstance(when, Real) and not math.isnan(when):
            return float(when)
    raise UsageError(f"{given!r} is no time; give seconds, H:MM:SS, or a clock time such as 2026-03-01T22:15")


def _from_text(text: str) -> Time | None:
    if elapsed := _ELAPSED.fullmatch(text):
        hours, minutes, seconds = map(float, elapsed.groups()[1:])
        return (3600 * hours + 60 * minutes + seconds) * (-1 if elapsed[1] else 1)
    for parse in (float, datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return parse(text)
    return None


def describe_time(when: Time) -> str:
    return when.isoformat() if isinstance(when, datetime) else f"{when:g} s"


def sample_at(signal: Signal, when: Time, first: int = 0) -> int:
    """The sample nearest to `when`, whose seconds count from sample `first`. There may be no such sample."""
    if not isinstance(when, datetime):
        return first + round(max(min(when * signal.rate, _LATEST), -_LATEST))
    if (start := signal.start_time) is None:
        raise UsageError(f"the recording has no clock time; give seconds or H:MM:SS, not {when.isoformat()}")
    if when.tzinfo and not start.tzinfo:
        raise UsageError(
            f"the recording's time zone is unknown; give {when.replace(tzinfo=None).isoformat()} "
            f"without one, by the clock that started it at {start.isoformat()}"
        )
    try:
        if start.tzinfo and not when.tzinfo:
            when = when.astimezone() if is_local(start) else when.replace(tzinfo=start.tzinfo)
        if signal._clock and signal._clock.knots:
            return signal._clock.sample_at(when.timestamp())
        # Two times of one zone would be subtracted as the clock's face shows them, summer time or not.
        seconds = when.timestamp() - start.timestamp() if start.tzinfo else (when - start).total_seconds()
    except (OverflowError, OSError, ValueError):
        raise UsageError(f"{when.isoformat()} is too far from the recording's {start.isoformat()}") from None
    return round(seconds * signal.rate)


def is_local(start: datetime) -> bool:
    """Whether a recording that began at `start` goes by this machine's zone, with its summer time."""
    return start.utcoffset() in (timedelta(0), start.astimezone().utcoffset())
