"""Find the table in a text: how wide it is, where it starts, and what each line that is no row is.

The start of a text may be any kind of heading, so the shape of a row is learned from lines further down: how
many cells it has, and which of them hold values. The table starts at the first line of that shape after which
no more heading follows.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np

from streamcoder.formats.dates import TIME_NAME
from streamcoder.formats.table.strides import stride_of
from streamcoder.formats.text.cells import (
    has_other_label,
    is_comment,
    is_no_value,
    is_number,
    is_value,
    split,
    trimmed,
)
from streamcoder.formats.text.columns import TextColumn, describe_columns
from streamcoder.formats.text.dialect import probe
from streamcoder.formats.units import voltage_unit

_WORD = re.compile(r"[^\W\d_]{2}")  # two letters in a row, which no exponent has
_LETTER = re.compile(r"[^\W\d]")
_FREE_NUMBER = re.compile(r"(?<![^\W\d])\d[\d.,:/e+-]*")  # a number or a time, but not the 1 in V1
_RULE = re.compile(r"[-*.]{3,}")  # a line that is drawn under titles
_SAMPLED_CELLS = 900  # about so many show how the columns are spelled
_LINES_FOR_TITLE = 2000
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]{1,2})?")  # as pandas writes one
_CONFIRMING_LINES = 3  # after a first row, among which there may be no more heading


class Table:
    """What the first `lines` of a text show. None of them is empty.

    The rows begin at line `start`, which is `len(lines)` if there are none. A row usually has `width` cells,
    and never a number beyond the first `widest`. `columns` describes those that are in use.
    """

    def __init__(self, lines: Sequence[str], separator: str, decimal: str | None) -> None:
        self.separator = separator
        self._decimal = decimal

        rows = [split(line, separator) for line in probe(lines)]
        self.width = 1
        if rows:
            self.width, _ = Counter(map(len, rows)).most_common(1)[0]
        usual_rows = [trimmed(row) for row in rows if len(row) == self.width]
        # A column with a title counts even if it begins with a long gap, or is filled rarely.
        titled = self._titled_width(lines)
        self._used = max([1, *map(len, usual_rows), min(titled, self.width)])
        self.widest = max(self.width, titled)

        # For each column: whether it holds values, and whether it is empty so far, so that words may come.
        self._holds_values: list[bool] = []
        self._is_empty: list[bool] = []
        for index in range(self._used):
            cells = [row[index] for row in usual_rows if index < len(row)]
            self._holds_values.append(_are_mostly_values(cells))
            self._is_empty.append(bool(usual_rows) and not any(cells))

        self.start = self._find_start(lines)
        self.has_title_zero = _begins_with_title_zero(lines[self.start :], is_titled=self.start > 0)
        if self.has_title_zero:
            self.start += 1
        # Two outlines of each line above the rows, by which it is known if it comes again.
        self._heading = set(map(self._without_numbers, lines[: self.start]))
        self._heading_words = set(map(_words_but_units, lines[: self.start]))
        self.columns = self.columns_in(lines[self.start :])

    def columns_in(self, lines: Sequence[str]) -> list[TextColumn]:
        """Return how the columns are spelled in some `lines` of the table."""
        # The stride is odd, or it may meet only every other kind of line.
        stride = max(1, len(lines) * min(self._used, 4) // _SAMPLED_CELLS) | 1
        rows = [split(line, self.separator) for line in lines[::stride] if not self.is_words(line)]
        rows = [row for row in rows if len(row) >= self._used]
        samples = [[row[index] for row in rows] for index in range(self._used)]
        if empty := [index for index, cells in enumerate(samples) if rows and not any(cells)]:
            # A slow channel may have a value only in rows that the stride passes over.
            all_rows = [row for line in lines if len(row := split(line, self.separator)) >= self._used]
            for index in empty:
                if stride_of(np.array([bool(row[index]) for row in all_rows])) > 1:
                    samples[index] = [row[index] for row in all_rows if row[index]][:_SAMPLED_CELLS]
        return describe_columns(samples, self._holds_values, self._decimal)

    # The kinds of line.

    def is_blank(self, line: str) -> bool:
        """Whether `line` has only empty cells. A lone "" is not blank, but a missing sample."""
        return not any(split(line, self.separator)) and line.strip() != '""'

    def is_mark(self, line: str) -> bool:
        """Whether `line` only says that a sample is missing."""
        row = split(line, self.separator)
        return all(is_no_value(cell) and not _RULE.fullmatch(cell) for cell in row)

    def is_words(self, line: str) -> bool:
        """Whether `line` has words where a row has values, and is no row with one bad cell."""
        if not _WORD.search(line) or self._is_row(line) or self.is_mark(line):
            return False
        cells = list(compress(split(line, self.separator), self._holds_values))
        begins_with_value = bool(cells) and is_value(cells[0])
        is_damaged_row = begins_with_value and 2 * sum(map(is_value, cells)) >= len(cells)
        return not is_damaged_row or self.is_heading(line)

    def is_heading(self, line: str) -> bool:
        """Whether `line` is one from above the table again, perhaps with other numbers."""
        return self._without_numbers(line) in self._heading

    def alters_heading(self, line: str) -> bool:
        """Whether `line` is one from above the table, but with other units or in another order."""
        return _words_but_units(line) in self._heading_words and not self.is_heading(line)

    def is_other_quantity(self, line: str) -> bool:
        """Whether `line` has only values with labels of their own, as `bpm:72` has among `ecg:512`."""
        if not _LETTER.search(line):  # This is the quick way for most lines of a live source.
            return False
        row = trimmed(split(line, self.separator))
        if not row:
            return False
        return all(has_other_label(cell, column.label) for cell in row for column in self.columns)

    def _is_row(self, line: str) -> bool:
        """Whether `line` has the shape of a row, with at least one value and no bad cell."""
        row = split(line, self.separator)
        is_too_short = len(row) < self._used
        is_too_long = any(map(is_number, row[self.widest :]))
        if is_too_short or is_too_long or is_comment(line):
            return False

        has_value = False
        for cell, holds_values, is_empty in zip(row, self._holds_values, self._is_empty, strict=False):
            if not holds_values:
                continue
            if is_value(cell):
                has_value = True
            elif not is_empty and not is_no_value(cell):
                return False
        return has_value

    def _without_numbers(self, line: str) -> tuple[str, ...]:
        row = [_FREE_NUMBER.sub("0", cell) for cell in split(line, self.separator)]
        return tuple(trimmed(row))

    # Where the table starts.

    def _titled_width(self, lines: Sequence[str]) -> int:
        """Return how many titles a first line has that starts with a time column's, or 0 if none does."""
        for line in lines[:3]:
            row = trimmed(split(line, self.separator))
            if len(row) > 1 and TIME_NAME.search(row[0]):
                return len(row)
        return 0

    def _find_start(self, lines: Sequence[str]) -> int:
        start = self._first_good_row(lines)
        while start and self._is_poor_row(lines[start - 1]) and not self._says_no_units(lines[:start]):
            start -= 1
        if self._has_numbered_titles(lines[start : start + 2]):
            start += 1
        return start

    def _first_good_row(self, lines: Sequence[str]) -> int:
        """Return the index of the first row that is not merely a line of numbers within the heading."""
        for index, line in enumerate(lines):
            if not self._is_row(line):
                continue
            end = index + 1 + _CONFIRMING_LINES
            if end >= len(lines):
                return index
            wordy = [later for later in lines[index + 1 : end] if _WORD.search(later)]
            if all(self.is_mark(later) or self._is_row(later) for later in wordy):
                return index
        return len(lines)

    def _is_poor_row(self, line: str) -> bool:
        """Whether `line`, just above the first good row, is a missing or damaged sample and no heading."""
        row = split(line, self.separator)
        if any(row) and self.is_mark(line):
            return True
        has_digits_throughout = all(re.search(r"\d", cell) for cell in row[: self._used])
        return len(row) == self.width and has_digits_throughout and any(map(is_value, row))

    def _says_no_units(self, lines: Sequence[str]) -> bool:
        """Whether the last of `lines` has a dash under each title, as a row of units without any has."""
        if len(lines) < 2 or not _LETTER.search(lines[-2]) or self.is_mark(lines[-2]):
            return False
        return all(re.fullmatch(r"-{1,2}", cell) for cell in trimmed(split(lines[-1], self.separator)))

    def _has_numbered_titles(self, lines: Sequence[str]) -> bool:
        """Whether the first of two `lines` is 0,1,2: the titles that pandas gives."""
        if len(lines) < 2:
            return False
        titles = split(lines[0], self.separator)
        if len(titles) < 2:
            return False
        has_index = not titles[0]  # pandas gives its index column no title.
        if has_index:
            titles = titles[1:]
        if titles != [str(number) for number in range(len(titles))]:
            return False
        # Without an index, these could be samples, unless the samples have decimals.
        return has_index or all("." in cell for cell in split(lines[1], self.separator))


