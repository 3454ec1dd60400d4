"""The table in a text: its separator, where it starts, and its rows as numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.formats.dates import (
    TIME_NAME,
    dated_seconds,
    is_date,
    iso_seconds,
    read_moment,
    seconds_of_day,
)
from streamcoder.formats.text import cells
from streamcoder.formats.text.cells import ONE_COLUMN, SPACES, Parser, is_no_value, is_number, split

COMMENT_MARKS = ("#", "%", "//", "```")
_PROBE_LINES = 300
_INFINITE = 1e100
_WORD = re.compile(r"[^\W\d_]{2}")


@dataclass(frozen=True)
class TextColumn:
    """How to read a column. `mark` is a number's decimal mark; a column of words has no parser."""

    example: str = ""
    parse: Parser | None = None
    mark: str | None = None


def _is_value(cell: str) -> bool:
    return is_number(cell) or read_moment(cell) is not None or is_date(cell)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS) and not is_no_value(re.split(r"[,;|\s]", line.strip())[0])


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


class Table:
    """What the first `lines` of a text show. The table starts at line `start`, if there is one."""

    def __init__(self, lines: Sequence[str]) -> None:
        body = _probe(lines)
        self.separator = _separator(body, lines)
        rows = [split(line, self.separator) for line in body]
        self.width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 1
        filled = [_trimmed(row) for row in rows if len(row) == self.width]
        headed = self._headed_width(lines)  # a named column may begin with a long gap, or be filled rarely
        self._used = max([1, *map(len, filled), min(headed, self.width)])
        self.widest = max(self.width, headed)
        columns = ([row[i] for row in filled if i < len(row)] for i in range(self._used))
        self._holds_values = list(map(_holds_values, columns))
        self.start = self._find_start(lines)
        spread = lines[self.start :: max(1, len(lines) // 1000) | 1]
        self.columns = self._columns([split(line, self.separator) for line in spread])

    def _headed_width(self, lines: Sequence[str]) -> int:
        """How many names a header that starts with a time column has."""
        rows = (_trimmed(split(line, self.separator)) for line in lines[:3])
        return next((len(row) for row in rows if len(row) > 1 and TIME_NAME.search(row[0])), 0)

    def _is_row(self, line: str) -> bool:
        row = split(line, self.separator)
        expected = [cell for cell, holds in zip(row, self._holds_values, strict=False) if holds]
        fits = len(row) >= self._used and len(_trimmed(row)) <= self.widest and not _is_comment(line)
        readable = all(_is_value(cell) or is_no_value(cell) for cell in expected)
        return fits and readable and any(map(_is_value, expected))

    def _is_mark(self, line: str) -> bool:
        """Whether `line` only says that a sample is missing."""
        row = split(line, self.separator)
        return all(is_no_value(cell) and not re.fullmatch(r"[-*.]{3,}", cell) for cell in row)

    def _is_poor_row(self, line: str) -> bool:
        """Whether `line`, just above the first good row, is a missing or damaged sample and no heading."""
        row = split(line, self.separator)
        damaged = len(row) == self.width and all(re.search(r"\d", cell) for cell in row[: self._used])
        return (any(row) and self._is_mark(line)) or (damaged and any(map(_is_value, row)))

    def _find_start(self, lines: Sequence[str]) -> int:
        start = len(lines)
        for index, line in enumerate(lines):
            following = (x for x in lines[index + 1 : index + 4] if _WORD.search(x) and not self._is_mark(x))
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
        whole = [row for row in rows if len(row) >= self._used]
        columns = [[row[index] for row in whole if _is_value(row[index])] for index in range(self._used)]
        marks = [cells.decimal_mark(column) for column in columns]
        usual = next(filter(None, marks), ".")
        return [
            _column(column, mark or usual) if holds else TextColumn()
            for column, mark, holds in zip(columns, marks, self._holds_values, strict=True)
        ]

    def read(self, lines: Sequence[str], wanted: Sequence[int], *, stamped: bool) -> tuple[Floats, int]:
        """The `wanted` columns of `lines`, with NaN for what is missing, and how many lines are garbled.

        A garbled line is one missing sample. If the rows are `stamped`, it is none, as the stamps tell.
        """
        if len(lines) > 8 and (table := self._read_tidy(lines, wanted)) is not None:
            rows, garbled = table, 0
        elif len(lines) > 256:
            step = max(256, len(lines) // 8)
            pieces = (lines[first : first + step] for first in range(0, len(lines), step))
            parts = [self.read(piece, wanted, stamped=stamped) for piece in pieces]
            rows, garbled = np.concatenate([part for part, _ in parts]), sum(count for _, count in parts)
        else:
            read = [row for line in lines if (row := self._read_line(line, wanted, stamped))]
            rows = np.array([values for values, _ in read], float).reshape(-1, len(wanted))
            garbled = sum(bad for _, bad in read)
        rows[np.abs(rows) > _INFINITE] = np.nan
        return rows[~np.isnan(rows).all(axis=1)] if stamped else rows, garbled

    def _read_tidy(self, lines: Sequence[str], wanted: Sequence[int]) -> Floats | None:
        """The fast way, which gives up on anything unusual."""
        text = "\n".join(lines)
        spaced = self.separator in (SPACES, ONE_COLUMN)
        found = len(text.split()) - len(lines) if spaced else text.count(self.separator)
        marks = {self.columns[index].mark for index in wanted} - {None}
        if found != (self.width - 1) * len(lines) or len(marks) > 1 or any(x in text for x in COMMENT_MARKS):
            return None
        plain = text if spaced else _with_nan(text, self.separator)
        if marks == {","}:
            if self.separator == "," or ("." in text and all(column.mark for column in self.columns)):
                return None
            plain = plain.replace(",", ".")
        if plain is not text:
            lines = plain.split("\n")
        times = {i: self.columns[i].parse for i in wanted if not self.columns[i].mark}
        try:
            return np.loadtxt(  # type: ignore[call-overload]
                lines,
                delimiter=None if spaced else self.separator,
                usecols=wanted,
                converters=times,
                comments=None,
                quotechar='"' if '"' in text else "'",
                ndmin=2,
            )
        except ValueError:
            return None

    def _read_line(self, line: str, wanted: Sequence[int], stamped: bool) -> tuple[list[float], bool] | None:
        row = split(line, self.separator)
        if _is_comment(line) or not (any(row) or line.strip() == '""'):
            return None
        values = [math.nan] * len(wanted)
        too_long = any(map(is_number, row[self.widest :]))
        if too_long or (len(row) < self._used and not (stamped and len(row) > 1)):
            return values, not self._is_mark(line)
        garbled = False
        for place, index in enumerate(wanted):
            if index < len(row) and (parse := self.columns[index].parse):
                try:
                    values[place] = parse(row[index])
                except ValueError:
                    garbled |= not is_no_value(row[index])
        return values, garbled

    def is_footer(self, line: str) -> bool:
        """Whether `line`, at the end of a text, is words and no row."""
        return bool(_WORD.search(line)) and not self._is_row(line) and not self._is_mark(line)


def _with_nan(text: str, separator: str) -> str:
    """`text` with nan in its empty cells, unless some rows may have nothing else."""
    has_empty = separator * 2 in text or f"{separator}\n" in text
    if not has_empty or f"\n{separator}" in text or text.startswith(separator):
        return text
    for after in (separator, separator, "\n"):
        text = text.replace(separator + after, f"{separator}nan{after}")
    return text + "nan" if text.endswith(separator) else text


def _holds_values(column: Sequence[str]) -> bool:
    told = [cell for cell in column if not is_no_value(cell)]
    return 2 * sum(map(_is_value, told)) >= len(told)


def _column(values: Sequence[str], mark: str) -> TextColumn:
    example = values[0] if values else ""
    if is_date(example):
        return TextColumn(example)
    moment = read_moment(example)
    if moment is None:
        return TextColumn(example, cells.number_parser(mark), mark)
    if moment.day is None or not re.match(r"\[?\d{4}|.*[a-z]{3}|\d+\.\d+\.", example, re.IGNORECASE):
        return TextColumn(example, seconds_of_day)  # tomorrow's date may be readable in two ways
    try:
        iso_seconds(example)
    except ValueError:
        return TextColumn(example, dated_seconds)
    return TextColumn(example, iso_seconds)


def _probe(lines: Sequence[str]) -> list[str]:
    """Lines that are likely rows: some from the later part of those with digits."""
    spread = lines[:: (len(lines) // _PROBE_LINES) | 1]  # odd, or it may meet only every other kind of line
    numeric = [line for line in spread if re.search(r"\d", line) and not _is_comment(line)]
    return numeric[len(numeric) // 3 :]


def _separator(body: Sequence[str], lines: Sequence[str]) -> str:
    def share_of_values(separator: str) -> float:
        rows = [split(line, separator) for line in body]
        if separator != ONE_COLUMN and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return 0.0
        told = [cell for row in rows for cell in row if not is_no_value(cell)]
        return round(sum(map(_is_value, told)) / max(len(told), 1), 1)

    for separator in "\t;|":
        if share_of_values(separator) > 0:
            return separator
    best = max((",", SPACES, ONE_COLUMN), key=share_of_values)
    if share_of_values(best) == 0 or (best == "," and _is_one_column(body, lines)):
        return ONE_COLUMN
    return best


def _is_one_column(body: Sequence[str], lines: Sequence[str]) -> bool:
    """Whether lines like -345,233 have a comma within a number, and not between two."""
    pairs = [re.fullmatch(r"([-+]?[\d.]+)(?:,(\d+))?(?:[eE][-+]?\d+)?,*", line.strip()) for line in body]
    if sum(pair is None for pair in pairs) > 0.05 * len(body):
        return False
    parts = [(pair[1], pair[2]) for pair in pairs if pair and pair[2]]
    if any("." in whole and not re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", whole) for whole, _ in parts):
        return False
    if any(whole == "-0" or re.match(r"0\d", fraction) for whole, fraction in parts):
        return True
    # In consecutive rows a second column moves smoothly, while decimals jump about or follow a tiny number.
    rows = [
        pair for line in lines[-_PROBE_LINES:] if (pair := re.fullmatch(r"(-?\d+),(\d+),*", line.strip()))
    ]
    if len(rows) < 2:
        return False
    first, second = np.array([pair.groups() for pair in rows], float).T
    if (np.diff(first) > 0).mean() > 0.9 or len(set(second)) < 3:
        return False
    return np.abs(first).max() < 10 or np.median(np.abs(np.diff(second))) > 0.15 * second.max()
