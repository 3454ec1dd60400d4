"""A table's rows as numbers: by Arrow's CSV reader, and one by one where a line is out of the ordinary."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats
from streamcoder.formats.dates import clock_digits
from streamcoder.formats.text.cells import COMMENT_MARKS, SPACES, is_comment, is_no_value, is_number, split
from streamcoder.formats.text.table import Table, TextColumn

_FEW_CHARACTERS = 2**13  # are read sooner than Arrow is imported
_INFINITE = 1e100
_MAX_PATTERNS = 64  # of times in one piece


class Rows(NamedTuple):
    """`values` is columns x rows, with NaN for what is missing. `strays` are lines of words among them."""

    values: Floats
    garbled: int = 0
    strays: Sequence[str] = ()


def read_rows(table: Table, text: str, wanted: Sequence[int], *, stamped: bool) -> Rows:
    """The `wanted` columns of the lines in `text`.

    A garbled line is one missing sample. If the rows are `stamped`, it is none, as the stamps tell.
    """
    parsed = _parse(table, text, wanted) if len(text) > _FEW_CHARACTERS else None
    garbled, strays = 0, []
    if parsed and not parsed[1].any():
        values = parsed[0]
    else:
        lines = list(filter(None, text.split("\n")))
        values, odd = parsed or (np.empty((len(wanted), len(lines))), np.ones(len(lines), bool))
        kept = ~odd
        for row in np.flatnonzero(odd).tolist():
            line = lines[row]
            if is_stray := table.is_words(line):
                strays.append(line)
            if is_comment(line) or table.is_blank(line) or (is_stray and table.is_heading(line)):
                continue
            values[:, row], is_garbled = (
                (math.nan, True) if is_stray else _read_line(table, line, wanted, stamped)
            )
            kept[row] = not (stamped and np.isnan(values[:, row]).all())
            garbled += is_garbled
        values = values[:, kept]
    if not -_INFINITE < values.min(initial=0) <= values.max(initial=0) < _INFINITE:
        values[np.abs(values) > _INFINITE] = np.nan
    return Rows(values, garbled, strays)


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


def _parse(table: Table, text: str, wanted: Sequence[int]) -> tuple[Floats, Flags] | None:
    """The values, and the rows whose lines need a closer look. None if all do."""
    import pyarrow as arrow
    from pyarrow import csv

    columns = {str(index): table.columns[index] for index in wanted}
    mark = next((column.mark for column in columns.values() if column.mark), ".")
    data, ragged = _single_spaced(text) if table.separator == SPACES else text.encode(), []
    names = list(map(str, range(table.width)))
    reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
    parsing = csv.ParseOptions(
        delimiter=table.separator.replace("\n", "\x1f"),
        quote_char=(quote := next((sign for sign in "\"'" if text.startswith(sign)), '"')),
        invalid_row_handler=lambda row: ragged.append(row.number - 1) or "skip",  # type: ignore[func-returns-value]
    )
    as_text = {name: arrow.dictionary(arrow.int32(), arrow.string()) for name in columns}
    as_text |= {name: arrow.binary() for name, column in columns.items() if column.is_time}
    numbers = {name: one for name, one in columns.items() if one.mark == mark and one.is_plain}
    as_numbers = {name: arrow.int64() if one.is_whole else arrow.float64() for name, one in numbers.items()}
    for types in (as_text | as_numbers, as_text):
        ragged.clear()
        converting = csv.ConvertOptions(
            column_types=types,
            include_columns=list(columns),
            decimal_point=mark,
            null_values=["", "!", "NaN"],
        )
        try:
            found = csv.read_csv(arrow.BufferReader(data), reading, parsing, converting)
            break
        except (arrow.ArrowInvalid, arrow.ArrowKeyError):
            continue
    else:
        return None
    values, odd = np.empty((len(wanted), found.num_rows)), np.zeros(found.num_rows, bool)
    for place, name in enumerate(map(str, wanted)) if found.num_rows else ():
        values[place] = _numbers(columns[name], found[name].combine_chunks())
        if np.isnan(values[place].min()):
            odd |= np.isnan(values[place])
    if ragged:
        places = np.array(ragged) - np.arange(len(ragged))
        values, odd = np.insert(values, places, np.nan, axis=1), np.insert(odd, places, True)
    has_comment = any(sign[0] in text and sign in text for sign in COMMENT_MARKS)
    if quote in text or has_comment or table.separator == SPACES:
        lines = list(filter(None, text.split("\n"))) if has_comment or odd.any() or quote in text else ()
        if lines and len(lines) != len(odd):  # an open quote has swallowed some, or one is only spaces
            return None
        if has_comment:
            odd |= [line.lstrip().startswith(COMMENT_MARKS) for line in lines]
    return values, odd


def _single_spaced(text: str) -> bytes:
    """With one space between cells, and none around a line."""
    data = np.frombuffer(b"\n" + text.replace("\t", " ").encode() + b"\n", np.uint8)
    data = data[1:][(data[1:] != ord(" ")) | (data[:-1] > ord(" "))]
    return data[:-1][(data[:-1] != ord(" ")) | (data[1:] != ord("\n"))].tobytes()


def _numbers(column: TextColumn, cells: Any) -> NDArray[Any]:
    """Of an Arrow array, with NaN for what `column` cannot read. Its own `to_numpy` would import pandas."""

    def parse(cell: str) -> float:
        try:
            return column.parse(cell.strip().strip("'\"")) if column.parse else math.nan
        except ValueError:
            return math.nan

    buffers, count = cells.buffers(), len(cells)
    if hasattr(cells, "dictionary"):  # a waveform has few different values
        return np.array(list(map(parse, cells.dictionary.to_pylist())))[
            np.frombuffer(buffers[1], np.int32, count)
        ]
    if column.is_time:
        ends = np.frombuffer(buffers[1], np.int32, count + 1)
        return _times(np.frombuffer(buffers[2], np.uint8, ends[-1]), ends, parse)
    values = np.frombuffer(buffers[1], np.int64 if column.is_whole else np.float64, count)
    if not cells.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(buffers[0], np.uint8), count=count, bitorder="little"), values, np.nan
    )


def _times(characters: NDArray[np.uint8], ends: NDArray[np.int32], parse: Any) -> Floats:
    """Parse one cell, and count from it to all that differ only in minutes, seconds and fractions."""
    lengths, times = np.diff(ends), np.full(len(ends) - 1, np.nan)
    rest = np.flatnonzero(lengths)
    for _ in range(_MAX_PATTERNS):
        if not len(rest):
            break
        length = lengths[rest[0]]
        alike = rest[lengths[rest] == length]
        if len(alike) == len(lengths):
            cells = characters.reshape(-1, length)
        else:
            cells = np.lib.stride_tricks.sliding_window_view(characters, length)[ends[alike]]
        first = cells[0].tobytes().decode("latin-1")
        weights = clock_digits(first)
        same, seconds = np.ones(len(cells), bool), np.zeros(len(cells))
        for place, digits in enumerate(np.ascontiguousarray(cells.T)):
            if place in weights:
                same &= digits - np.uint8(ord("0")) < 10
                seconds += (digits.astype(np.int8) - int(digits[0])) * weights[place]
            else:
                same &= digits == digits[0]
        times[alike[same]] = parse(first) + seconds[same]
        rest = (
            np.setdiff1d(rest, alike[same], assume_unique=True)
            if not same.all() or len(alike) < len(rest)
            else rest[:0]
        )
    return times  # the rest is left to be read line by line
