"""Excel's and OpenDocument's workbooks, through python-calamine.

A sheet has titles above its columns and notes above those, just as a text has. So its rows are given to the
reader of texts. The numbers are those that are stored, however the cells show them.
"""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time, timedelta
from itertools import groupby, islice, repeat
from pathlib import Path
from typing import Any

from streamcoder.errors import DataError, NoRecordingError, UsageError, require
from streamcoder.formats.recording import Options
from streamcoder.formats.table.variables import SHORTEST
from streamcoder.formats.text.cells import is_number, quoted
from streamcoder.formats.text.files import turned_if_sideways
from streamcoder.formats.text.source import TextSource
from streamcoder.vocabulary import ECG_WORD

MAX_UNPACKED = 2**30  # bytes of a workbook, of which a sheet is read whole
_FAR_SHORTER = 0.02  # of the longest sheet; a shorter one may have a row for each beat, but has no samples
_LONGEST_SPACING = 2  # empty rows; more in a lone column are missing samples
_TITLE_ROWS = 30
_ROWS_AT_ONCE = 2**14


class SpreadsheetSource(TextSource):
    kind = "spreadsheet"

    def __init__(self, path: Path, options: Options) -> None:
        if options.separator:
            raise UsageError(f"{path.name} is no text; drop --separator")
        self._sheet, others = _sheet_with_samples(path)
        super().__init__(path, replace(options, separator="\t"))
        if others:
            self.left_out += (f"{others} other sheet(s)",)

    def _texts(self) -> Iterator[str]:
        rows = islice(self._sheet.iter_rows(), self._options.skip_rows, None)
        lines: Iterator[str] = ("\t".join(map(_cell_text, row)) for row in rows)
        if self._sheet.width == 1:
            lines = _with_missing_samples(lines)
        first = "".join(f"{line}\n" for line in islice(lines, _ROWS_AT_ONCE))
        yield turned_if_sideways(self._path, first, "\t")
        while text := "".join(f"{line}\n" for line in islice(lines, _ROWS_AT_ONCE)):
            yield text


def _sheet_with_samples(path: Path) -> tuple[Any, int]:
    """Return the only long sheet, or the only one that speaks of an ECG, and the number of the others."""
    calamine = require("python_calamine", "spreadsheets")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                    raise DataError(f"{path} is past the limit of {MAX_UNPACKED >> 30} GiB; save it as CSV")
        with path.open("rb") as file:
            workbook = calamine.CalamineWorkbook.from_filelike(file)
            sheets = [
                workbook.get_sheet_by_name(name, load_merged_cells=False) for name in workbook.sheet_names
            ]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is no workbook, or is locked, cut short or damaged: {error}") from error

    sheets = [sheet for sheet in sheets if sheet.height]
    lengths = [max(sheet.height, sheet.width) for sheet in sheets]
    least = max(SHORTEST, _FAR_SHORTER * max(lengths, default=0))
    long = [sheet for sheet, length in zip(sheets, lengths, strict=True) if length >= least]
    if not long:
        raise NoRecordingError(f"{path.name} has no sheet of {SHORTEST} rows or more, and so no recording")
    named = [sheet for sheet in long if ECG_WORD.search(f"{sheet.name} {sheet.to_python(nrows=_TITLE_ROWS)}")]
    for candidates in (long, named):
        if len(candidates) == 1:
            return candidates[0], len(sheets) - 1
    listing = ", ".join(repr(sheet.name) for sheet in long)
    raise UsageError(
        f"{path.name} has several sheets that might be the ECG ({listing}); save the one by itself"
    )


def _with_missing_samples(lines: Iterator[str]) -> Iterator[str]:
    """Turn each long run of empty rows below a number into missing samples, in a sheet of one column."""
    follows_number = False
    for line, alike in groupby(lines):
        count = sum(1 for _ in alike)
        if not line and follows_number and count > _LONGEST_SPACING:
            line = "NaN"
        follows_number = is_number(line)
        yield from repeat(line, count)


def _cell_text(value: object) -> str:
    match value:
        case bool():
            return str(int(value))
        case float() if value.is_integer():
            return str(int(value))
        case float():
            return f"{value:.15e}"  # what a spreadsheet holds, and never like 1.024 with a thousands mark
        case timedelta():
            return f"{value.total_seconds():.6f} s"
        case time():
            return value.isoformat("microseconds")
        case date():
            return value.isoformat()
    text = " ".join(str(value).split())
    if '"' in text:
        return quoted(text)
    return text
