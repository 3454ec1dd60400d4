"""Which columns tell time or count rows, and are therefore no leads."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import chain

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.dates import DAY, TIME_NAME, is_date, read_moment, seconds_of_day
from streamcoder.formats.first_pace import pace_of
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.pace import Pace
from streamcoder.formats.recording import MIN_ECG_RATE
from streamcoder.formats.text.table import TextColumn
from streamcoder.formats.text.words import COUNTER
from streamcoder.formats.units import seconds_per, voltage_unit
from streamcoder.signal import lead_listing

_TELLING_STEPS = 200  # no waveform climbs for so long
_SUBUNITS = (1.0, 1e-3, 1e-6, 1e-9)
_UNIX_SECONDS = (9e8, 4e9)  # 1998 to 2096
_SPREADSHEET_DAYS = (36e3, 72e3)  # the same years


@dataclass(frozen=True)
class Clock:
    """A column that orders the rows. Its unit is `seconds` long, or None if it only counts.

    It has no `pace` if it is of no use, as a date is not. `guessed` says that nothing states its unit.
    """

    column: int
    pace: Pace | None = None
    seconds: float | None = None
    start_time: datetime | None = None
    guessed: bool = False
    roughness: float = 0.0


def find_clocks(
    name: str,
    columns: Sequence[TextColumn],
    channels: Sequence[SourceChannel],
    head: dict[int, Floats],
    choice: str | int | None,
) -> list[Clock]:
    """Among the columns whose first values are in `head`. With a --time-column, no other has a pace."""
    given, channels = _chosen(name, channels, list(head), choice), list(channels)
    if given is not None:
        channels[given] = replace(channels[given], name="time")
    elif len(head) == 1 and all(columns[i].mark and not TIME_NAME.search(channels[i].name) for i in head):
        return []
    day = next((column.example for column in columns if is_date(column.example)), "")
    clocks = [clock for i in head if (clock := _clock_in(i, columns[i], channels[i], head[i], day))]
    for clock in clocks:
        if choice is None and not clock.pace and (np.diff(head[clock.column]) < 0).mean() > 0.7:
            raise UsageError(
                f"the times in {name} run backwards; put the oldest row first, or add --time-column none"
            )
    if given is not None and not any(clock.pace for clock in clocks if clock.column == given):
        raise DataError(f"the --time-column of {name} does not advance; choose another, or none")
    return [
        clock if choice is None or clock.column == given else replace(clock, pace=None) for clock in clocks
    ]


def _chosen(
    name: str, channels: Sequence[SourceChannel], among: list[int], choice: str | int | None
) -> int | None:
    def letters(text: object) -> str:
        return re.sub(r"[\W_]", "", str(text)).casefold()

    if letters(choice) == "none":
        return None
    by_name = (
        i
        for i in among
        if letters(choice) in map(letters, (channels[i].name, channels[i].name + channels[i].unit))
    )
    if (index := next(chain(by_name, (i for i in among if str(i) == str(choice))), None)) is None:
        listing = lead_listing([channel.name for channel in channels])
        raise UsageError(
            f"{name} has no time column {choice!r}; give none, or a name or index from: {listing}"
        )
    return index


def best_clock(clocks: Sequence[Clock], rate_is_told: bool) -> Clock | None:
    """The smoothest time column. A counter does better than stamps of arrival, if the rate is told."""

    def rank(clock: Clock) -> tuple[int, bool, float]:
        if clock.seconds is None:
            return 1 if rate_is_told else 3, False, clock.pace.burst if clock.pace else 0.0
        return 0 if clock.pace and clock.pace.steady else 2, clock.guessed, clock.roughness

    return min((clock for clock in clocks if clock.pace), key=rank, default=None)


def _clock_in(
    index: int, column: TextColumn, channel: SourceChannel, values: Floats, day: str
) -> Clock | None:
    """Column `index`, whose first `values` are given, if it is a clock. `day` is a date from its row."""
    if column.mark is None:
        moment = read_moment(f"{day} {column.example}") or read_moment(column.example)
        if moment is None:
            return Clock(index)
        pace = pace_of(values, moment.cycle if column.parse is seconds_of_day else 0.0)
        return Clock(index, pace, 1.0, moment.as_datetime(), roughness=_roughness(pace, values))
    named_time = bool(TIME_NAME.search(channel.name) or seconds_per(channel.unit))
    if voltage_unit(channel.unit) or (channel.is_ecg and not named_time):
        return None
    if np.isfinite(values).sum() < 2:
        return Clock(index) if named_time else None
    seconds, middle = seconds_per(channel.unit), np.nanmedian(values)
    epoch = next((unit for unit in _SUBUNITS if _UNIX_SECONDS[0] < middle * unit < _UNIX_SECONDS[1]), None)
    values = without_zeros(values) if epoch else values
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    named_counter = bool(COUNTER.search(channel.name))
    is_likely = index == 0 or named_counter or named_time or len(steps) > _TELLING_STEPS
    if not (seconds or epoch) and (steps == 1).mean() > 0.7 and is_likely:
        return Clock(index, Pace(1.0, _cycle(known), counts=True))
    rising = (steps >= 0).mean() > 0.98 and known[-1] > known[0]
    climbs = (steps > 0).mean() > 0.9 and len(steps) > 4 and index == 0
    if not channel.name and len(steps) > _TELLING_STEPS:  # in bursts, most steps may be 0
        climbs = (steps < 0).mean() < 0.002 and (steps > 0).sum() >= 10
    if named_time or (rising and (epoch or (is_likely and climbs and not named_counter))):
        return _numeric_clock(index, values, known[0], seconds, epoch)
    if not (named_counter and rising):
        return None
    numbers_packets = (steps[steps != 0] == 1).mean() > 0.7
    return Clock(index, pace_of(values, _cycle(known)) if numbers_packets else None)


def without_zeros(dates: Floats) -> Floats:
    """Among Unix times, 0 is a clock that was not set yet."""
    return np.where(dates == 0, np.nan, dates)


def _numeric_clock(
    index: int, values: Floats, first: float, seconds: float | None, epoch: float | None
) -> Clock:
    pace = pace_of(values)
    if pace is None:
        return Clock(index)
    if not seconds and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and pace.period < 1e-6:
        seconds = DAY
    unit = seconds or epoch or next((u for u in _SUBUNITS if pace.period * u <= 1 / MIN_ECG_RATE), 1.0)
    start_time = datetime.fromtimestamp(first * unit, UTC) if epoch == unit else None
    guessed = not (seconds or epoch) and unit != 1
    return Clock(index, pace, unit, start_time, guessed, _roughness(pace, values))


def _cycle(counts: Floats) -> float:
    """After how many counts a counter starts again, or 0 if it is not seen to."""
    wraps = (counts[:-1] == counts.max()) & (counts[1:] == counts.min())
    return float(np.ptp(counts) + 1) if wraps.any() and counts.min() in (0, 1) else 0.0


def _roughness(pace: Pace | None, values: Floats) -> float:
    """How far a typical step is from the period."""
    return round(float(np.median(np.abs(pace.steps(values) - 1))), 3) if pace else 0.0
