"""Cells: how a line splits into them, and how they spell numbers."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

from streamcoder.formats.dates import is_date, read_moment

# Two separators with a meaning of their own.
ONE_COLUMN = "\n"  # No line has it, so each is one cell.
SPACES = " "  # Any run of spaces and tabs parts two cells.

COMMENT_MARKS = ("#", "%", "//", "```")

_LABEL = r"(?:[^\W\d][\w ]*[:=] ?)"  # as in the Arduino plotter's ecg:512
# Group 1 is the number, perhaps with thousands marks and an exponent. Group 2 is a unit of voltage or time.
_NUMBER = re.compile(
    rf"{_LABEL}?([-+]?(?:\d{{1,3}}(?:[,.' ]\d{{3}})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?)"
    r" ?([mµμu]?v|[mµμun]?s)?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
# An empty cell, dashes and the like, NaN, a spreadsheet's errors such as #DIV/0!, or a word for nothing.
_NO_VALUE = re.compile(
    r"|[-!?.*]+|[-+]?(?:nan|inf\w*)|n/?a|#n/?[av]|#[\w/]+[!?]|null|none|nil|missing", re.IGNORECASE
)
_SINGLE_QUOTED = re.compile(r"(?:^|(?<=[,;\t| ]))'([^']*)'(?=$|[,;\t| ])")

OTHER_MARK = {".": ",", ",": "."}  # Where one is the decimal mark, the other may group thousands.

Parser = Callable[[str], float]  # It reads a cell, or raises ValueError.


def split(line: str, separator: str) -> list[str]:
    """Return the cells of `line`, without quotes and padding."""
    if "'" in line and '"' not in line:
        line = _SINGLE_QUOTED.sub(r'"\1"', line)
    if separator == SPACES:
        line = " ".join(line.split())

    if separator == ONE_COLUMN:
        cells = [line.strip().rstrip(",;|\t").strip('"')]
    elif '"' in line:
        line = line[: csv.field_size_limit()]  # The reader raises for a longer cell.
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def quoted(text: str) -> str:
    """Return `text` as a CSV cell in double quotes."""
    return '"' + text.replace('"', '""') + '"'


def trimmed(row: list[str]) -> list[str]:
    """Return `row` without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def is_number(cell: str) -> bool:
    """Whether `cell` spells a number in any style."""
    return _NUMBER.fullmatch(cell) is not None


def is_no_value(cell: str) -> bool:
    """Whether `cell` is empty, or says that a value is missing."""
    return _NO_VALUE.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, a time or a date."""
    return is_number(cell) or read_moment(cell) is not None or is_date(cell)


def is_comment(line: str) -> bool:
    """Whether `line` begins with a comment mark that is not part of a cell such as #N/A."""
    if not line.lstrip().startswith(COMMENT_MARKS):
        return False
    first_cell = re.split(r"[,;|\s]", line.strip())[0]
    return not is_no_value(first_cell)


def label_and_unit(cell: str) -> tuple[str, str]:
    """Return what a cell such as `ecg:512` or `0.3 mV` has before and after its number."""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return "", ""
    return cell[: match.start(1)].strip(":= "), match[2] or ""


def digits_of(cells: Sequence[str]) -> list[str]:
    """Return the numbers in `cells`, without signs, labels and units."""
    matches = map(_NUMBER.fullmatch, cells)
    return [match[1].lstrip("+-") for match in matches if match]


def could_be_thousands(number: str) -> bool:
    """Whether the marks in `number` stand where thousands marks would, as in 1.024."""
    return _GROUPED.fullmatch(number) is not None


def are_whole(numbers: Sequence[str]) -> bool:
    """Whether a column's `numbers` are whole, so that 1.024 beside 955 can only be a thousand and more."""
    unmarked = {int(number) for number in numbers if number.isdecimal()}
    marked = [number for number in numbers if "." in number or "," in number]
    # One or two unmarked values might be codes among decimals, unless the marked ones begin just above them.
    has_many_unmarked = len(unmarked) > 2
    has_low_thousands = min(map(len, marked), default=0) == len("1.024")
    unmarked_end_at_thousand = 100 <= max(unmarked, default=0) < 1000
    if not unmarked_end_at_thousand or not (has_many_unmarked or has_low_thousands):
        return False
    return all(map(could_be_thousands, marked))


def decimal_mark(numbers: Sequence[str]) -> str | None:
    """Return the decimal mark that most of a column's `numbers` prove, or None if none proves one."""
    votes = Counter[str]()
    for number in numbers:
        marks = [sign for sign in number if sign in ".,"]
        if len(set(marks)) > 1:  # 1.024,5
            votes[marks[-1]] += 1
        elif len(marks) > 1:  # 1.024.000
            votes[OTHER_MARK[marks[0]]] += 1
        elif marks and not could_be_thousands(number):  # 0,5
            votes[marks[0]] += 1
    return max(votes, key=votes.__getitem__, default=None)


def has_other_label(cell: str, label: str) -> bool:
    """Whether `cell` has a label that is not `label`, nor what a cut line leaves of it."""
    own_label, _ = label_and_unit(cell)
    return not label.endswith(own_label)


def number_parser(mark: str, label: str, whole: bool) -> Parser:
    """Return a parser for a column whose decimal mark is `mark`, and whose cells may have a `label`.

    Among `whole` numbers, either mark may group thousands. A cell without a value is read as NaN.
    """
    if mark == ".":
        grouping = "[,' ]"
    else:
        grouping = "[.' ]"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+(?:[{mark}]\d*)?")

    def parse(cell: str) -> float:
        match = _NUMBER.fullmatch(cell)
        if match is None or (match.start(1) and has_other_label(cell, label)):
            if is_no_value(cell):
                return math.nan
            raise ValueError(cell)
        number = match[1]
        if whole and could_be_thousands(number.lstrip("+-")):
            return float(re.sub("[.,]", "", number))
        if grouped.fullmatch(number):
            number = re.sub(grouping, "", number)
        return float(number.replace(mark, "."))

    return parse
