"""What a table holds beside its leads: other channels, and columns of words such as "button" or "stage N2".

Both are read from the very lines that were taken for the leads' rows, and get the same gaps. So they keep
their places in time, whatever is wrong with those columns or with the lines between.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamcoder.annotation import MAX_TEXT, Annotation
from streamcoder.arrays import Counts, Floats
from streamcoder.formats.recording import Recording, spans
from streamcoder.formats.scale import ScaleFinder, exact_counts, whole_counts
from streamcoder.formats.text.cells import is_no_value, split
from streamcoder.formats.text.layout import TextLayout
from streamcoder.formats.text.rows import read_rows
from streamcoder.formats.text.words import PERSONAL
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import Signal
from streamcoder.source import Dropout, Piece, piece_length

RowLines = Callable[[], Iterator[list[str]]]
WithGaps = Callable[[Iterable[Counts]], Iterator[Piece]]

# A column whose words change more often than this holds no events, but something like an id for each row.
_MOST_A_SECOND = 20
_ALWAYS_FEW = 1000


class OtherColumns(Recording):
    """The channels with these `indices` in the layout's choice."""

    def __init__(
        self, layout: TextLayout, indices: list[int], row_lines: RowLines, with_gaps: WithGaps, rate: float
    ) -> None:
        self._table = layout.table
        self._columns = [layout.channel_columns[index] for index in indices]
        self._row_lines = row_lines
        self._with_gaps = with_gaps

        finders = [ScaleFinder() for _ in indices]
        for values in self._values():
            for finder, column in zip(finders, values, strict=True):
                finder.add(column)
        leads = []
        for finder, index in zip(finders, indices, strict=True):
            unit = layout.choice.channels[index].unit
            leads.append(finder.lead(layout.channel_names[index], voltage_unit(unit) or unit))
        self.signal = Signal(rate, tuple(leads))

    def _values(self) -> Iterator[Floats]:
        """Yield each piece's channels x rows."""
        for lines in self._row_lines():
            rows = read_rows(self._table, "\n".join(lines), self._columns, stamped=False)
            values = np.full((len(self._columns), len(lines)), np.nan)
            values[:, slice(None) if rows.is_kept is None else rows.is_kept] = rows.values
            yield values

    def _pieces(self) -> Iterator[Piece]:
        leads = self.signal.leads
        return self._with_gaps(whole_counts(exact_counts(values.T, leads)) for values in self._values())


class _WordRun(NamedTuple):
    """A cell that is the same in the rows from `first` up to `end`."""

    first: int
    end: int
    word: str


class WordColumns:
    """Reads the columns with these `titles`, by their indices. `left_out` names those that hold no events."""

    def __init__(self, titles: dict[int, str], separator: str, row_lines: RowLines, rate: float) -> None:
        self.left_out: list[str] = []
        self._runs: dict[int, list[_WordRun]] = {index: [] for index in titles}
        self._rows = 0
        for index, title in titles.items():
            if PERSONAL.search(title) and "event" not in title.lower():
                self._leave_out(index, "which may name a person")
        if not self._runs:
            return

        for lines in row_lines():
            rows = [split(line, separator) for line in lines]
            for index in list(self._runs):
                self._add(index, [row[index] if index < len(row) else "" for row in rows])
                if len(self._runs[index]) > _ALWAYS_FEW + _MOST_A_SECOND * (self._rows + len(rows)) / rate:
                    self._leave_out(index, "whose words change too often for events")
            self._rows += len(rows)
            if not self._runs:
                return
        for index, runs in list(self._runs.items()):
            if len(runs) == 1 and runs[0].end - runs[0].first == self._rows:  # such as a device or a person
                self._leave_out(index, "which has one word throughout")

    def annotations(self, with_gaps: WithGaps) -> list[Annotation]:
        """One for each run of a word. That of a single row marks an instant."""
        runs = sorted(run for own in self._runs.values() for run in own)
        if not runs:
            return []
        firsts = self._samples_of([run.first for run in runs], with_gaps)
        lasts = self._samples_of([run.end - 1 for run in runs], with_gaps)
        annotations = []
        for run, first, last in zip(runs, firsts, lasts, strict=True):
            length = last + 1 - first if last > first else 0
            annotations.append(Annotation(first, length, text=run.word[:MAX_TEXT]))
        return annotations

    def _add(self, index: int, cells: list[str]) -> None:
        runs = self._runs[index]
        end = self._rows
        for word, alike in groupby(cells):
            first = end
            end += len(list(alike))
            if is_no_value(word):
                continue
            if runs and runs[-1].end == first and runs[-1].word == word:
                first = runs.pop().first
            runs.append(_WordRun(first, end, word))

    def _leave_out(self, index: int, reason: str) -> None:
        del self._runs[index]
        self.left_out.append(f"column {index}, {reason}")

    def _samples_of(self, rows: list[int], with_gaps: WithGaps) -> list[int]:
        """Send the rows' own numbers the way that their samples go, and see where they arrive."""
        numbers = (np.arange(start, end, dtype=np.int32)[:, None] for start, end in spans(self._rows, 1))
        wanted = np.array(rows)
        samples = np.zeros(len(rows), np.int64)
        start = 0
        for piece in with_gaps(numbers):
            if not isinstance(piece, Dropout) and (present := np.flatnonzero(piece[:, 0] >= 0)).size:
                arrived = piece[present, 0]
                is_reached = wanted >= arrived[0]
                places = np.searchsorted(arrived, wanted[is_reached], "right") - 1
                samples[is_reached] = start + present[places]
            start += piece_length(piece)
        return samples.tolist()
