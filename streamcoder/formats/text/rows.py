"""A table's rows as numbers: by the engine, and one by one where a line is out of the ordinary."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.formats.text.cells import COMMENT_MARKS, is_comment, is_no_value, is_number, split
from streamcoder.formats.text.engine import UNREAD, parse_rows
from streamcoder.formats.text.table import Table

_FEW_CHARACTERS = 2**13  # are read sooner than Arrow is imported
_INFINITE = 1e100


class Rows(NamedTuple):
    """`values` is columns x rows, with NaN for what is missing. `strays` are lines of words among them.

    `others` were left out as values of something else.
    """

    values: Floats
    garbled: int = 0
    strays: Sequence[str] = ()
    others: int = 0


def read_rows(table: Table, text: str, wanted: Sequence[int], *, stamped: bool) -> Rows:
    """The `wanted` columns of the lines in `text`.

    A garbled line is one missing sample. If the rows are `stamped`, it is none, as the stamps tell.
    """
    values = parse_rows(table, text, wanted) if len(text) > _FEW_CHARACTERS else None
    has_comment = any(sign[0] in text and sign in text for sign in COMMENT_MARKS)
    is_tidy = values is not None and -_INFINITE < values.min() <= values.max() < _INFINITE
    if values is not None and is_tidy and not (has_comment or '"' in text or text.startswith("'")):
        return Rows(values)
    lines = list(filter(None, text.split("\n")))
    if values is None or values.shape[1] != len(lines):  # as when an open quote has swallowed some
        values = np.full((len(wanted), len(lines)), UNREAD)
    odd = (values == UNREAD).any(axis=0) | np.isnan(values).all(axis=0)
    if has_comment:
        odd |= [line.lstrip().startswith(COMMENT_MARKS) for line in lines]
    kept, garbled, strays, others = ~odd, 0, [], 0
    for row in np.flatnonzero(odd).tolist():
        line = lines[row]
        if is_stray := table.is_words(line):
            strays.append(line)
        if is_comment(line) or table.is_blank(line) or (is_stray and table.is_heading(line)):
            continue
        if table.is_other_quantity(line):
            others += 1
            continue
        values[:, row], is_garbled = (
            (math.nan, True) if is_stray else _read_line(table, line, wanted, stamped)
        )
        kept[row] = not (stamped and np.isnan(values[:, row]).all())
        garbled += is_garbled
    values[np.abs(values) > _INFINITE] = np.nan
    return Rows(values if kept.all() else values[:, kept], garbled, strays, others)


def _read_line(table: Table, line: str, wanted: Sequence[int], stamped: bool) -> tuple[list[float], bool]:
    row, values, garbled = split(line, table.separator), [math.nan] * len(wanted), False
    too_short = len(row) < len(table.columns) and not (stamped and len(row) > 1)
    if too_short or any(map(is_number, row[table.widest :])):
        return values, not table.is_mark(line)
    for place, index in enumerate(wanted):
        if index < len(row) and (parse := table.columns[index].parse):
            try:
                values[place] = parse(row[index])
            except ValueError:
                garbled |= not is_no_value(row[index])
    return values, garbled
