"""Many ordinary rows at once, by Arrow's CSV reader."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.formats.dates import clock_digits, iso_seconds
from streamcoder.formats.text.cells import ONE_COLUMN, SPACES, is_no_value
from streamcoder.formats.text.table import Table, TextColumn

UNREAD = math.inf
_MAX_PATTERNS = 64  # of times in one piece


def parse_rows(table: Table, text: str, wanted: Sequence[int]) -> Floats | None:
    """The `wanted` columns x rows, with NaN for what is missing and UNREAD for what is not understood."""
    try:
        import pyarrow as arrow
        from pyarrow import csv
    except ImportError:  # where it cannot be loaded, line by line is only slower
        return None
    ragged: list[int] = []

    def skip(row: Any) -> str:
        ragged.append(row.number - 1)
        return "skip"

    data = _single_spaced(text) if table.separator == SPACES else text.encode()
    names = list(map(str, range(table.width)))
    reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
    delimiter = "\x1f" if table.separator == ONE_COLUMN else table.separator
    quote = "'" if text.startswith("'") else '"'
    parsing = csv.ParseOptions(delimiter=delimiter, quote_char=quote, invalid_row_handler=skip)
    columns = {str(index): table.columns[index] for index in wanted}
    mark = next((column.mark for column in columns.values() if column.mark), ".")
    distinct = arrow.dictionary(arrow.int32(), arrow.string())  # a waveform has few different values
    as_text = {name: arrow.binary() if column.is_time else distinct for name, column in columns.items()}
    as_numbers = {
        name: arrow.int64() if column.is_whole else arrow.float64()
        for name, column in columns.items()
        if column.mark == mark and column.is_plain
    }
    for name, column in columns.items():
        if column.parse is iso_seconds:
            zone = datetime.fromisoformat(column.example).tzinfo and "UTC"
            as_numbers[name] = arrow.timestamp("ns", zone)
    for types in (as_text | as_numbers, as_text):
        ragged.clear()
        converting = csv.ConvertOptions(column_types=types, include_columns=list(columns), decimal_point=mark)
        try:
            found = csv.read_csv(
                arrow.BufferReader(data), reading, parsing, converting, arrow.system_memory_pool()
            )
        except (arrow.ArrowInvalid, arrow.ArrowKeyError):
            continue
        if not found.num_rows:
            break
        values = np.array([_numbers(columns[name], found[name]) for name in map(str, wanted)], float)
        return np.insert(values, ragged - np.arange(len(ragged)), UNREAD, axis=1) if ragged else values
    return None


def _single_spaced(text: str) -> bytes:
    """With one space between cells, and none around a line."""
    data = np.frombuffer(b"\n" + text.replace("\t", " ").encode() + b"\n", np.uint8)
    data = data[1:][(data[1:] != ord(" ")) | (data[:-1] > ord(" "))]
    return data[:-1][(data[:-1] != ord(" ")) | (data[1:] != ord("\n"))].tobytes()


def _numbers(column: TextColumn, chunks: Any) -> NDArray[Any]:
    """From the buffers of an Arrow column, whose own `to_numpy` would import pandas."""

    def parse(cell: str) -> float:
        cell = cell.strip().strip("'\"")
        try:
            return column.parse(cell) if column.parse else math.nan
        except ValueError:
            return math.nan if is_no_value(cell) else UNREAD

    cells = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
    (validity, data, *characters), count = cells.buffers(), len(cells)
    if hasattr(cells, "dictionary"):
        return np.array(list(map(parse, cells.dictionary.to_pylist())))[np.frombuffer(data, np.int32, count)]
    if characters:
        ends = np.frombuffer(data, np.int32, count + 1)
        return _times(np.frombuffer(characters[0], np.uint8, ends[-1]), ends, parse)
    values: NDArray[Any] = np.frombuffer(
        data, np.int64 if column.is_whole or column.is_time else np.float64, count
    )
    if column.is_time:
        values = values / 1e9
    if not cells.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(validity, np.uint8), count=count, bitorder="little"), values, np.nan
    )


def _times(characters: NDArray[np.uint8], ends: NDArray[np.int32], parse: Callable[[str], float]) -> Floats:
    """Parse one cell, and count from it to all that differ only in minutes, seconds and fractions."""
    lengths = np.diff(ends)
    times, pending = np.where(lengths, UNREAD, np.nan), lengths > 0
    for _ in range(_MAX_PATTERNS):
        if not pending.any():
            break
        length = lengths[pending.argmax()]
        rows = np.flatnonzero(pending & (lengths == length))
        cells = np.lib.stride_tricks.sliding_window_view(characters, length)[ends[rows]]
        first = cells[0].tobytes().decode("latin-1")
        worths, alike, seconds = clock_digits(first), np.ones(len(rows), bool), np.zeros(len(rows))
        for place, digits in enumerate(np.ascontiguousarray(cells.T)):
            if place in worths:
                alike &= digits - np.uint8(ord("0")) < 10
                seconds += (digits.view(np.int8) - int(digits[0])) * worths[place]
            else:
                alike &= digits == digits[0]
        times[rows[alike]], pending[rows[alike]] = parse(first) + seconds[alike], False
    return times
