"""Random access to a source that can only be read from its start."""

import tempfile
import threading
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamcoder.annotation import Annotations
from streamcoder.block import Block
from streamcoder.errors import writing
from streamcoder.signal import Signal
from streamcoder.source import Closing

PIECE_VALUES = 2**13
IN_MEMORY = 2**24  # bytes


class _Piece(NamedTuple):
    start: int
    end: int
    gap: str | None
    annotations: Annotations
    offset: int
    size: int


class SampleSpool(Closing):
    """Keeps blocks in an unnamed temporary file, at about a byte a sample. One thread adds, and any reads."""

    def __init__(self, signal: Signal, first: int) -> None:
        self.signal, self.end = signal, first
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._pieces: list[_Piece] = []
        self._lock = threading.Lock()

    def add(self, block: Block) -> None:
        for piece in block.pieces(PIECE_VALUES // len(self.signal.leads)) if block.gap is None else [block]:
            packed = b""
            if piece.gap is None:
                # Differences are small, so their high bytes compress well once they lie together.
                steps = np.diff(piece.counts.T.astype("<i4"), prepend=np.int32(0))
                packed = zlib.compress(steps.ravel().view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
            with self._lock, writing("a temporary file"):
                offset = self._file.seek(0, 2)
                self._file.write(packed)
            self._pieces.append(
                _Piece(piece.start, piece.end, piece.gap, piece.annotations, offset, len(packed))
            )
            self.end = piece.end

    def between(self, start: int, end: int) -> Iterator[Block]:
        first = bisect_right(self._pieces, start, key=attrgetter("end"))
        for piece in self._pieces[first : bisect_right(self._pieces, end - 1, key=attrgetter("start"))]:
            block = Block.missing(self.signal, piece.start, piece.end - piece.start, piece.gap or "")
            if piece.gap is None:
                with self._lock:
                    self._file.seek(piece.offset)
                    packed = self._file.read(piece.size)
                steps = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4, -1).T.copy().view("<i4")
                counts = steps.reshape(len(self.signal.leads), -1).cumsum(axis=1, dtype=np.int32)
                block = Block(self.signal, piece.start, np.ascontiguousarray(counts.T))
            yield replace(block, annotations=piece.annotations).between(start, end)

    def close(self) -> None:
        with self._lock:
            self._file.close()
