"""What the first lines of a text say about all of it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.dates import TIME_NAME, is_date
from streamcoder.formats.leads import choose_leads, default_names
from streamcoder.formats.recording import Options
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.text.cells import split
from streamcoder.formats.text.clock import Clock, clock_in
from streamcoder.formats.text.heading import Heading
from streamcoder.formats.text.table import Table
from streamcoder.formats.units import voltage_unit

log = logging.getLogger(__name__)


class TextLayout:
    """The table of text `name`, its chosen leads and its `clock`, going by its first `lines`."""

    def __init__(self, name: str, lines: Sequence[str], options: Options) -> None:
        self._name, self._options = name, options
        self.table = table = Table(lines)
        self._heading = Heading(lines[: table.start], table)
        named = [channel.is_ecg or voltage_unit(channel.unit) for channel in self._heading.channels]
        readable = [i for i, one in enumerate(table.columns) if one.parse and (one.example or named[i])]
        readable = readable or [0] * (table.width == 1)  # a device whose leads are off has sent only marks
        if table.start >= len(lines) - 1 or not any(table.columns[index].parse for index in readable):
            raise DataError(
                f"{name} has no table of numbers; for raw integers add --format, such as int16 or ubit11"
            )
        head, _ = table.read(lines[table.start :], readable, stamped=False)
        clocks = self._clocks(readable, head)
        self.clock = self._best(clocks)
        if self.clock and np.isnan(head[:2, readable.index(self.clock.column)]).tolist() == [True, False]:
            self._skip_untimed(lines[table.start], self.clock)
        starts = [clock.start_time for clock in clocks] + [self._heading.start_time]
        self.start_time = max(filter(None, starts), key=lambda start: start.year > 1985, default=None)
        self._choose([index for index in readable if index not in {clock.column for clock in clocks}])

    def _skip_untimed(self, line: str, clock: Clock) -> None:
        """Without a time, a first row of numbers is a heading, such as each channel's length."""
        if split(line, self.table.separator)[clock.column :][:1] == [""]:
            log.warning("%s: the first row of numbers has no time, and is taken for a heading", self._name)
            self.table.start += 1

    def _clocks(self, readable: Sequence[int], head: Floats) -> list[Clock]:
        columns, channels = self.table.columns, self._heading.channels
        if (
            len(readable) == 1
            and columns[readable[0]].mark
            and not TIME_NAME.search(channels[readable[0]].name)
        ):
            return []
        day = next((column.example for column in columns if is_date(column.example)), "")
        found = (clock_in(i, columns[i], channels[i], head[:, at], day) for at, i in enumerate(readable))
        return list(filter(None, found))

    def _best(self, clocks: Sequence[Clock]) -> Clock | None:
        """The smoothest time column. A counter does better than stamps of arrival, if the rate is told."""
        told = bool(self._options.rate or self._heading.rate)

        def rank(clock: Clock) -> tuple[int, bool, float]:
            if clock.seconds is None:
                return 1 if told else 3, False, 0.0
            return 0 if clock.pace and clock.pace.steady else 2, clock.guessed, clock.roughness

        return min((clock for clock in clocks if clock.pace), key=rank, default=None)

    def _choose(self, columns: Sequence[int]) -> None:
        stated = self._heading.unit
        channels = [self._heading.channels[index] for index in columns]
        if not channels:
            raise DataError(f"{self._name} has columns of times and counters, but none of plain numbers")
        defaults = default_names(len(channels))
        channels = [replace(channel, name=channel.name or defaults[i]) for i, channel in enumerate(channels)]
        chosen, self._lead_note = choose_leads(self._name, channels, self._options.leads)
        self.names = [channels[index].name for index in chosen]
        self.units = [self._options.settle_unit(self._name, channels[i].unit or stated) for i in chosen]
        self._columns = [columns[index] for index in chosen]

    def read(self, lines: Sequence[str]) -> tuple[Floats, Floats, int]:
        """The stamps and the leads' values in `lines`, and how many of them are garbled."""
        if self.clock is None:
            values, garbled = self.table.read(lines, self._columns, stamped=False)
            return np.full(len(values), np.nan), values, garbled
        rows, garbled = self.table.read(lines, [self.clock.column, *self._columns], stamped=True)
        return rows[:, 0], rows[:, 1:], garbled

    def settle(self, gaps: GapFinder | None) -> tuple[float, tuple[str, ...]]:
        """The rate, given the `gaps` of the rows read, and notes on all that was understood."""
        found, origin = self._heading.rate, "its heading"
        if self.clock and self.clock.seconds and gaps:
            measured = gaps.rate(self.clock.seconds)
            index = self.clock.column
            column = f"its time column {self._heading.channels[index].name or index + 1}"
            if found is None:
                found, origin = measured, column
                if self.clock.guessed and not self._options.rate:
                    origin += f", taken to count {self.clock.seconds:g} s"
                    log.warning("%s: %g Hz, going by %s; if not, add --rate HZ", self._name, found, origin)
            elif not (
                self._options.rate or self.clock.guessed or math.isclose(found, measured, rel_tol=0.05)
            ):
                raise UsageError(
                    f"{self._name} states {found:g} Hz, but {column} gives {measured:g} Hz; add --rate HZ"
                )
        rate, rate_note = self._options.settle_rate(self._name, found, origin)
        return rate, (rate_note, self._options.unit_note(self.units, "its heading"), self._lead_note)
