"""What the first lines of a text say about all of it."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, NoRecordingError, UsageError
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names, ecg_indices
from streamcoder.formats.recording import MIN_ECG_RATE, Options
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.text.cells import is_number, split
from streamcoder.formats.text.checks import (
    check_marks,
    check_no_listing,
    check_one_kind,
    check_one_sample_a_row,
    check_same_table,
    is_flag,
)
from streamcoder.formats.text.clock import Clock, best_clock, find_clocks, without_zeros
from streamcoder.formats.text.dialect import find_separator
from streamcoder.formats.text.heading import Heading
from streamcoder.formats.text.names import is_plausible_name, is_title_row
from streamcoder.formats.text.rows import read_rows
from streamcoder.formats.text.table import Table
from streamcoder.formats.text.words import NANOSECONDS
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import UNKNOWN_DATE
from streamcoder.vocabulary import ECG_WORD

_FEW_VALUES = 8  # as a flag or a code has

log = logging.getLogger(__name__)


class Parsed(NamedTuple):
    """`values` is leads x rows. `other_rows` were left out, as their words say that they are no ECG."""

    stamps: Floats
    values: Floats
    garbled: int
    other_rows: int


class TextLayout:
    """The table of text `name`, its chosen leads and its `clock`, going by its first `lines`.

    `later` is its text from there on, which is read only if a column that might be a lead is flat so far.
    """

    def __init__(self, name: str, lines: Sequence[str], options: Options, later: Iterable[str] = ()) -> None:
        self._name, self._options = name, options
        separator = options.separator or find_separator(name, lines, options.decimal)
        self.table = table = Table(lines, separator, options.decimal)
        self._heading = heading = Heading(lines[: table.start], table)
        readable = self._readable()
        if table.start >= len(lines) - 1 or not readable:
            # Under an ECG's name, or mostly of digits, it may be a recording that was misread.
            wordy = sum(any(map(str.isalpha, line)) for line in lines) > len(lines) / 2
            kind = NoRecordingError if wordy and not any(map(ECG_WORD.search, lines[:5])) else DataError
            raise kind(f"{name} has no table of numbers; if it should, check --separator and --skip-rows")
        check_no_listing(name, heading, options)
        check_one_kind(name, table, heading)
        kinds = [index for index, column in enumerate(table.columns) if column.words and column.parse]
        self._kind = kinds[:1]
        self._skip_lengths(lines)
        values = self._read("\n".join(lines[table.start :]), readable, stamped=False).values
        head = dict(zip(readable, values, strict=True))
        self._nanoseconds = [i for i in head if _are_nanoseconds(heading.channels[: i + 1]) and i - 1 in head]
        for index in self._nanoseconds:
            head[index - 1] += head.pop(index) / 1e9
            heading.channels[index - 1] = replace(heading.channels[index - 1], unit="s")
        clocks = find_clocks(name, table.columns, heading.channels, head, options.time_column)
        self.clock = best_clock(clocks, rate_is_told=bool(options.rate or heading.rate))
        if self.clock and np.isnan(head[self.clock.column][:2]).tolist() == [True, False]:
            self._skip_untimed(lines[table.start], self.clock)
        starts = [clock.start_time for clock in clocks] + [heading.start_time]
        self.start_time = max(filter(None, starts), key=lambda at: at.year > UNKNOWN_DATE.year, default=None)
        for clock in clocks:
            del head[clock.column]
        self._await_flat_leads(head, later)
        self._choose(head)

    def _readable(self) -> list[int]:
        """The columns of numbers and times. A lead may have none yet, as while its electrodes are off."""
        columns = zip(self.table.columns, self._heading.channels, strict=True)
        return [
            index
            for index, (column, channel) in enumerate(columns)
            if (column.mark or column.is_time)
            and (column.example or channel.is_ecg or voltage_unit(channel.unit) or self.table.width == 1)
        ]

    def _skip_lengths(self, lines: Sequence[str]) -> None:
        """Under a list of channels, the first row of numbers may say how many samples each has."""
        row = [cell for cell in split(lines[self.table.start], self.table.separator) if cell]
        rows = (len(lines) - self.table.start) // 2
        if self._heading.listed and all(cell.isdecimal() and int(cell) >= rows for cell in row):
            self.table.start += 1

    def _skip_untimed(self, line: str, clock: Clock) -> None:
        """Without a time, a first row of numbers is a heading, such as each channel's length."""
        if split(line, self.table.separator)[clock.column :][:1] == [""]:
            log.warning("%s: the first row of numbers has no time, and is taken for a heading", self._name)
            self.table.start += 1

    def _await_flat_leads(self, head: dict[int, Floats], texts: Iterable[str]) -> None:
        """A lead that begins flat shows only later that it is no flag, and how it spells its numbers."""
        table, channels = self.table, [self._heading.channels[index] for index in head]
        columns = list(head)
        flat = [columns[i] for i in ecg_indices(channels) if is_flag(head[columns[i]])]
        for text in texts if flat else ():
            rows = read_rows(table, text, flat, stamped=False)
            if not rows.garbled and all(map(is_flag, rows.values)):
                continue
            lines = list(filter(None, text.split("\n")))
            for index in list(flat):
                varied = {"".join(split(line, table.separator)[index:][:1]): line for line in lines}
                if sum(map(is_number, varied)) > _FEW_VALUES:
                    table.columns[index] = table.columns_in(list(varied.values()))[index]
                    head[index] = read_rows(table, text, [index], stamped=False).values[0]
                    flat.remove(index)
            if not flat:
                break

    def _choose(self, head: dict[int, Floats]) -> None:
        """Find the leads among the columns whose first values are in `head`."""
        name, options, heading = self._name, self._options, self._heading
        columns, channels = list(head), [heading.channels[index] for index in head]
        if not channels:
            raise NoRecordingError(
                f"{name} holds no ECG waveform: its columns are times, intervals, counters or words"
            )
        self._names_ecg = any(channel.is_ecg for channel in channels)
        defaults, flags = default_names(len(channels)), list(map(is_flag, head.values()))
        for i, channel in enumerate(channels):
            if flags[i] and not (all(flags) or channel.is_ecg or voltage_unit(channel.unit)):
                channel = replace(channel, kind="other")
            if "exg" in channel.name.lower() and not self._names_ecg:  # an amplifier for any biopotential
                channel = replace(channel, kind="ECG")
            channels[i] = replace(channel, name=channel.name or defaults[i])
        chosen, self._lead_note = choose_leads(name, channels, options.leads)
        self.names = self._storable_names([channels[i] for i in chosen], [defaults[i] for i in chosen])
        self.units = [options.settle_unit(name, channels[i].unit or heading.unit) for i in chosen]
        self._columns = [columns[i] for i in chosen]
        for index, unit in zip(self._columns, self.units, strict=True):
            check_marks(name, self.table.columns[index], unit, head[index])
        if not options.leads:
            check_one_sample_a_row(name, [head[index] for index in self._columns])

    def _storable_names(self, channels: Sequence[SourceChannel], defaults: Sequence[str]) -> list[str]:
        """Each channel's own name if it is plausible or the user has typed it, and else its default."""
        among_titles = is_title_row(self._heading.channels)
        wanted = self._options.leads
        typed = {str(choice).casefold() for choice in ([wanted] if isinstance(wanted, str | int) else wanted)}
        names = []
        for channel, default in zip(channels, defaults, strict=True):
            if channel.name.casefold() in typed or is_plausible_name(channel.name, among_titles):
                names.append(channel.name)
            else:
                names.append(default)
        return names

    def read(self, text: str) -> Parsed:
        """The rows in `text`. Threads may call this at once."""
        if self.clock is None:
            return self._read(text, self._columns, stamped=False)
        times = [self.clock.column, *(i for i in self._nanoseconds if i - 1 == self.clock.column)]
        parsed = self._read(text, [*times, *self._columns], stamped=True)
        stamps = parsed.values[0] + parsed.values[1] / 1e9 if times[1:] else parsed.values[0]
        is_unix_time = self.clock.start_time and self.table.columns[times[0]].mark
        return parsed._replace(
            stamps=without_zeros(stamps) if is_unix_time else stamps, values=parsed.values[len(times) :]
        )

    def _read(self, text: str, columns: Sequence[int], *, stamped: bool) -> Parsed:
        values, garbled, strays, others = read_rows(
            self.table, text, [*columns, *self._kind], stamped=stamped
        )
        for line in set(strays):
            check_same_table(self._name, self.table, self._heading, line)
        ecg = values[:-1, values[-1] != 0] if self._kind else values
        others += values.shape[1] - ecg.shape[1]
        return Parsed(np.broadcast_to(np.nan, ecg.shape[1]), ecg, garbled, others)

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
        if (self._options.rate or MIN_ECG_RATE) < MIN_ECG_RATE and not (
            self._names_ecg or self._options.leads
        ):
            raise DataError(
                f"{self._name} is no ECG waveform at {self._options.rate:g} Hz, but perhaps a heart rate; "
                "to read it all the same, add --lead 0"
            )
        rate, rate_note = self._options.settle_rate(self._name, found, origin)
        return rate, (rate_note, self._options.unit_note(self.units, "its heading"), self._lead_note)


def _are_nanoseconds(channels: Sequence[SourceChannel]) -> bool:
    """Whether the last of `channels` are the nanoseconds of the one before, as in `sec,nanosec`."""
    stem, found = NANOSECONDS.subn("sec", channels[-1].name)
    return bool(found) and [stem] == [channel.name.removesuffix("s") for channel in channels[-2:-1]]
