"""Work out how each column of a table spells its values: as numbers, as times or as words.

The hard part is a number such as 1.024, which has decimals or is a thousand and more. A column's other cells
often prove which, as 0.5 or 955 do. If they do not, what another column proves holds for the whole table.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from streamcoder.formats.dates import dated_seconds, iso_seconds, read_moment, seconds_of_day
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.words import REMARK
from streamcoder.formats.text.cells import (
    Parser,
    are_whole,
    decimal_mark,
    digits_of,
    is_number,
    is_value,
    label_and_unit,
    number_parser,
)

# A date whose order is clear on any day: the year comes first, the month is a word, or it has points.
_CLEAR_DATE = re.compile(r"\[?\d{4}|.*[a-z]{3}|\d+\.\d+\.", re.IGNORECASE)


@dataclass(frozen=True)
class TextColumn:
    """How to read a column."""

    example: str = ""  # its first cell with a value
    parse: Parser | None = None  # None if it is of no use
    mark: str | None = None  # the decimal mark of a column of numbers, and None for any other
    is_whole: bool = False  # Its numbers are whole, so any mark in them groups thousands.
    is_doubtful: bool = False  # All its marks could group thousands, and nothing else in the table tells.
    label: str = ""  # what stands before each number, as in ecg:512
    words: tuple[str, ...] = ()  # a sample of the cells of a column of words

    @property
    def is_time(self) -> bool:
        """Whether its cells spell times, such as 10:00:00.004. Times in plain numbers do not count."""
        return self.parse is not None and self.mark is None and not self.words

    @property
    def is_plain(self) -> bool:
        """Whether its numbers come without labels and units."""
        return not any(label_and_unit(self.example))


def describe_columns(
    samples: Sequence[Sequence[str]], holds_values: Sequence[bool], decimal: str | None
) -> list[TextColumn]:
    """Describe the columns, given `samples` of each one's cells, and the `decimal` mark if the user gave it.

    `holds_values` is false for the columns of words.
    """
    numbers = [digits_of(cells) for cells in samples]
    proven_marks = [decimal or decimal_mark(column) for column in numbers]
    table_decimal = next(filter(None, proven_marks), None)
    table_thousands = _thousands_mark(numbers)

    columns: list[TextColumn] = []
    for index, cells in enumerate(samples):
        if not holds_values[index]:
            columns.append(_word_column(cells))
            continue
        label = _usual_label(cells)
        example = next((cell for cell in cells if is_value(cell) and label_and_unit(cell)[0] == label), "")
        if example and not is_number(example):
            columns.append(_time_column(example))
            continue

        seen = _first_mark(numbers[index])
        groups_thousands = seen is not None and seen == table_thousands and seen != table_decimal
        is_whole = False
        is_doubtful = False
        if proven := proven_marks[index]:
            mark = proven
        elif groups_thousands or are_whole(numbers[index]):
            is_whole = True
            mark = table_decimal or "."
        else:
            is_doubtful = seen not in (None, table_decimal)
            mark = seen or table_decimal or "."
        parse = number_parser(mark, label, is_whole)
        columns.append(TextColumn(example, parse, mark, is_whole, is_doubtful, label))
    return columns


def _first_mark(numbers: Sequence[str]) -> str | None:
    for number in numbers:
        for mark in ".,":
            if mark in number:
                return mark
    return None


def _thousands_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """Return the mark that some column of whole numbers has in them, if one does."""
    for numbers in columns:
        mark = _first_mark(numbers)
        if mark and are_whole(numbers):
            return mark
    return None


def _usual_label(cells: Sequence[str]) -> str:
    """Return a column's label. Where lines such as `ecg:512` and `bpm:72` take turns, it is the ECG's."""
    counts = Counter(label_and_unit(cell)[0] for cell in cells if is_value(cell))
    usual = [label for label, count in counts.most_common() if count > len(cells) / 10]
    if not usual:
        return next(iter(counts), "")
    return max(usual, key=lambda label: SourceChannel(label).is_ecg)


def _word_column(words: Sequence[str]) -> TextColumn:
    """Describe a column of words. One that mostly says ECG tells the kind of each row, and gets a parser."""
    if not words:
        return TextColumn(words=("",))
    usual, _ = Counter(words).most_common(1)[0]
    if SourceChannel(usual).is_ecg:
        return TextColumn(parse=_says_ecg, words=tuple(words))
    return TextColumn(words=tuple(words))


def _says_ecg(cell: str) -> float:
    """Read a row's kind as 1 if it is ECG, and as 0 if it is something else."""
    return float(not cell or SourceChannel(cell).is_ecg or bool(REMARK.search(cell)))


def _time_column(example: str) -> TextColumn:
    moment = read_moment(example)
    if moment is None:  # It is a date alone.
        return TextColumn(example)
    if moment.day is None or not _CLEAR_DATE.match(example):
        # Even if this date can be read in only one way, as 31/01/2024 can, the next day's may not.
        return TextColumn(example, seconds_of_day)
    try:
        iso_seconds(example)
    except ValueError:
        return TextColumn(example, dated_seconds)
    return TextColumn(example, iso_seconds)