def _begins_with_title_zero(lines: Sequence[str], is_titled: bool) -> bool:
    """Whether a lone column has the title 0. A sample would be spelled like the others, and lie near them."""
    cells = [line.strip(' "\t;,') for line in lines[:_LINES_FOR_TITLE]]
    others = list(filter(_PLAIN_NUMBER.fullmatch, cells[1:]))
    is_lone_column = len(others) >= max(_CONFIRMING_LINES, 0.9 * len(cells))
    if not is_lone_column or cells[0] != "0":
        return False
    if all("." in cell for cell in others):
        spells_whole_numbers_otherwise = any(cell.rstrip("0").endswith(".") for cell in others)
        following = np.array(others[:4], float)
        stands_apart = abs(following[0]) > 10 * np.abs(np.diff(following)).max()
        return spells_whole_numbers_otherwise or bool(stands_apart) or not is_titled
    if is_titled or not all(re.fullmatch(r"-?\d{1,15}", cell) for cell in others):
        return False
    values = list(map(int, others))
    return abs(values[0]) > 2 * max(abs(later - value) for value, later in pairwise(values)) > 0


def _are_mostly_values(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if not is_no_value(cell)]
    return 2 * sum(map(is_value, filled)) >= len(filled)


def _words_but_units(line: str) -> tuple[str, ...]:
    """Return the words of `line` in alphabetical order, with all units of voltage made the same."""
    words: list[str] = []
    for word in re.findall(r"[^\W\d_][^\W_]*", line):
        if voltage_unit(word):
            words.append("V")
        else:
            words.append(word)
    return tuple(sorted(words))
