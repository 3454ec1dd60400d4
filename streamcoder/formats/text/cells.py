"""Cells: how a line splits into them, and how they spell numbers."""

import csv
import math
import re
from collections.abc import Callable, Sequence

ONE_COLUMN = "\n"  # as a separator, which no line has
SPACES = " "

_LABEL = r"(?:[^\W\d][\w ]*[:=] ?)"  # as in the Arduino plotter's ecg:512
_NUMBER = re.compile(
    rf"{_LABEL}?([-+]?(?:\d{{1,3}}(?:[,.' ]\d{{3}})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?)"
    r" ?([mµμu]?v|[mµμun]?s)?",
    re.IGNORECASE,
)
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


def label_and_unit(cell: str) -> tuple[str, str]:
    """What a cell such as `ecg:512` or `0.3 mV` has before and after its number."""
    match = _NUMBER.fullmatch(cell)
    return (cell[: match.start(1)].strip(":= "), match[2] or "") if match else ("", "")


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that a column's `cells` show, if they show one."""
    numbers = [match[1].lstrip("+-") for cell in cells if (match := _NUMBER.fullmatch(cell))]
    if both := next((number for number in numbers if "," in number and "." in number), None):
        return max(",.", key=both.rfind)
    mark, other = sorted(".,", key=lambda sign: -sum(sign in number for number in numbers))
    marked = [number for number in numbers if mark in number]
    if not marked:
        return None
    # 955 beside 1,024 shows that the mark groups thousands.
    unmarked = [int(number) for number in numbers if number.isdecimal()]
    grouped = all(re.fullmatch(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+", number) for number in marked)
    if grouped and any(number.count(mark) > 1 for number in marked):
        return other
    smallest = min(float(re.sub(r"\D", "", number)) for number in marked)
    return other if grouped and 500 <= max(unmarked, default=0) < 1000 <= smallest < 2000 else mark


def number_parser(mark: str) -> Parser:
    """Reads numbers whose decimal mark is `mark`."""
    grouping = "[,' ]" if mark == "." else "[.' ]"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+(?:[{mark}]\d*)?")

    def parse(cell: str) -> float:
        match = _NUMBER.fullmatch(cell)
        if match is None:
            if is_no_value(cell):
                return math.nan
            raise ValueError(cell)
        number = re.sub(grouping, "", match[1]) if grouped.fullmatch(match[1]) else match[1]
        return float(number.replace(mark, "."))

    return parse
