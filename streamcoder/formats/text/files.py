"""A file as pieces of text: decompressed, decoded, and turned if its samples run along its rows."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

from streamcoder.errors import DataError
from streamcoder.formats.recording import Options
from streamcoder.formats.text.cells import is_number
from streamcoder.formats.text.lines import LineSplitter, encoding_of
from streamcoder.signal import MAX_LEADS

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
DECOMPRESSORS: dict[bytes, Callable[[Path, str], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_HEAD, _PIECE, _MAX_SIDEWAYS = 2**18, 2**20, 2**25  # bytes
_MAX_TURNED_ROWS = 64


def texts_of(path: Path, options: Options) -> Iterator[str]:
    """Pieces of whole lines. The first is enough to show the layout."""
    with path.open("rb") as file:
        magic = file.read(8)
    opener = next((way for mark, way in DECOMPRESSORS.items() if magic.startswith(mark)), open)
    try:
        with opener(path, "rb") as file:
            data = file.read(_HEAD)
            splitter = LineSplitter(encoding_of(data), options.skip_rows, _MAX_SIDEWAYS)
            text = splitter.text(data)
            while len(text) + len(splitter.partial) < _HEAD // 8 and (data := file.read(_HEAD)):
                text += splitter.text(data)
            line = max(splitter.partial, *text.rsplit("\n", 9)[-9:], key=len)
            separator = options.separator or next((x for x in ("\t", ";", "|", ", ", " ") if x in line), ",")
            if _runs_sideways(_cells(line, separator)):
                text += splitter.text(file.read(_MAX_SIDEWAYS)) + "".join(splitter.finish())
                if file.read(1) or text.count("\n") > 10 * _MAX_TURNED_ROWS:
                    raise DataError(f"{path} has too much along its rows; give each lead a column")
                yield _turned(path, text, separator)
                return
            while data := file.read(_PIECE):
                yield text
                text = splitter.text(data)
            yield text + "".join(splitter.finish())
    except (EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{path} is damaged or cut short: {error}") from error


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip(' "[]') for cell in line.rstrip("\t;|,").split(separator.strip(" ") or None)]


def _runs_sideways(cells: list[str]) -> bool:
    return len(cells) > 2 * MAX_LEADS and sum(map(is_number, cells[:100])) > 90


def _turned(path: Path, text: str, separator: str) -> str:
    """With its long lines as columns, under the others."""
    rows = [(line, _cells(line, separator)) for line in text.split("\n")]
    leads = [cells for _, cells in rows if len(cells) > MAX_LEADS]
    if len(leads) > _MAX_TURNED_ROWS:
        raise DataError(f"{path} has {len(leads)} long rows, which are no recording; give each lead a column")
    heading = [line for line, cells in rows if len(cells) <= MAX_LEADS]
    return "\n".join([*heading, *("\t".join(row) for row in zip_longest(*leads, fillvalue="NaN"))])
