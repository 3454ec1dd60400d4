"""Read dates and times of day, as the cells of tables and the lines of headers spell them."""

import contextlib
import re
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from typing import NamedTuple

from streamcoder.signal import UNKNOWN_DATE

# In seconds.
DAY = 86400.0
HOUR = 3600.0

# What the title of a time column holds.
TIME_NAME = re.compile(
    r"time|zeit|temps|tiempo|tempo|tijd|czas|elapsed|stamp|clock|^ts?$|время|时间|時間", re.I
)

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
# After an optional weekday: 2024-01-02 or 2.1.24, 2 Jan 2024, or Jan 2, 2024.
_DATE = (
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?\.?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
)
# Its lines are: a date before the time; two or three numbers and a fraction; AM or PM; a zone; a date after.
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
    """A time as a cell states it."""

    seconds: float  # since midnight, or since whatever start the cell counts from
    day: date | None  # None if the cell has no date, or one that can be read in two ways
    zone: timezone | None
    cycle: float  # the seconds after which such a time starts again: an hour for 59:59, else a day

    def as_datetime(self) -> datetime | None:
        """Return this moment, or None if it is only time elapsed. A time of day gets UNKNOWN_DATE."""
        is_time_of_day = self.cycle == DAY and 0 < self.seconds < DAY
        if self.day is None and not is_time_of_day:
            return None
        midnight = datetime.combine(self.day or UNKNOWN_DATE, datetime.min.time(), self.zone)
        try:
            return midnight + timedelta(seconds=self.seconds)
        except OverflowError:
            return None


def is_date(cell: str) -> bool:
    """Whether `cell` is a date alone."""
    return re.fullmatch(_DATE, cell, re.IGNORECASE) is not None


@lru_cache(maxsize=16)
def read_date(text: str) -> date | None:
    """Return the date in `text`, or None if there is none or it can be read in two ways, like 01/02/2024."""
    numbers = re.findall(r"\d+", text)
    month = _named_month(text)
    with contextlib.suppress(ValueError):
        if month and len(numbers[-1]) == 4:
            return date(int(numbers[-1]), month, int(numbers[0]))
        first, second, third = map(int, numbers)
        if len(numbers[0]) == 4:
            return date(first, second, third)
        if len(numbers[2]) != 4:
            return None  # With a year of two digits, any of the three could be the year.
        is_dotted = "." in text and second <= 12  # Those who write 01.02.2024 put the day first.
        if first > 12 or first == second or is_dotted:
            return date(third, second, first)
        if second > 12:
            return date(third, first, second)
    return None


def _named_month(text: str) -> int | None:
    for number, name in enumerate(_MONTHS, 1):
        if name in text.lower():
            return number
    return None


def read_moment(cell: str) -> Moment | None:
    """Return the time in `cell`, such as 0:01.250, 10:00:00,5 or 2024-01-02T10:00:00.007+01:00."""
    match = _MOMENT.fullmatch(cell)
    if match is None:
        return None

    if _has_hours(match):
        hours = int(match["first"])
        minutes = int(match["second"])
        seconds = int(match["third"] or 0)
        cycle = DAY
    else:
        hours = 0
        minutes = int(match["first"])
        seconds = int(match["second"])
        cycle = HOUR
    if match["half"]:
        hours %= 12
        if match["half"] in "pP":
            hours += 12
    fraction = float(f"0.{match['fraction'] or 0}")

    day = None
    if written_day := match["before"] or match["after"]:
        day = read_date(written_day)
    return Moment(hours * HOUR + minutes * 60 + seconds + fraction, day, _zone(match["zone"]), cycle)


def clock_digits(cell: str) -> dict[int, float]:
    """Return the seconds that each digit of the minutes, seconds and fraction is worth, by its index.

    For 1:02.5 that is {0: 60, 2: 10, 3: 1, 5: 0.1}.
    """
    match = _MOMENT.search(cell)
    if match is None:
        return {}
    # What the last digit of each group of the match is worth.
    if _has_hours(match):
        groups = {"second": 60.0, "third": 1.0}
    else:
        groups = {"first": 60.0, "second": 1.0}
    groups["fraction"] = 10.0 ** -len(match["fraction"] or "")

    worths: dict[int, float] = {}
    for group, worth in groups.items():
        start, end = match.span(group)
        for place in range(start, end):
            worths[place] = worth * 10 ** (end - 1 - place)
    return worths


def _has_hours(match: re.Match[str]) -> bool:
    """Whether the time begins with hours. Of two numbers, as in 10:30, the first is otherwise minutes."""
    if match["third"] or match["half"]:
        return True
    has_date = bool(match["before"] or match["after"])
    return has_date and not match["fraction"]


@lru_cache(maxsize=16)
def _zone(text: str | None) -> timezone | None:
    """Return the zone that is written as Z, UTC, +01 or GMT-05:30, unless it is a day or more from UTC."""
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    if offset >= timedelta(days=1):
        return None
    if "-" in text:
        return timezone(-offset)
    return timezone(offset)


# The three parsers of a time column. Each raises ValueError for a cell that it cannot read.


def seconds_of_day(cell: str) -> float:
    """Return the time in `cell` without its date."""
    moment = read_moment(cell)
    if moment is None:
        raise ValueError(cell)
    return moment.seconds


def iso_seconds(cell: str) -> float:
    """Return the seconds since 1970 of an ISO 8601 time. One without a zone is counted as if in UTC."""
    moment = datetime.fromisoformat(cell)
    if moment.tzinfo:
        return moment.timestamp()
    return (moment - _EPOCH).total_seconds()


def dated_seconds(cell: str) -> float:
    """Return the seconds since 1970 of a date and time in any other spelling."""
    moment = read_moment(cell)
    if moment is None or moment.day is None:
        raise ValueError(cell)
    offset = (moment.zone or UTC).utcoffset(None).total_seconds()
    return (moment.day - _EPOCH.date()).days * DAY + moment.seconds - offset
