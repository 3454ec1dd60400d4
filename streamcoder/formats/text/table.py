"""The table in a text: where it starts, and how each of its columns spells its values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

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

_WORD = re.compile(r"[^\W\d_]{2}")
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
        columns = ([row[i] for row in filled if i < len(row)] for i in range(self._used))
        self._holds_values = list(map(_holds_values, columns))
        self.start = self._find_start(lines)
        self._heading = set(map(self._skeleton, lines[: self.start]))
        spread = lines[self.start :: max(1, len(lines) * min(self._used, 4) // _SAMPLED_CELLS) | 1]
        self.columns = self._columns(
            [split(line, self.separator) for line in spread if not self.is_words(line)]
        )

    def _headed_width(self, lines: Sequence[str]) -> int:
        """How many names a header that starts with a time column has."""
        rows = (_trimmed(split(line, self.separator)) for line in lines[:3])
        return next((len(row) for row in rows if len(row) > 1 and TIME_NAME.search(row[0])), 0)

    def _is_row(self, line: str) -> bool:
        row = split(line, self.separator)
        expected = [cell for cell, holds in zip(row, self._holds_values, strict=False) if holds]
        fits = len(row) >= self._used and len(_trimmed(row)) <= self.widest and not is_comment(line)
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

    def _columns(self, rows: list[list[str]]) -> list[TextColumn]:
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
            example, seen = next(filter(is_value, column), ""), _first_mark(digits)
            if not holds:
                columns.append(_word_column([cell for cell in column if cell]))
            elif example and not is_number(example):
                columns.append(_time_column(example))
            elif not own and (cells.are_whole(digits) or (seen and seen == thousands != decimal)):
                mark = decimal or "."
                columns.append(
                    TextColumn(example, cells.number_parser(mark, whole=True), mark, is_whole=True)
                )
            else:
                mark, is_doubtful = own or seen or decimal or ".", not own and seen not in (None, decimal)
                columns.append(TextColumn(example, cells.number_parser(mark), mark, is_doubtful=is_doubtful))
        return columns

    def is_words(self, line: str) -> bool:
        """Whether `line` has words where a row has values, and is no row with one bad cell."""
        if not _WORD.search(line) or self._is_row(line) or self.is_mark(line):
            return False
        row = [
            cell
            for cell, holds in zip(split(line, self.separator), self._holds_values, strict=False)
            if holds
        ]
        return not (row and is_value(row[0]) and 2 * sum(map(is_value, row)) >= len(row)) or self.is_heading(
            line
        )

    def is_heading(self, line: str) -> bool:
        """Whether `line` is one from above the table again, perhaps with other numbers."""
        return self._skeleton(line) in self._heading

    def is_blank(self, line: str) -> bool:
        return not any(split(line, self.separator)) and line.strip() != '""'

    def _skeleton(self, line: str) -> tuple[str, ...]:
        return tuple(
            _trimmed(
                [re.sub(r"(?<![^\W\d])\d[\d.,:/e+-]*", "0", cell) for cell in split(line, self.separator)]
            )
        )


def _first_mark(numbers: Sequence[str]) -> str | None:
    return next((sign for number in numbers for sign in ".," if sign in number), None)


def _holds_values(column: Sequence[str]) -> bool:
    told = [cell for cell in column if not is_no_value(cell)]
    return 2 * sum(map(is_value, told)) >= len(told)


def _word_column(words: Sequence[str]) -> TextColumn:
    """One that mostly says ECG tells the kind of each row, and reads as 1 for those and 0 for others."""
    usual = Counter(words).most_common(1)[0][0] if words else ""
    is_kind = SourceChannel(usual).is_ecg
    return TextColumn(
        parse=(lambda cell: float(SourceChannel(cell).is_ecg)) if is_kind else None,
        words=tuple(words) or ("",),
    )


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
