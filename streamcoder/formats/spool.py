"""Outputs whose header and sample size depend on all of the samples."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import MISSING, Block
from streamcoder.errors import OutputError
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.formats.sink import Sink
from streamcoder.signal import Signal


class SpoolingSink(Sink):
    """Keeps the counts beside the target until `close`, and notes each lead's range."""

    def __init__(self, path: Path, signal: Signal) -> None:
        super().__init__(path, signal)
        self._path = path
        self._files = [AtomicFile(path)]
        self._spool = self._files[0].file
        self._lows = np.full(len(signal.leads), 2**31)
        self._highs = np.full(len(signal.leads), MISSING)

    def _write(self, block: Block) -> None:
        self._lows = np.minimum(
            self._lows, np.where(block.counts == MISSING, self._lows, block.counts).min(0)
        )
        self._highs = np.maximum(self._highs, block.counts.max(0))
        self._spool.write(block.counts.astype("<i4").tobytes())

    def _ranges(self) -> list[tuple[int, int]]:
        """Each lead's least and greatest count."""
        if not self._length:
            raise OutputError(f"there are no samples to write to {self.target}")
        pairs = zip(self._lows.tolist(), self._highs.tolist(), strict=True)
        return [(low, high) if low <= high else (0, 0) for low, high in pairs]

    def _spooled(self, multiple: int = 1) -> Iterator[NDArray[np.int64]]:
        """All counts again, in pieces whose lengths, but for the last, are multiples of `multiple`."""
        width = len(self.signal.leads)
        step = max(1, PIECE_VALUES // width // multiple) * multiple
        self._spool.seek(0)
        for start in range(0, self._length, step):
            data = self._spool.read(4 * width * min(step, self._length - start))
            yield np.frombuffer(data, "<i4").reshape(-1, width).astype(np.int64)

    def _create(self, path: Path) -> AtomicFile:
        self._files.append(AtomicFile(path))
        return self._files[-1]

    def _release(self) -> None:
        for file in self._files:
            file.abort()


def ascii_text(text: str) -> str:
    """`text` as one line of printable ASCII, which is all that WFDB and EDF headers may hold."""
    letters = unicodedata.normalize("NFKD", " ".join(text.split())).replace("μ", "u")
    return "".join(c if " " <= c <= "~" else "_" for c in letters if not unicodedata.combining(c))
