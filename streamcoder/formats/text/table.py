"""The table in a text: where it starts, and how each of its columns spells its values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from streamcoder.formats.dates import (
    TIME_NAME,
    dated_seconds,
    iso_seconds,
    read_moment,
    seconds_of_day,
)
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.text import cells
from streamcoder.formats.text.cells import Parser, is_comment, is_no_value, is_number, is_value, split
from streamcoder.formats.text.dialect import probe
from streamcoder.formats.text.words import REMARK
from streamcoder.formats.units import voltage_unit

_WORD = re.compile(r"[^\W\d_]{2}")
_LETTER = re.compile(r"[^\W\d]")
_SAMPLED_CELLS = 900


@dataclass(frozen=True)
class TextColumn:
    """How to read a column. Numbers have a decimal `mark`, and `words` are those of a column of words.

    `is_doubtful` says that all its marks could group thousands, and that nothing else in the table tells.
    """

    example: str = ""
    parse: Parser | None = None
    mark: str | None = None
    is_whole: bool = False
    is_doubtful: bool = False
    label: str = ""
    words: tuple[str, ...] = ()

    @property
    def is_time(self) -> bool:
        return self.parse is not None and self.mark is None and not self.words

    @property
    def is_plain(self) -> bool:
        """Whether its numbers come without labels and units."""
        return not any(cells.label_and_unit(self.example))


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


class Table:
    """What the first `lines` of a text show. The table starts at line `start`, if there is one."""

    def __init__(self, lines: Sequence[str], separator: str, decimal: str | None) -> None:
        self.separator, self._decimal, body = separator, decimal, probe(lines)
        rows = [split(line, self.separator) for line in body]
        self.width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 1
        filled = [_trimmed(row) for row in rows if len(row) == self.width]
        headed = self._headed_width(lines)  # a named column may begin with a long gap, or be filled rarely
        self._used = max([1, *map(len, filled), min(headed, self.width)])
        self.widest = max(self.width, headed)
        columns = [[row[i] for row in filled if i < len(row)] for i in range(self._used)]
        self._holds_values = list(map(_holds_values, columns))
        self._is_empty = [bool(filled) and not any(column) for column in columns]  # so far; words may come
        self.start = self._find_start(lines)
        self._heading = set(map(self._skeleton, lines[: self.start]))
        self._heading_words = set(map(self._words_but_units, lines[: self.start]))
        self.columns = self.columns_in(lines[self.start :])

    def _headed_width(self, lines: Sequence[str]) -> int:
        """How many names a header that starts with a time column has."""
        rows = (_trimmed(split(line, self.separator)) for line in lines[:3])
        return next((len(row) for row in rows if len(row) > 1 and TIME_NAME.search(row[0])), 0)

    def _is_row(self, line: str) -> bool:
        row = split(line, self.separator)
        cells_of_values = compress(zip(row, self._is_empty, strict=False), self._holds_values)
        expected = [cell for cell, is_empty in cells_of_values if is_value(cell) or not is_empty]
        fits = len(row) >= self._used and not any(map(is_number, row[self.widest :])) and not is_comment(line)
        readable = all(is_value(cell) or is_no_value(cell) for cell in expected)
        return fits and readable and any(map(is_value, expected))

    def is_mark(self, line: str) -> bool:
        """Whether `line` only says that a sample is missing."""
        row = split(line, self.separator)
        return all(is_no_value(cell) and not re.fullmatch(r"[-*.]{3,}", cell) for cell in row)

    def _is_poor_row(self, line: str) -> bool:
        """Whether `line`, just above the first good row, is a missing or damaged sample and no heading."""
        row = split(line, self.separator)
        damaged = len(row) == self.width and all(re.search(r"\d", cell) for cell in row[: self._used])
        return (any(row) and self.is_mark(line)) or (damaged and any(map(is_value, row)))

    def _find_start(self, lines: Sequence[str]) -> int:
        start = len(lines)
        for index, line in enumerate(lines):
            following = (x for x in lines[index + 1 : index + 4] if _WORD.search(x) and not self.is_mark(x))
            if self._is_row(line) and (index + 4 >= len(lines) or all(map(self._is_row, following))):
                start = index
                break
        while start and self._is_poor_row(lines[start - 1]):
            start -= 1
        return start + self._has_numbered_header(lines[start : start + 2])

    def _has_numbered_header(self, lines: Sequence[str]) -> bool:
        """Whether the first of `lines` is 0,1,2: the names that pandas gives."""
        if len(lines) < 2:
            return False
        first, second = (split(line, self.separator) for line in lines)
        indexed = not first[0]
        names = first[indexed:]
        counts_up = len(first) > 1 and names == [str(index) for index in range(len(names))]
        return counts_up and (indexed or all("." in cell for cell in second))

    def columns_in(self, lines: Sequence[str]) -> list[TextColumn]:
        """How the columns are spelled in some `lines` of the table."""
        spread = lines[:: max(1, len(lines) * min(self._used, 4) // _SAMPLED_CELLS) | 1]
        rows = [split(line, self.separator) for line in spread if not self.is_words(line)]
        rows = [row for row in rows if len(row) >= self._used]
        by_column = [[row[index] for row in rows] for index in range(self._used)]
        numbers = [cells.digits_of(column) for column in by_column]
        # What one column proves of the marks holds for those that prove nothing.
        marks = [self._decimal or cells.decimal_mark(column) for column in numbers]
        decimal = next(filter(None, marks), None)
        thousands = next(
            (_first_mark(column) for column in numbers if cells.are_whole(column) and _first_mark(column)),
            None,
        )
        columns = []
        for column, digits, own, holds in zip(by_column, numbers, marks, self._holds_values, strict=True):
            label, seen = _usual_label(column), _first_mark(digits)
            example = next((x for x in column if is_value(x) and cells.label_and_unit(x)[0] == label), "")
            if not holds:
                columns.append(_word_column(column))
            elif example and not is_number(example):
                columns.append(_time_column(example))
            else:
                groups_thousands = seen is not None and seen == thousands != decimal
                is_whole = not own and (cells.are_whole(digits) or groups_thousands)
                is_doubtful = not (own or is_whole) and seen not in (None, decimal)
                mark = (None if is_whole else own or seen) or decimal or "."
                parse = cells.number_parser(mark, label, is_whole)
                columns.append(TextColumn(example, parse, mark, is_whole, is_doubtful, label))
        return columns

    def is_words(self, line: str) -> bool:
        """Whether `line` has words where a row has values, and is no row with one bad cell."""
        if not _WORD.search(line) or self._is_row(line) or self.is_mark(line):
            return False
        row = list(compress(split(line, self.separator), self._holds_values))
        is_mostly_values = row and is_value(row[0]) and 2 * sum(map(is_value, row)) >= len(row)
        return not is_mostly_values or self.is_heading(line)

    def is_heading(self, line: str) -> bool:
        """Whether `line` is one from above the table again, perhaps with other numbers."""
        return self._skeleton(line) in self._heading

    def alters_heading(self, line: str) -> bool:
        """Whether `line` is one from above the table, but with other units or in another order."""
        return self._words_but_units(line) in self._heading_words and not self.is_heading(line)

    def is_other_quantity(self, line: str) -> bool:
        """Whether `line` has only values with labels of their own, as `bpm:72` has among `ecg:512`."""
        if not _LETTER.search(line):  # the quick way for most lines of a live source
            return False
        row = _trimmed(split(line, self.separator))
        return bool(row) and all(cells.has_other_label(x, one.label) for x in row for one in self.columns)

    def is_blank(self, line: str) -> bool:
        return not any(split(line, self.separator)) and line.strip() != '""'

    def _skeleton(self, line: str) -> tuple[str, ...]:
        row = [re.sub(r"(?<![^\W\d])\d[\d.,:/e+-]*", "0", cell) for cell in split(line, self.separator)]
        return tuple(_trimmed(row))

    def _words_but_units(self, line: str) -> tuple[str, ...]:
        words = re.findall(r"[^\W\d_][^\W_]*", line)
        return tuple(sorted("V" if voltage_unit(word) else word for word in words))


def _first_mark(numbers: Sequence[str]) -> str | None:
    return next((sign for number in numbers for sign in ".," if sign in number), None)


def _holds_values(column: Sequence[str]) -> bool:
    told = [cell for cell in column if not is_no_value(cell)]
    return 2 * sum(map(is_value, told)) >= len(told)


def _usual_label(column: Sequence[str]) -> str:
    """Where lines such as `ecg:512` and `bpm:72` take turns, it is the ECG's."""
    counts = Counter(cells.label_and_unit(cell)[0] for cell in column if is_value(cell))
    usual = [label for label, count in counts.most_common() if count > len(column) / 10]
    return max(usual, key=lambda label: SourceChannel(label).is_ecg, default=next(iter(counts), ""))


def _word_column(words: Sequence[str]) -> TextColumn:
    """One that mostly says ECG tells the kind of each row, and reads as 1 for those and 0 for others."""

    def is_ecg(cell: str) -> float:
        return float(not cell or SourceChannel(cell).is_ecg or bool(REMARK.search(cell)))

    usual = Counter(words).most_common(1)[0][0] if words else ""
    return TextColumn(parse=is_ecg if SourceChannel(usual).is_ecg else None, words=tuple(words) or ("",))


def _time_column(example: str) -> TextColumn:
    moment = read_moment(example)
    if moment is None:  # a date alone
        return TextColumn(example)
    if moment.day is None or not re.match(r"\[?\d{4}|.*[a-z]{3}|\d+\.\d+\.", example, re.IGNORECASE):
        return TextColumn(example, seconds_of_day)  # tomorrow's date may be readable in two ways
    try:
        iso_seconds(example)
    except ValueError:
        return TextColumn(example, dated_seconds)
    return TextColumn(example, iso_seconds)
