"""A text's columns of words, such as "button" or "stage N2", as annotations.

They are read from the very lines that were taken for rows. So they keep their places in time, whatever is
wrong with the lines between.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from streamcoder.annotation import MAX_TEXT, Annotation
from streamcoder.formats.table.words import PERSONAL
from streamcoder.formats.text.cells import is_no_value, split

RowLines = Callable[[], Iterator[list[str]]]

# A column whose words change more often than this holds no events, but something like an id for each row.
_MOST_A_SECOND = 20
_ALWAYS_FEW = 1000  # changes that are allowed on top of those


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
            seconds = (self._rows + len(rows)) / rate
            most_runs = _ALWAYS_FEW + _MOST_A_SECOND * seconds
            for index in list(self._runs):
                self._add(index, [row[index] if index < len(row) else "" for row in rows])
                if len(self._runs[index]) > most_runs:
                    self._leave_out(index, "whose words change too often for events")
            self._rows += len(rows)
            if not self._runs:
                return
        for index, runs in list(self._runs.items()):
            if len(runs) == 1 and runs[0].end - runs[0].first == self._rows:  # such as a device or a person
                self._leave_out(index, "which has one word throughout")

    def annotations(self, samples_of: Callable[[Sequence[int]], list[int]]) -> list[Annotation]:
        """Return an annotation for each run of a word. `samples_of` gives the samples of rows."""
        runs = sorted(run for own in self._runs.values() for run in own)
        if not runs:
            return []
        firsts = samples_of([run.first for run in runs])
        lasts = samples_of([run.end - 1 for run in runs])
        annotations: list[Annotation] = []
        for run, first, last in zip(runs, firsts, lasts, strict=True):
            length = 0  # A single row marks an instant.
            if last > first:
                length = last + 1 - first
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
