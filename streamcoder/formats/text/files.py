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
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import Options
from streamcoder.formats.table.words import RATE
from streamcoder.formats.text.cells import is_number
from streamcoder.formats.text.lines import LineSplitter, encoding_of, whole_characters
from streamcoder.signal import MAX_LEADS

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
# A cell that holds a list: in quotes, in brackets, or with a separator other than that between the cells.
_LIST = re.compile(
    rf'"[^"]{{{_LONG_LINE},}}"|\[[^][]{{{_LONG_LINE},}}\]|(?<=[;\t|])[^;\t|"[]{{{_LONG_LINE},}}'
    rf'|^[^;\t|"[]{{{_LONG_LINE},}}(?=[;\t|])'
)
_SEPARATOR = re.compile(r"[\t;|,]")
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
    """Return a whole `text`, with its rows turned into columns if the samples run along them."""
    longest = max(text.split("\n"), key=len)
    if _runs_sideways(_cells(longest, separator)):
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
    """If rows have all their samples in one cell, return those as columns.

    Each such row is a lead, if it has a lead's name. Otherwise it is a whole recording, and its other cells
    are details. Only a rate is taken from those.
    """
    lines = text.split("\n")
    lists = [found for line in lines if len(line) > _LONG_LINE and (found := _LIST.search(line))]
    labels = [found.string.replace(found[0], "").strip(' "\t;|,') for found in lists]
    if not any(labels):
        return None
    columns = [re.split(r"[,;\s]+", found[0].strip('"[] ')) for found in lists]
    short_lines = [line for line in lines if len(line) <= _LONG_LINE]
    if all(SourceChannel(label).is_ecg and not _SEPARATOR.search(label) for label in labels):
        rows = ["\t".join(row) for row in zip_longest(*columns, fillvalue="NaN")]
        return "\n".join([*short_lines, "\t".join(labels), *rows])
    if len(lists) > 1:
        raise DataError(f"{path} holds {len(lists)} recordings, one in each row; give each a file of its own")

    details = _SEPARATOR.split(lists[0].string.replace(lists[0][0], ""))
    heading: list[str] = []
    for line in short_lines:
        titles = _SEPARATOR.split(line)
        if len(titles) == len(details):
            rates = [value for title, value in zip(titles, details, strict=True) if _RATE.search(title)]
            heading += [f"# sampling rate: {rate} Hz" for rate in rates]
    return "\n".join([*heading, *columns[0]])
