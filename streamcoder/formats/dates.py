"""Dates and times of day in cells."""

import contextlib
import re
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

from streamcoder.signal import UNKNOWN_DATE

DAY, HOUR = 86400.0, 3600.0
TIME_NAME = re.compile(
    r"time|zeit|temps|tiempo|tempo|tijd|czas|elapsed|stamp|clock|^ts?$|время|时间|時間", re.I
)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?\.?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
_MOMENT = re.compile(
    rf"\[?(?:\d+ days?,? )?(?:(?P<before>{_DATE})(?:,? +|[t_]))?"
    r"(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?))?"
    rf"(?: +(?P<after>{_DATE}))?\]?",
    re.IGNORECASE,
)
_EPOCH = datetime(1970, 1, 1)


class Moment(NamedTuple):
    """`seconds` into a `day`. Without a day, the count starts again after `cycle` seconds."""

    seconds: float
    day: date | None
    zone: timezone | None
    cycle: float

    def as_datetime(self) -> datetime | None:
        """This moment, unless it is only time elapsed."""
        if self.day is None and not (self.cycle == DAY and 0 < self.seconds < DAY):
            return None
        midnight = datetime.combine(self.day or UNKNOWN_DATE, datetime.min.time(), self.zone)
        with contextlib.suppress(OverflowError):
            return midnight + timedelta(seconds=self.seconds)
        return None


def is_date(cell: str) -> bool:
    """Whether `cell` is a date alone."""
    return re.fullmatch(_DATE, cell, re.IGNORECASE) is not None


@lru_cache(maxsize=16)
def read_date(text: str) -> date | None:
    """The date in `text`, unless it can be read in two ways, as 01/02/2024 can."""
    numbers = re.findall(r"\d+", text)
    month = next((index + 1 for index, name in enumerate(_MONTHS) if name in text.lower()), None)
    with contextlib.suppress(ValueError):
        if month and len(numbers[-1]) == 4:
            return date(int(numbers[-1]), month, int(numbers[0]))
        first, second, third = map(int, numbers)
        if len(numbers[0]) == 4:
            return date(first, second, third)
        if len(numbers[2]) == 4 and (first > 12 or first == second or ("." in text and second <= 12)):
            return date(third, second, first)
        if len(numbers[2]) == 4 and second > 12:
            return date(third, first, second)
    return None


def read_moment(cell: str) -> Moment | None:
    """The time in `cell`, such as 0:01.250, 10:00:00,5 or 2024-01-02T10:00:00.007+01:00."""
    match = _MOMENT.fullmatch(cell)
    if match is None:
        return None
    day = match["before"] or match["after"]
    has_hours = _has_hours(match)
    parts = [int(match[name] or 0) for name in ("first", "second", "third")]
    hours, minutes, seconds = parts if has_hours else (0, *parts[:2])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    total = hours * HOUR + minutes * 60 + seconds + float(f"0.{match['fraction'] or 0}")
    return Moment(total, read_date(day) if day else None, _zone(match["zone"]), DAY if has_hours else HOUR)


def clock_digits(cell: str) -> dict[int, float]:
    """The seconds that each digit of the minutes, seconds and fraction in `cell` is worth, by its place."""
    match = _MOMENT.search(cell)
    if match is None:
        return {}
    parts = {"second": 60.0, "third": 1.0} if _has_hours(match) else {"first": 60.0, "second": 1.0}
    parts["fraction"] = 10.0 ** -len(match["fraction"] or "")
    return {
        place: worth * 10 ** (match.end(part) - 1 - place)
        for part, worth in parts.items()
        for place in range(*match.span(part))
    }


def _has_hours(match: re.Match[str]) -> bool:
    return bool(
        match["third"] or match["half"] or ((match["before"] or match["after"]) and not match["fraction"])
    )


@lru_cache(maxsize=16)
def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if "-" in text else offset) if offset < timedelta(days=1) else None


def seconds_of_day(cell: str) -> float:
    """The time in `cell` without its date."""
    if (moment := read_moment(cell)) is None:
        raise ValueError(cell)
    return moment.seconds


def iso_seconds(cell: str) -> float:
    """The seconds since 1970 of an ISO 8601 time."""
    moment = datetime.fromisoformat(cell)
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def dated_seconds(cell: str) -> float:
    """The seconds since 1970 of a date and time."""
    if (moment := read_moment(cell)) is None or moment.day is None:
        raise ValueError(cell)
    offset = (moment.zone or UTC).utcoffset(None).total_seconds()
    return (moment.day - _EPOCH.date()).days * DAY + moment.seconds - offset
