"""Text files as sources, in three steps: work out the layout, parse the rows, and check the result.

Rate, scales and gaps depend on all rows. So their values are stashed at opening, and read back as samples.
"""

import logging
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Counts, Floats
from streamcoder.errors import DataError
from streamcoder.formats.recording import Options, Recording
from streamcoder.formats.scale import ScaleFinder, exact_counts, whole_counts
from streamcoder.formats.stamps import Break, GapFinder, all_with_gaps, rows_added
from streamcoder.formats.text.beside import OtherColumns, WordColumns
from streamcoder.formats.text.checks import check_duration, doubts_about
from streamcoder.formats.text.files import COMPRESSED_SUFFIXES, texts_of
from streamcoder.formats.text.layout import Parsed, TextLayout
from streamcoder.formats.text.stash import Stash
from streamcoder.signal import Signal
from streamcoder.source import Piece, Source

_PARSERS = 2  # threads
_LONGEST_FOOTER = 100  # lines

log = logging.getLogger(__name__)


class TextSource(Recording):
    """A table of samples in a text file, which may be compressed."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._options = options
        self.name = path.stem
        if path.suffix.lower() in COMPRESSED_SUFFIXES:
            self.name = path.with_suffix("").stem

        # 1. Work out the layout.
        texts = self._texts()
        head = list(filter(None, next(texts).split("\n")))
        layout = TextLayout(path.name, head, options, later=texts)
        self._layout = layout
        self._choice = layout.choice
        if not (layout.clock and layout.clock.seconds):
            layout.settle(None)  # If the rate is missing, this says so before all rows are read.

        # 2. Parse the rows.
        gaps = layout.gap_finder()
        self._stash = Stash()
        self._rows = 0
        self._other_rows = 0  # that are left out, as they are no ECG
        finders, first_values = self._scan(gaps)
        rate, notes = layout.settle(gaps)

        # 3. Check the result.
        self._breaks: list[Break] = []
        self._period = 1.0  # in the unit of the breaks
        resets = 0
        if gaps:
            check_duration(path.name, self._rows, gaps, rate)
            self._breaks = gaps.breaks
            self._period = gaps.period
            resets = gaps.resets
        leads = tuple(map(ScaleFinder.lead, finders, layout.names, layout.units))
        self.signal = Signal(rate, leads, layout.start_time, first_time=layout.first_time)
        self.length = self._rows + rows_added(self._breaks, self._period)

        faults = self._faults(resets)
        for name, unit, first, finder in zip(layout.names, layout.units, first_values, finders, strict=True):
            faults += doubts_about(name, unit, first, finder.peak)
        for fault in faults:
            log.warning("%s: %s", path.name, fault)
        self.notes = ("text table", *notes, *faults)
        words = WordColumns(layout.word_columns, layout.table.separator, self._row_lines, rate)
        self._annotations = words.annotations(self._with_gaps)
        self.left_out = tuple(words.left_out)

    def close(self) -> None:
        super().close()
        self._stash.close()

    def _texts(self) -> Iterator[str]:
        return texts_of(self._path, self._options)

    def _stored_annotations(self) -> list[Annotation]:
        return self._annotations

    def _open_channels(self, indices: list[int]) -> Source:
        channels = OtherColumns(self._layout, indices, self._row_lines, self._with_gaps, self.signal.rate)
        channels.name = self.name
        channels.length = self.length
        return channels

    def _row_lines(self) -> Iterator[list[str]]:
        """Yield the lines of the rows, piece by piece."""
        left = self._rows  # A file that is still growing has more by now.
        for text in self._rows_as_text():
            if lines := self._layout.rows_in(text)[:left]:
                left -= len(lines)
                yield lines

    def _with_gaps(self, rows: Iterable[Counts]) -> Iterator[Piece]:
        return all_with_gaps(rows, self._breaks, self._period, "rows missing from the file")

    def _scan(self, gaps: GapFinder | None) -> tuple[list[ScaleFinder], Floats]:
        """Stash all rows, and show them to `gaps`.

        Return what has found each lead's scale, and the values of the first piece, as leads x rows.
        """
        finders = [ScaleFinder() for _ in self._layout.names]
        first_values = np.empty((len(finders), 0))
        for stamps, values, garbled, other_rows, _ in self._tables():
            if not self._rows:
                first_values = values
            self._rows += values.shape[1]
            self.garbled += garbled
            self._other_rows += other_rows
            for finder, lead in zip(finders, values, strict=True):
                finder.add(lead)
            if gaps:
                gaps.add(stamps, values.T)
            self._stash.add(values)

        has_no_values = all(finder.is_empty for finder in finders)
        is_mostly_garbled = 2 * self.garbled > self._rows
        if has_no_values or is_mostly_garbled:
            raise DataError(
                f"{self._path.name} has too few lines that read as samples; check that it is an ECG export"
            )
        if gaps:
            gaps.finish()
        return finders, first_values

    def _faults(self, resets: int) -> list[str]:
        """Return a sentence for each kind of fault that the rows have."""
        repeats = [at.repeated for at in self._breaks if at.repeated]
        missing = [round(at.missing / self._period) for at in self._breaks]
        holes = [rows for rows in missing if rows]

        faults: list[str] = []
        if repeats:
            faults.append(f"{sum(repeats)} repeated rows in {len(repeats)} place(s) are dropped")
        if holes:
            faults.append(f"{sum(holes)} missing rows in {len(holes)} place(s) are gaps")
        if resets:
            faults.append(f"the clock or counter goes back {resets} time(s); the rows are joined there")
        if self.garbled:
            faults.append(f"{self.garbled} line(s) are garbled; their samples are missing")
        if self._other_rows:
            faults.append(f"{self._other_rows} row(s) that are no ECG are left out")
        return faults

    def _tables(self) -> Iterator[Parsed]:
        """Yield the parsed pieces in order, while other threads parse the next few."""
        with ThreadPoolExecutor(_PARSERS) as pool:
            coming: deque[Future[Parsed]] = deque()
            for text in self._rows_as_text():
                coming.append(pool.submit(self._layout.read, text))
                if len(coming) > _PARSERS:
                    yield coming.popleft().result()
            for future in coming:
                yield future.result()

    def _rows_as_text(self) -> Iterator[str]:
        """Yield the file's pieces without the lines above the table and below it."""
        table = self._layout.table
        texts = self._texts()
        head = next(texts)
        if table.start:  # It counts only lines that are not empty.
            head = re.split(r"\n+", head.lstrip("\n"), maxsplit=table.start)[-1]

        held = ""  # words that are a footer, unless rows follow
        for piece in chain([head], texts):
            text = held + piece
            end = self._end_of_rows(text)
            held = text[end:]
            yield text[:end]

    def _end_of_rows(self, text: str) -> int:
        """Return the index from which `text` has only empty lines and lines of words."""
        end = len(text)
        for _ in range(_LONGEST_FOOTER):
            if not end:
                break
            start = text.rfind("\n", 0, end - 1) + 1
            line = text[start:end].strip("\n")
            if line and not self._layout.table.is_words(line):
                break
            end = start
        return end

    def _values(self) -> Iterator[Floats]:
        """Yield each piece's leads x rows: from the stash, or parsed again if that has closed."""
        stashed = 0
        for values in self._stash:
            stashed += 1
            yield values
        if self._stash.closed:
            for parsed in islice(self._tables(), stashed, None):
                yield parsed.values

    def _counts(self) -> Iterator[Counts]:
        """Yield each piece as rows x leads of whole counts."""
        left = self._rows
        for by_lead in self._values():
            values = by_lead.T[:left]  # A file that is still growing has more by now.
            left -= len(values)
            yield whole_counts(exact_counts(values, self.signal.leads))

    def _pieces(self) -> Iterator[Piece]:
        return self._with_gaps(self._counts())
