"""Text files as sources. A first pass finds rate, scales and gaps; a second yields the samples."""

import bz2
import gzip
import logging
import lzma
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError
from streamcoder.formats.recording import Options, Recording
from streamcoder.formats.scale import ScaleFinder, exact_counts, whole_counts
from streamcoder.formats.stamps import Break, GapFinder, with_gaps
from streamcoder.formats.text.layout import TextLayout
from streamcoder.formats.text.lines import LineSplitter, encoding_of
from streamcoder.signal import Signal
from streamcoder.source import Piece

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_DECOMPRESSORS: dict[bytes, Callable[[Path, str], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PIECE_BYTES = 2**19
_MAX_GAP = 2**40  # samples

log = logging.getLogger(__name__)


class TextSource(Recording):
    """A table of samples in a text file, which may be compressed."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self.name = (path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path).stem
        self._layout = layout = TextLayout(path.name, next(self._lines(), []), options)
        gaps = GapFinder(layout.clock.pace) if layout.clock and layout.clock.pace else None
        if not (layout.clock and layout.clock.seconds):
            layout.settle(None)  # a missing rate need not wait for the first pass
        finders = [ScaleFinder() for _ in layout.names]
        self._rows = present = 0
        for stamps, values, garbled in self._tables():
            self._rows += len(values)
            self.garbled += garbled
            present += int(np.isfinite(values).sum())
            for finder, column in zip(finders, values.T, strict=True):
                finder.add(column)
            if gaps:
                gaps.add(stamps, values)
        if not present or 2 * self.garbled > self._rows:
            raise DataError(
                f"{path.name} has too few lines that read as samples; check that it is an ECG export"
            )
        if gaps:
            gaps.finish()
        rate, notes = layout.settle(gaps)
        leads = tuple(map(ScaleFinder.lead, finders, layout.names, layout.units))
        self.signal = Signal(rate, leads, layout.start_time)
        self._breaks, self._period = (gaps.breaks, gaps.period) if gaps else ([], 1.0)
        self.length = self._rows + sum(round(at.missing / self._period) - at.repeated for at in self._breaks)
        if self.length > _MAX_GAP:
            raise DataError(f"the time column of {path.name} jumps by decades; correct it or remove it")
        faults = self._faults(gaps.resets if gaps else 0)
        for fault in faults:
            log.warning("%s: %s", path.name, fault)
        self.notes = ("text table", *notes, *faults)

    def _faults(self, resets: int) -> list[str]:
        repeats = [at.repeated for at in self._breaks if at.repeated]
        holes = [rows for at in self._breaks if (rows := round(at.missing / self._period))]
        faults = {
            f"{sum(repeats)} repeated rows in {len(repeats)} place(s) are dropped": repeats,
            f"{sum(holes)} missing rows in {len(holes)} place(s) are gaps": holes,
            f"the clock or counter goes back {resets} time(s); the rows are joined there": resets,
            f"{self.garbled} line(s) are garbled; their samples are missing": self.garbled,
        }
        return [fault for fault, found in faults.items() if found]

    def _lines(self) -> Iterator[list[str]]:
        with self._path.open("rb") as file:
            magic = file.read(8)
        opener = next((way for mark, way in _DECOMPRESSORS.items() if magic.startswith(mark)), open)
        try:
            with opener(self._path, "rb") as file:
                data = file.read(_PIECE_BYTES)
                splitter = LineSplitter(encoding_of(data))
                while data:
                    lines, data = splitter.feed(data), file.read(_PIECE_BYTES)
                    yield lines if data else lines + splitter.finish()
        except (EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"{self._path} is damaged or cut short: {error}") from error

    def _tables(self) -> Iterator[tuple[Floats, Floats, int]]:
        table, pieces = self._layout.table, self._lines()
        held: list[str] = []  # words that are a footer, unless rows follow
        for piece in chain([next(pieces, [])[table.start :]], pieces):
            lines = held + piece
            end = len(lines)
            while end > max(0, len(lines) - 100) and table.is_footer(lines[end - 1]):
                end -= 1
            held = lines[end:]
            yield self._layout.read(lines[:end])

    def _pieces(self) -> Iterator[Piece]:
        breaks, first = deque(self._breaks), 0
        for _, values, _ in self._tables():
            values = values[: self._rows - first]  # a file that is still growing has more by now
            counts, end = whole_counts(exact_counts(values, self.signal.leads)), first + len(values)
            here = []
            while breaks and breaks[0].row < end:
                here.append(breaks.popleft())
            if here and (beyond := here[-1].row + here[-1].repeated - end) > 0:
                breaks.appendleft(Break(end, beyond))
            here = [at._replace(row=at.row - first) for at in here]
            yield from with_gaps(counts, here, self._period, "rows missing from the file")
            first = end
