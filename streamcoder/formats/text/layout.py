"""What the first lines of a text say about all of it.

1. Find the separator, the table, and the heading above it. Refuse what is no recording.
2. Parse the first rows. Their values are the *head*.
3. Have the clock found among the columns, as in any table (formats/table/roles.py).
4. Have the leads chosen among the others.

The layout then reads any further lines.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.errors import DataError, NoRecordingError
from streamcoder.formats.leads import SourceChannel, ecg_indices
from streamcoder.formats.recording import Options
from streamcoder.formats.table.checks import is_flag
from streamcoder.formats.table.clock import without_zeros
from streamcoder.formats.table.roles import Details, Head, Roles
from streamcoder.formats.table.words import NANOSECONDS
from streamcoder.formats.text.cells import is_number, split
from streamcoder.formats.text.checks import (
    check_marks,
    check_no_listing,
    check_one_kind,
    check_same_table,
    check_signs,
)
from streamcoder.formats.text.dialect import find_separator
from streamcoder.formats.text.heading import Heading
from streamcoder.formats.text.rows import read_rows
from streamcoder.formats.text.table import Table
from streamcoder.formats.text.times import spelled_clocks
from streamcoder.formats.units import voltage_unit
from streamcoder.vocabulary import ECG_WORD

_FEW_VALUES = 8  # as a flag or a code has

log = logging.getLogger(__name__)


class Parsed(NamedTuple):
    """The samples in a piece of text."""

    stamps: Floats  # one for each row, in the clock's unit; NaN where there is none
    values: Floats  # leads x rows, with NaN for what is missing
    garbled: int  # the number of lines that could not be read
    other_rows: int  # the number that were left out, as their words say that they are no ECG
    is_kept: Flags | None  # for each line that is not empty, whether it is a row; None if all are


class TextLayout:
    """The `table` of text `name`, and the `roles` of its columns.

    All is taken from its first `lines`. `later` is a file's text from there on, which is read only if a
    column that might be a lead is flat so far.
    """

    def __init__(
        self, name: str, lines: Sequence[str], options: Options, later: Iterable[str] | None = None
    ) -> None:
        self._name = name
        self._options = options

        # 1. The table and its heading.
        check_signs(name, lines)
        separator = options.separator or find_separator(name, lines, options.decimal)
        self.table = Table(lines, separator, options.decimal)
        self._heading = Heading(lines[: self.table.start], self.table)
        readable = self._readable_columns()
        if self.table.start >= len(lines) - 1 or not readable:
            raise _no_table(name, lines)
        check_no_listing(name, self._heading, options)
        check_one_kind(name, self.table, self._heading)
        self._kind_column = self._find_kind_column()
        self._skip_lengths(lines)
        if self.table.has_title_zero:
            options.warn(
                "%s: its first line, 0, is taken for the title that pandas gives, and no sample", name
            )
        self.word_columns = self._find_word_columns(readable)

        # 2. The head.
        first_rows = "\n".join(lines[self.table.start :])
        values = self._read(first_rows, readable, stamped=False).values
        head = dict(zip(readable, values, strict=True))
        self._nanosecond_columns = self._join_nanoseconds(head)

        # 3. The clock.
        heading = self._heading
        details = Details(heading.rate, "its heading", heading.unit, heading.start_time)
        self.roles = Roles(
            name, heading.channels, head, details, options, spelled_clocks(self.table.columns, head)
        )
        self.clock = self.roles.clock
        if self.clock:
            self._skip_untimed(lines, self.clock.column, head[self.clock.column])

        # 4. The leads.
        head = self.roles.without_clocks(head)
        self._await_flat_leads(head, later or ())
        self.roles.choose_leads(head, may_be_slower=later is not None)
        self._lead_columns = self.roles.lead_columns
        for index, unit in zip(self._lead_columns, self.roles.units, strict=True):
            check_marks(name, self.table.columns[index], unit, head[index])

    def read(self, text: str) -> Parsed:
        """Parse the rows in `text`. Threads may call this at once."""
        if self.clock is None:
            return self._read(text, self._lead_columns, stamped=False)

        time_columns = [self.clock.column]
        has_nanoseconds = self.clock.column + 1 in self._nanosecond_columns
        if has_nanoseconds:
            time_columns.append(self.clock.column + 1)
        parsed = self._read(text, time_columns + self._lead_columns, stamped=True)

        stamps = parsed.values[0]
        if has_nanoseconds:
            stamps = stamps + parsed.values[1] / 1e9
        is_unix_time = self.clock.start_time and self.table.columns[self.clock.column].mark
        if is_unix_time:
            stamps = without_zeros(stamps)
        return parsed._replace(stamps=stamps, values=parsed.values[len(time_columns) :])

    def rows_in(self, text: str) -> list[str]:
        """Return the lines of `text` that `read` takes for rows."""
        lines = list(filter(None, text.split("\n")))
        is_kept = self.read(text).is_kept
        if is_kept is None:
            return lines
        return list(compress(lines, is_kept))

    def _read(self, text: str, columns: Sequence[int], *, stamped: bool) -> Parsed:
        """Parse some `columns` of the rows that are ECG. The result has no stamps yet."""
        wanted = list(columns)
        if self._kind_column is not None:
            wanted.append(self._kind_column)
        values, garbled, strays, others, is_kept = read_rows(self.table, text, wanted, stamped=stamped)
        for line in set(strays):
            check_same_table(self._name, self.table, self._heading, line)

        if self._kind_column is not None:
            is_ecg = values[-1] != 0
            values = values[:-1, is_ecg]
            others += len(is_ecg) - values.shape[1]
            if is_kept is None:
                is_kept = is_ecg
            else:
                is_kept[is_kept.copy()] = is_ecg
        no_stamps = np.broadcast_to(np.nan, values.shape[1])
        return Parsed(no_stamps, values, garbled, others, is_kept)

    # The steps of `__init__`, in its order.

    def _readable_columns(self) -> list[int]:
        """Return the columns of numbers and times. A lead may have none yet, while its electrodes are off."""
        readable: list[int] = []
        for index, channel in enumerate(self._heading.channels):
            column = self.table.columns[index]
            holds_values = column.mark or column.is_time
            is_surely_lead = channel.is_ecg or voltage_unit(channel.unit) or self.table.width == 1
            if holds_values and (column.example or is_surely_lead):
                readable.append(index)
        return readable

    def _find_kind_column(self) -> int | None:
        """Return the column of words that says which rows are ECG, if there is one."""
        for index, column in enumerate(self.table.columns):
            if column.words and column.parse:
                return index
        return None

    def _find_word_columns(self, readable: Sequence[int]) -> dict[int, str]:
        """Return the title of each column that holds words, or that has a title and is empty so far."""
        found: dict[int, str] = {}
        for index in range(self.table.widest):
            title = self._heading.title_of(index)
            has_words = index < len(self.table.columns) and bool(self.table.columns[index].words)
            if index not in (*readable, self._kind_column) and (title or has_words):
                found[index] = title
        return found

    def _skip_lengths(self, lines: Sequence[str]) -> None:
        """Under a list of channels, skip a first row of numbers that says how many samples each has."""
        if not self._heading.listed:
            return
        cells = [cell for cell in split(lines[self.table.start], self.table.separator) if cell]
        least_length = (len(lines) - self.table.start) // 2
        if all(cell.isdecimal() and int(cell) >= least_length for cell in cells):
            self.table.start += 1

    def _join_nanoseconds(self, head: Head) -> list[int]:
        """Fold each column of nanoseconds in `head` into the seconds before it, and return those columns."""
        channels = self._heading.channels
        joined = [
            index
            for index in head
            if index - 1 in head and _are_seconds_and_nanoseconds(channels[index - 1], channels[index])
        ]
        for index in joined:
            head[index - 1] += head.pop(index) / 1e9
            channels[index - 1] = replace(channels[index - 1], unit="s")
        return joined

    def _skip_untimed(self, lines: Sequence[str], column: int, stamps: Floats) -> None:
        """Skip a first row whose time `column` is empty. It is a heading, such as each channel's length."""
        lacks_only_first = len(stamps) > 1 and np.isnan(stamps[0]) and not np.isnan(stamps[1])
        if not lacks_only_first:
            return
        row = split(lines[self.table.start], self.table.separator)
        if column < len(row) and not row[column]:
            log.warning("%s: the first row of numbers has no time, and is taken for a heading", self._name)
            self.table.start += 1

    def _await_flat_leads(self, head: Head, texts: Iterable[str]) -> None:
        """Read on in `texts` until each flat lead varies, and take its head and spelling from there.

        A lead that begins flat shows only later that it is no flag, and how it spells its numbers.
        """
        table = self.table
        columns = list(head)
        channels = [self._heading.channels[index] for index in columns]
        likely_leads = [columns[place] for place in ecg_indices(channels)]
        flat = [index for index in likely_leads if is_flag(head[index])]
        if not flat:
            return

        for text in texts:
            rows = read_rows(table, text, flat, stamped=False)
            if not rows.garbled and all(map(is_flag, rows.values)):
                continue
            lines = list(filter(None, text.split("\n")))
            for index in list(flat):
                line_by_cell = {self._cell(line, index): line for line in lines}
                if sum(map(is_number, line_by_cell)) > _FEW_VALUES:
                    table.columns[index] = table.columns_in(list(line_by_cell.values()))[index]
                    head[index] = read_rows(table, text, [index], stamped=False).values[0]
                    flat.remove(index)
            if not flat:
                return

    def _cell(self, line: str, column: int) -> str:
        row = split(line, self.table.separator)
        if column < len(row):
            return row[column]
        return ""


def _no_table(name: str, lines: Sequence[str]) -> DataError:
    """Return the error for a text without a table.

    Under an ECG's name, or mostly of digits, it may be a recording that was misread. Otherwise it is none.
    """
    message = f"{name} has no table of numbers; if it should, check --separator and --skip-rows"
    is_wordy = sum(any(map(str.isalpha, line)) for line in lines) > len(lines) / 2
    names_ecg = any(map(ECG_WORD.search, lines[:5]))
    if is_wordy and not names_ecg:
        return NoRecordingError(message)
    return DataError(message)


def _are_seconds_and_nanoseconds(first: SourceChannel, second: SourceChannel) -> bool:
    """Whether two columns are named like `sec,nanosec` or `stamp.secs,stamp.nsecs`."""
    as_seconds, replacements = NANOSECONDS.subn("sec", second.name)
    return replacements > 0 and as_seconds == first.name.removesuffix("s")
