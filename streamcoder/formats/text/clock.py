"""Which columns tell time or count rows, and are therefore no leads."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.formats.dates import DAY, TIME_NAME, read_moment, seconds_of_day
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import MIN_ECG_RATE
from streamcoder.formats.stamps import Pace, pace_of
from streamcoder.formats.text.table import TextColumn
from streamcoder.formats.units import seconds_per, voltage_unit

COUNTER_NAME = re.compile(
    r"index|idx|sample|seq|count|packet|frame|row|^(?:#|n|nr|no|id|unnamed)\b|^#$", re.I
)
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


def clock_in(
    index: int, column: TextColumn, channel: SourceChannel, values: Floats, day: str
) -> Clock | None:
    """TextColumn `index`, whose first `values` are given, if it is a clock. `day` is a date from its row."""
    if column.mark is None:
        moment = read_moment(f"{day} {column.example}") or read_moment(column.example)
        if moment is None:
            return Clock(index)
        pace = pace_of(values, moment.cycle if column.parse is seconds_of_day else 0.0)
        return Clock(index, pace, 1.0, moment.as_datetime(), roughness=_roughness(pace, values))
    named_time = bool(TIME_NAME.search(channel.name) or seconds_per(channel.unit))
    if voltage_unit(channel.unit) or (channel.is_ecg and not named_time):
        return None
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return Clock(index) if named_time else None
    seconds = seconds_per(channel.unit)
    epoch = next((unit for unit in _SUBUNITS if _UNIX_SECONDS[0] < known[0] * unit < _UNIX_SECONDS[1]), None)
    steps = np.diff(known)
    named_counter = bool(COUNTER_NAME.search(channel.name))
    if not (seconds or epoch) and (steps == 1).mean() > 0.7 and (index == 0 or named_counter or named_time):
        return Clock(index, Pace(1.0, _cycle(known), counts=True))
    rising = (steps >= 0).mean() > 0.98 and known[-1] > known[0]
    climbs = (steps > 0).mean() > 0.9 and len(steps) > 4
    if named_time or (rising and (epoch or (index == 0 and climbs and not named_counter))):
        return _numeric_clock(index, values, known[0], seconds, epoch)
    return Clock(index) if named_counter and (steps >= 0).mean() > 0.9 and rising else None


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
