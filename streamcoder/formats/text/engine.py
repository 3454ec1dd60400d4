"""Parse many ordinary rows at once, with Arrow's CSV reader.

Arrow is first asked to convert the numbers itself. If a cell is spelled in a way that it does not know, it is
asked again only to split the cells. That is still fast: a waveform has few different values, each of which is
parsed once, and times are counted from each other. What is left unread goes to rows.py, line by line.
"""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.formats.dates import clock_digits, iso_seconds
from streamcoder.formats.text.cells import ONE_COLUMN, SPACES, Parser, is_no_value
from streamcoder.formats.text.columns import TextColumn
from streamcoder.formats.text.table import Table

UNREAD = math.inf  # in place of a value that was not understood
_MAX_PATTERNS = 64  # of times in one piece; any further ones are left unread
_ABSENT_SEPARATOR = "\x1f"  # for a table of one column


def parse_rows(table: Table, text: str, wanted: Sequence[int]) -> Floats | None:
    """Return the `wanted` columns x rows of `text`, or None if Arrow cannot read it.

    A missing value is NaN. One that is not understood is UNREAD, as is a row with too few or too many cells.
    """
    try:
        import pyarrow as arrow
        from pyarrow import csv
    except ImportError:  # Where it cannot be loaded, line by line is only slower.
        return None

    ragged: list[int] = []  # the indices of rows with another number of cells

    def skip(row: Any) -> str:
        ragged.append(row.number - 1)
        return "skip"

    if table.separator == SPACES:
        data = _single_spaced(text)
    else:
        data = text.encode()
    delimiter = table.separator
    if delimiter == ONE_COLUMN:
        delimiter = _ABSENT_SEPARATOR
    quote = '"'
    if text.startswith("'"):
        quote = "'"

    # Arrow knows each column by its index, as a string.
    names = list(map(str, range(table.width)))
    columns = {str(index): table.columns[index] for index in wanted}
    mark = next((column.mark for column in columns.values() if column.mark), ".")
    reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
    parsing = csv.ParseOptions(delimiter=delimiter, quote_char=quote, invalid_row_handler=skip)

    for types in _column_types(arrow, columns, mark):
        ragged.clear()
        converting = csv.ConvertOptions(column_types=types, include_columns=list(columns), decimal_point=mark)
        try:
            found = csv.read_csv(
                arrow.BufferReader(data), reading, parsing, converting, arrow.system_memory_pool()
            )
        except (arrow.ArrowInvalid, arrow.ArrowKeyError):
            continue
        if not found.num_rows:
            return None
        values = np.array([_numbers(columns[name], found[name]) for name in map(str, wanted)], float)
        if ragged:
            values = np.insert(values, ragged - np.arange(len(ragged)), UNREAD, axis=1)
        return values
    return None


def _column_types(arrow: Any, columns: dict[str, TextColumn], mark: str) -> list[dict[str, Any]]:
    """Return the Arrow types to try: first numbers wherever that may work, and then text throughout."""
    as_text: dict[str, Any] = {}
    as_numbers: dict[str, Any] = {}
    for name, column in columns.items():
        if column.is_time:
            as_text[name] = arrow.binary()
        else:
            as_text[name] = arrow.dictionary(arrow.int32(), arrow.string())

        is_ordinary = column.mark == mark and column.is_plain
        if column.parse is iso_seconds and datetime.fromisoformat(column.example).tzinfo:
            as_numbers[name] = arrow.timestamp("ns", "UTC")
        elif column.parse is iso_seconds:
            as_numbers[name] = arrow.timestamp("ns")
        elif is_ordinary and column.is_whole:
            as_numbers[name] = arrow.int64()  # so that 1.024 is refused, and not read as a decimal
        elif is_ordinary:
            as_numbers[name] = arrow.float64()
    return [as_text | as_numbers, as_text]


def _single_spaced(text: str) -> bytes:
    """Return `text` with one space between cells, and none around a line."""
    space = ord(" ")
    data = np.frombuffer(b"\n" + text.replace("\t", " ").encode() + b"\n", np.uint8)
    # Each pass looks at a neighbour, and drops one of the two line ends that were added for that.
    follows_cell = data[:-1] > space
    data = data[1:][(data[1:] != space) | follows_cell]
    line_goes_on = data[1:] != ord("\n")
    return data[:-1][(data[:-1] != space) | line_goes_on].tobytes()


def _numbers(column: TextColumn, chunks: Any) -> NDArray[Any]:
    """Return an Arrow column's values. They are taken from its buffers, as `to_numpy` would import pandas."""

    def parse(cell: str) -> float:
        if column.parse is None:
            return math.nan
        cell = cell.strip().strip("'\"")
        try:
            return column.parse(cell)
        except ValueError:
            if is_no_value(cell):
                return math.nan
            return UNREAD

    if chunks.num_chunks == 1:
        cells = chunks.chunk(0)
    else:
        cells = chunks.combine_chunks()
    count = len(cells)
    validity, data, *characters = cells.buffers()

    if hasattr(cells, "dictionary"):  # `data` holds indices into a list of the different cells.
        different = np.array(list(map(parse, cells.dictionary.to_pylist())))
        return different[np.frombuffer(data, np.int32, count)]
    if characters:  # `data` holds the offsets of the cells among the characters.
        offsets = np.frombuffer(data, np.int32, count + 1)
        return _times(np.frombuffer(characters[0], np.uint8, offsets[-1]), offsets, parse)

    values: NDArray[Any]
    if column.is_time:
        values = np.frombuffer(data, np.int64, count) / 1e9
    elif column.is_whole:
        values = np.frombuffer(data, np.int64, count)
    else:
        values = np.frombuffer(data, np.float64, count)
    if not cells.null_count:
        return values
    is_present = np.unpackbits(np.frombuffer(validity, np.uint8), count=count, bitorder="little")
    return np.where(is_present, values, np.nan)


def _times(characters: NDArray[np.uint8], offsets: NDArray[np.int32], parse: Parser) -> Floats:
    """Return the seconds in a column of times. Cell i is `characters[offsets[i] : offsets[i + 1]]`.

    Each round parses one cell. All cells that differ from it only in the digits of their minutes, seconds
    and fractions are then counted from it, one place at a time.
    """
    lengths = np.diff(offsets)
    times = np.where(lengths, UNREAD, np.nan)
    is_pending = lengths > 0
    for _ in range(_MAX_PATTERNS):
        if not is_pending.any():
            break
        length = lengths[is_pending.argmax()]
        rows = np.flatnonzero(is_pending & (lengths == length))
        cells = np.lib.stride_tricks.sliding_window_view(characters, length)[offsets[rows]]  # rows x places
        first = cells[0].tobytes().decode("latin-1")
        worths = clock_digits(first)

        is_alike = np.ones(len(rows), bool)
        since_first = np.zeros(len(rows))
        for place, signs in enumerate(np.ascontiguousarray(cells.T)):
            if place in worths:
                is_alike &= signs - np.uint8(ord("0")) < 10  # Bytes below "0" wrap around, and so fail too.
                since_first += (signs.view(np.int8) - int(signs[0])) * worths[place]
            else:
                is_alike &= signs == signs[0]
        times[rows[is_alike]] = parse(first) + since_first[is_alike]
        is_pending[rows[is_alike]] = False
    return times
