"""Text files as sources, in three steps: work out the layout, parse the rows, and check the result.

Rate, scales and gaps depend on all rows. So their values are spooled at opening, and read back as samples.
"""

import logging
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamcoder.arrays import Counts, Floats
from streamcoder.errors import DataError
from streamcoder.formats.recording import Options, Recording
from streamcoder.formats.scale import ScaleFinder, exact_counts, whole_counts
from streamcoder.formats.stamps import GapFinder, all_with_gaps, rows_added
from streamcoder.formats.text.checks import check_duration, doubts_about
from streamcoder.formats.text.files import COMPRESSED_SUFFIXES, texts_of
from streamcoder.formats.text.layout import Parsed, TextLayout
from streamcoder.formats.text.spool import Spool
from streamcoder.signal import Signal
from streamcoder.source import Piece

_PARSERS = 2  # threads

log = logging.getLogger(__name__)


class TextSource(Recording):
    """A table of samples in a text file, which may be compressed."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path, self._options = path, options
        self.name = (path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path).stem
        texts = texts_of(path, options)
        head = list(filter(None, next(texts).split("\n")))
        self._layout = layout = TextLayout(path.name, head, options, later=texts)
        gaps = GapFinder(layout.clock.pace) if layout.clock and layout.clock.pace else None
        if not (layout.clock and layout.clock.seconds):
            layout.settle(None)  # a missing rate need not wait for the rows
        self._spool = Spool()
        finders, first = self._scan(gaps)
        rate, notes = layout.settle(gaps)
        if gaps:
            check_duration(path.name, self._rows, gaps, rate)
        leads = tuple(map(ScaleFinder.lead, finders, layout.names, layout.units))
        self.signal = Signal(rate, leads, layout.start_time)
        self._breaks, self._period = (gaps.breaks, gaps.period) if gaps else ([], 1.0)
        self.length = self._rows + rows_added(self._breaks, self._period)
        faults, peaks = self._faults(gaps.resets if gaps else 0), [finder.peak for finder in finders]
        faults += chain(*map(doubts_about, layout.names, layout.units, first, peaks))
        for fault in faults:
            log.warning("%s: %s", path.name, fault)
        self.notes = ("text table", *notes, *faults)

    def _scan(self, gaps: GapFinder | None) -> tuple[list[ScaleFinder], Floats]:
        """Spool all rows, and show them to `gaps`. Returns each lead's scale, and its first values."""
        finders = [ScaleFinder() for _ in self._layout.names]
        first = np.empty((len(finders), 0))
        self._rows = self._other_rows = 0
        for stamps, values, garbled, other_rows in self._tables():
            first = first if self._rows else values
            self._rows += values.shape[1]
            self.garbled += garbled
            self._other_rows += other_rows
            for finder, lead in zip(finders, values, strict=True):
                finder.add(lead)
            if gaps:
                gaps.add(stamps, values.T)
            self._spool.add(values)
        if all(finder.is_empty for finder in finders) or 2 * self.garbled > self._rows:
            raise DataError(
                f"{self._path.name} has too few lines that read as samples; check that it is an ECG export"
            )
        if gaps:
            gaps.finish()
        return finders, first

    def close(self) -> None:
        self._spool.close()

    def _faults(self, resets: int) -> list[str]:
        repeats = [at.repeated for at in self._breaks if at.repeated]
        holes = [rows for at in self._breaks if (rows := round(at.missing / self._period))]
        faults = {
            f"{sum(repeats)} repeated rows in {len(repeats)} place(s) are dropped": repeats,
            f"{sum(holes)} missing rows in {len(holes)} place(s) are gaps": holes,
            f"the clock or counter goes back {resets} time(s); the rows are joined there": resets,
            f"{self.garbled} line(s) are garbled; their samples are missing": self.garbled,
            f"{self._other_rows} row(s) that are no ECG are left out": self._other_rows,
        }
        return [fault for fault, found in faults.items() if found]

    def _tables(self) -> Iterator[Parsed]:
        """The pieces, of which the next few are being parsed meanwhile."""
        with ThreadPoolExecutor(_PARSERS) as pool:
            coming: deque[Future[Parsed]] = deque()
            for text in self._rows_as_text():
                coming.append(pool.submit(self._layout.read, text))
                if len(coming) > _PARSERS:
                    yield coming.popleft().result()
            yield from (future.result() for future in coming)

    def _rows_as_text(self) -> Iterator[str]:
        table, texts = self._layout.table, texts_of(self._path, self._options)
        head = next(texts)
        if table.start:
            head = re.split(r"\n+", head.lstrip("\n"), maxsplit=table.start)[-1]
        held = ""  # words that are a footer, unless rows follow
        for piece in chain([head], texts):
            text = held + piece
            end = len(text)
            for _ in range(100):
                start = text.rfind("\n", 0, max(end - 1, 0)) + 1
                if not end or ((line := text[start:end].strip("\n")) and not table.is_words(line)):
                    break
                end = start
            held = text[end:]
            yield text[:end]

    def _values(self) -> Iterator[Floats]:
        spooled = 0
        for values in self._spool:
            spooled += 1
            yield values
        if self._spool.closed:
            yield from (parsed.values for parsed in islice(self._tables(), spooled, None))

    def _counts(self) -> Iterator[Counts]:
        left = self._rows
        for by_lead in self._values():
            values = by_lead.T[:left]  # a file that is still growing has more by now
            left -= len(values)
            yield whole_counts(exact_counts(values, self.signal.leads))

    def _pieces(self) -> Iterator[Piece]:
        return all_with_gaps(self._counts(), self._breaks, self._period, "rows missing from the file")
