"""Blocks of any size, cut into segments on the coder's grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import MISSING, Block
from streamcoder.signal import Signal

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Segment:
    """Leads x samples from sample `origin`, in the unit of `Block.samples`, with missing samples bridged.

    The stream covers `start` to `end` of it, which is less than all only at the stream's two ends.
    `present` is the share of each lead's samples in that range that exist.
    """

    origin: int
    start: int
    end: int
    samples: Floats
    present: list[float]


class Cutter:
    """Collects pieces of blocks, none of which crosses the grid, until they fill a segment."""

    def __init__(self, signal: Signal, length: int) -> None:
        self._signal = signal
        self._counts = np.full((length, len(signal.leads)), MISSING, np.int32)
        self._start: int | None = None
        self._end = 0

    @property
    def empty(self) -> bool:
        return self._start is None

    def add(self, piece: Block) -> None:
        if self._start is None:
            self._start = piece.start
        offset = piece.start % len(self._counts)
        self._counts[offset : offset + len(piece)] = piece.counts
        self._end = piece.end

    def cut(self) -> Segment:
        """The segment so far."""
        assert self._start is not None
        start, self._start = self._start, None
        origin = start - start % len(self._counts)
        samples = np.ascontiguousarray(Block(self._signal, origin, self._counts).samples.T)
        present = [1.0] * len(samples)
        if self._counts.min() == MISSING:
            present = [bridge(lead) / (self._end - start) for lead in samples]
        self._counts.fill(MISSING)
        return Segment(origin, start, self._end, samples, present)


def bridge(samples: Floats) -> int:
    """Replace NaN by straight lines between the samples that exist, and say how many of those there are."""
    known = np.flatnonzero(~np.isnan(samples))
    samples[:] = np.interp(np.arange(len(samples)), known, samples[known]) if len(known) else 0.0
    return len(known)
