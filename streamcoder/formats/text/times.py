"""The clocks among a text's columns whose cells spell times, such as 10:00:00.004."""

from collections.abc import Sequence

from streamcoder.arrays import Floats
from streamcoder.formats.dates import is_date, read_moment, seconds_of_day
from streamcoder.formats.first_pace import pace_of
from streamcoder.formats.table.clock import Clock, roughness_of
from streamcoder.formats.text.columns import TextColumn


def spelled_clocks(columns: Sequence[TextColumn], head: dict[int, Floats]) -> dict[int, Clock]:
    """Return the clocks of such columns, by index. `head` has the first values of each readable column."""
    day = next((column.example for column in columns if is_date(column.example)), "")
    return {
        index: _clock_of_times(index, columns[index], values, day)
        for index, values in head.items()
        if columns[index].mark is None
    }


def _clock_of_times(index: int, column: TextColumn, values: Floats, day: str) -> Clock:
    """Return the clock of a column of cells like 10:00:00.004. `day` is a date from another column."""
    moment = read_moment(f"{day} {column.example}") or read_moment(column.example)
    if moment is None:
        return Clock(index)
    cycle = 0.0
    if column.parse is seconds_of_day:
        cycle = moment.cycle
    pace = pace_of(values, cycle)
    return Clock(index, pace, 1.0, moment.as_datetime(), roughness=roughness_of(pace, values))
