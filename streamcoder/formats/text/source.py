"""Text files as sources. The leads' values are stashed as they are first parsed, and read back as samples."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Floats
from streamcoder.formats.recording import Options
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.table.source import TableSource
from streamcoder.formats.text.events import WordColumns
from streamcoder.formats.text.files import COMPRESSED_SUFFIXES, texts_of
from streamcoder.formats.text.layout import Parsed, TextLayout
from streamcoder.formats.text.rows import read_rows
from streamcoder.formats.text.stash import Stash

_PARSERS = 2  # threads
_LONGEST_FOOTER = 100  # lines


class TextSource(TableSource):
    """A table of samples in a text file, which may be compressed."""

    kind = "text table"

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._options = options
        self.name = path.stem
        if path.suffix.lower() in COMPRESSED_SUFFIXES:
            self.name = path.with_suffix("").stem

        texts = self._texts()
        head = list(filter(None, next(texts).split("\n")))
        layout = TextLayout(path.name, head, options, later=texts)
        self._layout = layout
        self._stash = Stash()
        self._other_rows = 0  # that are left out, as they are no ECG
        self._read_table(layout.roles, self.kind, self._stashing())

        words = WordColumns(layout.word_columns, layout.table.separator, self._row_lines, self._row_rate)
        self._annotations = words.annotations(self._samples_of)
        self.left_out = tuple(words.left_out)

    def close(self) -> None:
        super().close()
        self._stash.close()

    def _texts(self) -> Iterator[str]:
        return texts_of(self._path, self._options)

    def _stored_annotations(self) -> list[Annotation]:
        return self._annotations

    def _stashing(self) -> Iterator[tuple[Floats, Floats]]:
        for parsed in self._tables():
            self.garbled += parsed.garbled
            self._other_rows += parsed.other_rows
            self._stash.add(parsed.values)
            yield parsed.stamps, parsed.values

    def _faults(self, gaps: GapFinder | None) -> list[str]:
        faults = super()._faults(gaps)
        if self.garbled:
            faults.append(f"{self.garbled} line(s) are garbled; their samples are missing")
        if self._other_rows:
            faults.append(f"{self._other_rows} row(s) that are no ECG are left out")
        return faults

    def _values(self, columns: Sequence[int]) -> Iterator[Floats]:
        if columns == self._layout.roles.lead_columns:
            left = self._rows  # A file that is still growing has more by now.
            for values in self._lead_values():
                yield values[:, :left]
                left -= min(values.shape[1], left)
            return
        # Other columns are read from the very lines that gave the leads' rows, so that they keep in step.
        for lines in self._row_lines():
            rows = read_rows(self._layout.table, "\n".join(lines), columns, stamped=False)
            if rows.is_kept is None:
                yield rows.values
            else:
                values = np.full((len(columns), len(lines)), np.nan)
                values[:, rows.is_kept] = rows.values
                yield values

    def _row_lines(self) -> Iterator[list[str]]:
        """Yield the lines of the rows, piece by piece."""
        left = self._rows
        for text in self._rows_as_text():
            if lines := self._layout.rows_in(text)[:left]:
                left -= len(lines)
                yield lines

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

    def _lead_values(self) -> Iterator[Floats]:
        """Yield each piece's leads x rows: from the stash, or parsed again if that has closed."""
        stashed = 0
        for values in self._stash:
            stashed += 1
            yield values
        if self._stash.closed:
            for parsed in islice(self._tables(), stashed, None):
                yield parsed.values
