"""A table's rows as numbers: by the engine, and one by one where a line is out of the ordinary."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.formats.text.cells import COMMENT_MARKS, is_comment, is_no_value, is_number, split
from streamcoder.formats.text.engine import UNREAD, parse_rows
from streamcoder.formats.text.table import Table

_FEW_CHARACTERS = 2**13  # So many are read line by line sooner than Arrow is imported.
_INFINITE = 1e100  # A larger value counts as missing.


class Rows(NamedTuple):
    """What was read from a piece of text."""

    values: Floats  # columns x rows, with NaN for what is missing
    garbled: int = 0  # the number of lines that could not be read
    strays: Sequence[str] = ()  # the lines of words among the rows
    others: int = 0  # the number of lines that were left out as values of something else
    is_kept: Flags | None = None  # for each line that is not empty, whether it is a row; None if all are


def read_rows(table: Table, text: str, wanted: Sequence[int], *, stamped: bool) -> Rows:
    """Read the `wanted` columns of the lines in `text`.

    A garbled line is one missing sample. If the rows are `stamped` it is left out, since the stamps around
    it tell better how much is missing.
    """
    values = None
    if len(text) > _FEW_CHARACTERS:
        values = parse_rows(table, text, wanted)
    # The search for one character is the faster one, and mostly fails.
    has_comment = any(mark[0] in text and mark in text for mark in COMMENT_MARKS)
    if values is not None and not has_comment:
        has_quotes = '"' in text or text.startswith("'")
        is_complete = -_INFINITE < values.min() <= values.max() < _INFINITE  # false with any NaN
        if is_complete and not has_quotes:
            return Rows(values)

    lines = list(filter(None, text.split("\n")))
    if values is None or values.shape[1] != len(lines):  # An open quote may have swallowed some lines.
        values = np.full((len(wanted), len(lines)), UNREAD)
    is_odd = (values == UNREAD).any(axis=0) | np.isnan(values).all(axis=0)
    if has_comment:
        is_odd |= [line.lstrip().startswith(COMMENT_MARKS) for line in lines]
    return _read_odd_lines(table, lines, wanted, stamped, values, is_odd)


def _read_odd_lines(
    table: Table, lines: Sequence[str], wanted: Sequence[int], stamped: bool, values: Floats, is_odd: Flags
) -> Rows:
    """Complete `values` (columns x lines) from the lines that are odd, and drop those that are no rows."""
    is_kept = ~is_odd
    garbled = 0
    strays: list[str] = []
    others = 0
    for row in np.flatnonzero(is_odd).tolist():
        line = lines[row]
        is_stray = table.is_words(line)
        if is_stray:
            strays.append(line)
        if is_comment(line) or table.is_blank(line) or (is_stray and table.is_heading(line)):
            continue
        if table.is_other_quantity(line):
            others += 1
            continue

        if is_stray:
            values[:, row] = math.nan
            is_garbled = True
        else:
            values[:, row], is_garbled = _read_line(table, line, wanted, stamped)
        if is_garbled:
            garbled += 1
        is_kept[row] = not (stamped and np.isnan(values[:, row]).all())

    values[np.abs(values) > _INFINITE] = np.nan
    if not is_kept.all():
        values = values[:, is_kept]
    return Rows(values, garbled, strays, others, is_kept)


def _read_line(table: Table, line: str, wanted: Sequence[int], stamped: bool) -> tuple[list[float], bool]:
    """Return the `wanted` values of one line, and whether it is garbled."""
    row = split(line, table.separator)
    values = [math.nan] * len(wanted)

    # A row with a stamp may leave out its last cells.
    is_too_short = len(row) < len(table.columns) and not (stamped and len(row) > 1)
    is_too_long = any(map(is_number, row[table.widest :]))
    if is_too_short or is_too_long:
        return values, not table.is_mark(line)

    is_garbled = False
    for place, index in enumerate(wanted):
        parse = table.columns[index].parse
        if parse is None or index >= len(row):
            continue
        try:
            values[place] = parse(row[index])
        except ValueError:
            if not is_no_value(row[index]):
                is_garbled = True
    return values, is_garbled
