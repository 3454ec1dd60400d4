"""Cells: how a line splits into them, and how they spell numbers."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence

from streamcoder.formats.dates import is_date, read_moment

ONE_COLUMN = "\n"  # as a separator, which no line has
SPACES = " "
COMMENT_MARKS = ("#", "%", "//", "```")

_LABEL = r"(?:[^\W\d][\w ]*[:=] ?)"  # as in the Arduino plotter's ecg:512
_NUMBER = re.compile(
    rf"{_LABEL}?([-+]?(?:\d{{1,3}}(?:[,.' ]\d{{3}})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?)"
    r" ?([mµμu]?v|[mµμun]?s)?",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
_NO_VALUE = re.compile(
    r"|[-!?.*]+|[-+]?(?:nan|inf\w*)|n/?a|#n/?[av]|#[\w/]+[!?]|null|none|nil|missing", re.IGNORECASE
)
_SINGLE_QUOTED = re.compile(r"(?:^|(?<=[,;\t| ]))'([^']*)'(?=$|[,;\t| ])")

Parser = Callable[[str], float]  # raises ValueError


def split(line: str, separator: str) -> list[str]:
    """The cells of `line`, without quotes and padding."""
    if "'" in line and '"' not in line:
        line = _SINGLE_QUOTED.sub(r'"\1"', line)
    if separator == SPACES:
        line = " ".join(line.split())
    if separator == ONE_COLUMN:
        cells = [line.strip().rstrip(",;|\t").strip('"')]
    elif '"' in line:
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'") for cell in cells]


def is_number(cell: str) -> bool:
    """Whether `cell` spells a number in any style."""
    return _NUMBER.fullmatch(cell) is not None


def is_no_value(cell: str) -> bool:
    """Whether `cell` is empty, or says that a value is missing."""
    return _NO_VALUE.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or read_moment(cell) is not None or is_date(cell)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS) and not is_no_value(re.split(r"[,;|\s]", line.strip())[0])


def label_and_unit(cell: str) -> tuple[str, str]:
    """What a cell such as `ecg:512` or `0.3 mV` has before and after its number."""
    match = _NUMBER.fullmatch(cell)
    return (cell[: match.start(1)].strip(":= "), match[2] or "") if match else ("", "")


def digits_of(cells: Sequence[str]) -> list[str]:
    """The numbers in `cells`, without signs, labels and units."""
    return [match[1].lstrip("+-") for cell in cells if (match := _NUMBER.fullmatch(cell))]


def could_be_thousands(number: str) -> bool:
    return _GROUPED.fullmatch(number) is not None


def are_whole(numbers: Sequence[str]) -> bool:
    """Whether a column's `numbers` are whole, so that 1.024 beside 955 can only be a thousand and more."""
    plain = {int(number) for number in numbers if number.isdecimal()}
    marked = [number for number in numbers if "." in number or "," in number]
    is_varied = len(plain) > 2 or (bool(marked) and len(min(marked, key=len)) == len("1.024"))
    return is_varied and 100 <= max(plain, default=0) < 1000 and all(map(could_be_thousands, marked))


def decimal_mark(numbers: Sequence[str]) -> str | None:
    """The decimal mark that a column's `numbers` prove, if they do."""
    votes = Counter[str]()
    for number in numbers:
        if marks := [sign for sign in number if sign in ".,"]:
            if len(set(marks)) > 1 or (len(marks) == 1 and not could_be_thousands(number)):
                votes[marks[-1]] += 1
            elif len(marks) > 1:
                votes[".,".replace(marks[0], "")] += 1
    return max(votes, key=votes.__getitem__, default=None)


def has_other_label(cell: str, label: str) -> bool:
    """Whether `cell` has a label that is not `label`, nor what a cut line leaves of it."""
    return not label.endswith(label_and_unit(cell)[0])


def number_parser(mark: str, label: str, whole: bool) -> Parser:
    """Reads numbers whose decimal mark is `mark`. Among `whole` ones, either mark may group thousands."""
    grouping = "[,' ]" if mark == "." else "[.' ]"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+(?:[{mark}]\d*)?")

    def parse(cell: str) -> float:
        match = _NUMBER.fullmatch(cell)
        if match is None or (match.start(1) and has_other_label(cell, label)):
            if is_no_value(cell):
                return math.nan
            raise ValueError(cell)
        if whole and could_be_thousands(match[1].lstrip("+-")):
            return float(re.sub("[.,]", "", match[1]))
        number = re.sub(grouping, "", match[1]) if grouped.fullmatch(match[1]) else match[1]
        return float(number.replace(mark, "."))

    return parse
