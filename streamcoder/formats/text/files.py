"""A file as pieces of text: decompressed, decoded, and turned if its samples run along its rows."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any, BinaryIO

from streamcoder.errors import DataError
from streamcoder.formats.recording import Options
from streamcoder.formats.table.words import RATE
from streamcoder.formats.text.cells import is_number
from streamcoder.formats.text.lines import LineSplitter, encoding_of, whole_characters
from streamcoder.signal import MAX_LEADS
from streamcoder.vocabulary import LEAD_NAME

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
# By the first bytes of a file.
DECOMPRESSORS: dict[bytes, Callable[[Path, str], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

# In bytes.
_HEAD = 2**18  # that show the encoding and the layout
_PIECE = 2**20  # that are read at a time after those
_MAX_SIDEWAYS = 2**25  # of a file that has to be turned, and so is read whole

_MAX_TURNED_ROWS = 64
_LONG_LINE = 4 * MAX_LEADS  # characters
_LIST = re.compile(rf'"\[?[^"]{{{_LONG_LINE},}}"|\[[^][]{{{_LONG_LINE},}}\]')  # in quotes or in brackets
_RATE = re.compile(rf"{RATE}|^freq", re.IGNORECASE)


def texts_of(path: Path, options: Options) -> Iterator[str]:
    """Yield the file's text in pieces of whole lines. The first is enough to show the layout."""
    try:
        with _open(path) as file:
            yield from _pieces(path, file, options)
    except (EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path} is damaged or cut short: {error}") from error


def _open(path: Path) -> BinaryIO:
    """Open the file, through a decompressor if its first bytes call for one."""
    with path.open("rb") as file:
        start = file.read(8)
    for magic, decompressor in DECOMPRESSORS.items():
        if start.startswith(magic):
            return decompressor(path, "rb")
    return path.open("rb")


def _pieces(path: Path, file: BinaryIO, options: Options) -> Iterator[str]:
    data = file.read(_HEAD)
    splitter = LineSplitter(encoding_of(whole_characters(data)), options.skip_rows, _MAX_SIDEWAYS)
    text = splitter.text(data)
    # Skipped rows may have used up most of the head.
    while len(text) + len(splitter.partial) < _HEAD // 8:
        data = file.read(_HEAD)
        if not data:
            break
        text += splitter.text(data)

    # If the samples run along the rows, the longest of the last few lines shows it.
    longest = max(splitter.partial, *text.rsplit("\n", 9)[-9:], key=len)
    separator = options.separator or _separator_in(longest[len(longest) // 2 :][:_LONG_LINE])
    if _runs_sideways(_cells(longest, separator)):
        text += splitter.text(file.read(_MAX_SIDEWAYS))
        text += "".join(splitter.finish())
        if file.read(1) or text.count("\n") > 10 * _MAX_TURNED_ROWS:
            raise DataError(f"{path} has too much along its rows; give each lead a column")
        yield _turned(path, text, separator)
        return

    # One piece is read ahead, so that the last can take a line that has no end.
    while data := file.read(_PIECE):
        yield text
        text = splitter.text(data)
    yield text + "".join(splitter.finish())


def turned_if_sideways(path: Path, text: str, separator: str) -> str:
    """For a text that is whole, if its samples run along its rows."""
    if _runs_sideways(_cells(max(text.split("\n"), key=len), separator)):
        return _turned(path, text, separator)
    return text


def _separator_in(line: str) -> str:
    for separator in ("\t", ";", "|", ", ", " "):
        if separator in line:
            return separator
    return ","


def _cells(line: str, separator: str) -> list[str]:
    """Split a line that may be very long, and may be written as a list in brackets."""
    sign = separator.strip(" ") or None  # None splits at any run of spaces.
    return [cell.strip(' "[]') for cell in line.rstrip("\t;|,").split(sign)]


def _runs_sideways(cells: list[str]) -> bool:
    """Whether a line has far more cells than there can be leads, and nearly all are numbers."""
    return len(cells) > 2 * MAX_LEADS and sum(map(is_number, cells[100:200])) > 90


def _turned(path: Path, text: str, separator: str) -> str:
    """Return `text` with its long lines as columns, under its short lines."""
    if in_cell := _samples_in_a_cell(path, text):
        return in_cell
    heading: list[str] = []
    leads: list[list[str]] = []
    for line in text.split("\n"):
        cells = _cells(line, separator)
        if len(cells) > MAX_LEADS:
            leads.append(cells)
        else:
            heading.append(line)
    if len(leads) > _MAX_TURNED_ROWS:
        raise DataError(f"{path} has {len(leads)} long rows, which are no recording; give each lead a column")
    rows = ["\t".join(row) for row in zip_longest(*leads, fillvalue="NaN")]
    return "\n".join(heading + rows)


def _samples_in_a_cell(path: Path, text: str) -> str | None:
    """If a table has a row for each recording, with all its samples in one cell, return that as a column.

    The row's other cells are details. Only a rate is taken from those.
    """
    lines = list(filter(None, text.split("\n")))
    rows = [number for number, line in enumerate(lines) if len(line) > _LONG_LINE and _LIST.search(line)]
    if not rows or rows[0] == 0:
        return None
    separator = _separator_in(lines[rows[0] - 1].replace(" ", "_"))
    titles = _cells(lines[rows[0] - 1], separator)
    cell = _LIST.search(lines[rows[0]])
    assert cell
    details = lines[rows[0]][: cell.start()].split(separator)[:-1]
    if len(titles) < 2 or not details or len(details) >= len(titles) or len(titles) > MAX_LEADS:
        return None
    is_each_a_lead = all(LEAD_NAME.fullmatch(_cells(lines[row][:40], separator)[0]) for row in rows)
    if len(rows) > 1 and not is_each_a_lead:
        raise DataError(f"{path} holds {len(rows)} recordings, one in each row; give each a file of its own")
    if is_each_a_lead:
        return None
    heading = [
        f"# sampling rate: {value} Hz"
        for title, value in zip(titles, details, strict=False)
        if _RATE.search(title)
    ]
    return "\n".join([*heading, *re.split(r"[,;\s]+", cell[0].strip('"[] '))])
