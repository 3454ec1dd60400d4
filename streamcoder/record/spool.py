"""Random access to samples that can only be read from their start, by way of a temporary copy."""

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
from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.errors import writing
from streamcoder.record.samples import StoredSamples
from streamcoder.signal import Signal

PIECE_VALUES = 2**13
IN_MEMORY = 2**24  # bytes


class _Piece(NamedTuple):
    """The samples from `start` up to `end` take `size` bytes at `offset` in the file."""

    start: int
    end: int
    gap: str | None
    annotations: Annotations
    offset: int
    size: int


class SampleSpool(StoredSamples):
    """Keeps the blocks that are added in an unnamed temporary file, at about a byte a sample."""

    def __init__(self, signal: Signal, first: int) -> None:
        super().__init__(signal, first)
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._pieces: list[_Piece] = []
        self._seeking = threading.Lock()  # the file has one position for all threads

    def add(self, block: Block) -> None:
        if block.gap is not None:
            self._store(block, b"")
            return
        for piece in block.pieces(PIECE_VALUES // len(block.signal.leads)):
            self._store(piece, _packed(piece.counts))

    def between(self, start: int, end: int) -> Iterator[Block]:
        first = bisect_right(self._pieces, start, key=attrgetter("end"))
        stop = bisect_right(self._pieces, end - 1, key=attrgetter("start"))
        for piece in self._pieces[first:stop]:
            yield replace(self._load(piece), annotations=piece.annotations).between(start, end)

    def close(self) -> None:
        with self._seeking:
            self._file.close()

    def _store(self, block: Block, packed: bytes) -> None:
        with self._seeking, writing("a temporary file"):
            offset = self._file.seek(0, 2)
            self._file.write(packed)
        self._pieces.append(_Piece(block.start, block.end, block.gap, block.annotations, offset, len(packed)))
        self._end = block.end

    def _load(self, piece: _Piece) -> Block:
        signal = self.signal
        assert signal
        if piece.gap is not None:
            return Block.missing(signal, piece.start, piece.end - piece.start, piece.gap)
        with self._seeking:
            self._file.seek(piece.offset)
            packed = self._file.read(piece.size)
        return Block(signal, piece.start, _unpacked(packed, len(signal.leads)))


def _packed(counts: Counts) -> bytes:
    """Differences are small, so their high bytes compress well once they lie together."""
    steps = np.diff(counts.T.astype("<i4"), prepend=np.int32(0))
    byte_planes = steps.ravel().view(np.uint8).reshape(-1, 4).T
    return zlib.compress(byte_planes.tobytes(), 1)


def _unpacked(packed: bytes, leads: int) -> Counts:
    byte_planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4, -1)
    steps = byte_planes.T.copy().view("<i4").reshape(leads, -1)
    return np.ascontiguousarray(steps.cumsum(axis=1, dtype=np.int32).T)
