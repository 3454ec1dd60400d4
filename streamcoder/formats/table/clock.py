"""Find the columns that tell time or count rows, and are therefore no leads.

Such a column is a *clock*. It is known by cells that spell times, by its title or unit, or by numbers that
only climb. A table may have several, such as a counter, the device's time and the time of arrival. All are
kept out of the leads, and the best one gives the rate and the gaps.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.dates import DAY, TIME_NAME
from streamcoder.formats.first_pace import pace_of
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.pace import Pace
from streamcoder.formats.recording import MIN_ECG_RATE
from streamcoder.formats.table.words import COUNTER
from streamcoder.formats.units import seconds_per, voltage_unit
from streamcoder.signal import lead_listing

_TELLING_STEPS = 200  # No waveform climbs for so long.
_MOSTLY = 0.7  # the share of a column's steps that shows what it does
_SUBUNITS = (1.0, 1e-3, 1e-6, 1e-9)  # in seconds, largest first
_UNIX_SECONDS = (9e8, 4e9)  # 1998 to 2096
_SPREADSHEET_DAYS = (36e3, 72e3)  # the same years


@dataclass(frozen=True)
class Clock:
    """A column that orders the rows."""

    column: int
    pace: Pace | None = None  # None if it is of no use, as a column of dates is not
    seconds: float | None = None  # the length of its unit; None if it only counts
    start_time: datetime | None = None
    guessed: bool = False  # whether its unit was only inferred from the size of its steps
    roughness: float = 0.0  # how far a typical step is from the period, in periods


def find_clocks(
    name: str,
    channels: Sequence[SourceChannel],
    head: dict[int, Floats],
    choice: str | int | None,
    spelled: Mapping[int, Clock],
) -> list[Clock]:
    """Return the clocks of table `name`. `head` has the first values of each readable column, by its index.

    Those whose cells are `spelled` as times are known already. `choice` is the --time-column. With one, the
    other clocks are still no leads, but they have no pace.
    """
    chosen = _chosen_column(name, channels, list(head), choice)
    channels = list(channels)
    if chosen is not None:
        channels[chosen] = replace(channels[chosen], name="time")
    elif len(head) == 1:
        (only,) = head
        if only not in spelled and not TIME_NAME.search(channels[only].name):
            return []  # A lone column of numbers is the lead, even if it climbs.

    clocks: list[Clock] = []
    for index, values in head.items():
        if clock := spelled.get(index) or _clock_of_numbers(index, channels[index], values):
            clocks.append(clock)

    if choice is None:
        for clock in clocks:
            if not clock.pace and (np.diff(head[clock.column]) < 0).mean() > _MOSTLY:
                raise UsageError(
                    f"the times in {name} run backwards; put the oldest row first, or add --time-column none"
                )
        return clocks

    if chosen is not None and not any(clock.pace for clock in clocks if clock.column == chosen):
        raise DataError(f"the --time-column of {name} does not advance; choose another, or none")
    for place, clock in enumerate(clocks):
        if clock.column != chosen:
            clocks[place] = replace(clock, pace=None)
    return clocks


def best_clock(clocks: Sequence[Clock], rate_is_told: bool) -> Clock | None:
    """Return the clock to go by.

    Times of sampling are best. Next comes a counter, which shows gaps more exactly than times of arrival do.
    But it gives no rate, so it comes last unless the rate is told. Among equals, the smoothest wins.
    """

    def rank(clock: Clock) -> tuple[int, bool, float]:
        assert clock.pace
        is_counter = clock.seconds is None
        if is_counter and rate_is_told:
            return 1, False, clock.pace.burst
        if is_counter:
            return 3, False, clock.pace.burst
        if clock.pace.steady:
            return 0, clock.guessed, clock.roughness
        return 2, clock.guessed, clock.roughness

    return min((clock for clock in clocks if clock.pace), key=rank, default=None)


def without_zeros(dates: Floats) -> Floats:
    """Return Unix times with NaN for each 0, which is a clock that was not set yet."""
    return np.where(dates == 0, np.nan, dates)


def _chosen_column(
    name: str, channels: Sequence[SourceChannel], among: list[int], choice: str | int | None
) -> int | None:
    """Return the column that --time-column names, by its title with or without the unit, or by its index."""
    wanted = _letters(str(choice))
    if choice is None or wanted == "none":
        return None
    for index in among:
        channel = channels[index]
        if wanted in (_letters(channel.name), _letters(channel.name + channel.unit)):
            return index
    for index in among:
        if str(index) == str(choice):
            return index
    listing = lead_listing([channel.name for channel in channels])
    raise UsageError(f"{name} has no time column {choice!r}; give none, or a name or index from: {listing}")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


def _clock_of_numbers(index: int, channel: SourceChannel, values: Floats) -> Clock | None:
    """Return the clock of a column of numbers whose first `values` are given, or None if it may be a lead."""
    stated_unit = seconds_per(channel.unit)
    named_time = bool(TIME_NAME.search(channel.name) or stated_unit)
    named_counter = bool(COUNTER.search(channel.name))
    if voltage_unit(channel.unit) or (channel.is_ecg and not named_time):
        return None
    if np.isfinite(values).sum() < 2:
        if named_time:
            return Clock(index)
        return None

    unix_unit = _unix_unit(values)
    if unix_unit:
        values = without_zeros(values)
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    # A short stretch of a waveform may climb too, so it takes a title, the first place, or many rows.
    is_likely = index == 0 or named_counter or named_time or len(steps) > _TELLING_STEPS

    has_unit = bool(stated_unit or unix_unit)
    if is_likely and not has_unit and (steps == 1).mean() > _MOSTLY:
        return Clock(index, Pace(1.0, _cycle(known), is_counter=True))

    is_rising = (steps >= 0).mean() > 0.98 and known[-1] > known[0]
    climbs_like_time = is_likely and not named_counter and _climbs(index, channel, steps)
    if named_time or (is_rising and (unix_unit or climbs_like_time)):
        return _time_in_numbers(index, values, known[0], stated_unit, unix_unit)

    if not (named_counter and is_rising):
        return None
    numbers_packets = (steps[steps != 0] == 1).mean() > _MOSTLY
    if numbers_packets:
        return Clock(index, pace_of(values, _cycle(known)))
    return Clock(index)


def _unix_unit(values: Floats) -> float | None:
    """Return the unit, in seconds, in which `values` would be Unix times of our age, if there is one."""
    middle = np.nanmedian(values)
    for unit in _SUBUNITS:
        if _UNIX_SECONDS[0] < middle * unit < _UNIX_SECONDS[1]:
            return unit
    return None


def _climbs(index: int, channel: SourceChannel, steps: Floats) -> bool:
    """Whether a column that is not titled as time goes up as only time does."""
    if not channel.name and len(steps) > _TELLING_STEPS:
        # In bursts, most steps may be 0.
        return bool((steps < 0).mean() < 0.002 and (steps > 0).sum() >= 10)
    return bool(index == 0 and len(steps) > 4 and (steps > 0).mean() > 0.9)


def _time_in_numbers(
    index: int, values: Floats, first: float, stated_unit: float | None, unix_unit: float | None
) -> Clock:
    """Return the clock of a column that is known to hold times. The units are in seconds."""
    pace = pace_of(values)
    if pace is None:
        return Clock(index)

    is_spreadsheet_days = _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and pace.period < 1e-6
    guessed = False
    if stated_unit:
        unit = stated_unit
    elif is_spreadsheet_days:
        unit = DAY
    elif unix_unit:
        unit = unix_unit
    else:
        # Take the largest unit that gives an ECG's rate.
        unit = next((unit for unit in _SUBUNITS if pace.period * unit <= 1 / MIN_ECG_RATE), 1.0)
        guessed = unit != 1

    start_time = None
    if unit == unix_unit:
        start_time = datetime.fromtimestamp(first * unit, UTC)
    return Clock(index, pace, unit, start_time, guessed, roughness_of(pace, values))


def _cycle(counts: Floats) -> float:
    """Return after how many counts a counter starts again, or 0 if it is not seen to."""
    wraps = (counts[:-1] == counts.max()) & (counts[1:] == counts.min())
    if wraps.any() and counts.min() in (0, 1):
        return float(np.ptp(counts) + 1)
    return 0.0


def roughness_of(pace: Pace | None, values: Floats) -> float:
    if pace is None:
        return 0.0
    return round(float(np.median(np.abs(pace.steps(values) - 1))), 3)
