"""A segment on the coder's grid, as the monitor's parts take it."""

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


def segment_of(signal: Signal, pieces: list[Block], length: int) -> Segment:
    """The segment of `length` samples in which the consecutive `pieces` lie."""
    start, end = pieces[0].start, pieces[-1].end
    origin = start - start % length
    counts = np.full((length, len(signal.leads)), MISSING, np.int32)
    for piece in pieces:
        counts[piece.start - origin : piece.end - origin] = piece.counts
    samples = np.ascontiguousarray(Block(signal, origin, counts).samples.T)
    present = [1.0] * len(samples)
    if counts.min() == MISSING:
        present = [bridge(lead) / (end - start) for lead in samples]
    return Segment(origin, start, end, samples, present)


def bridge(samples: Floats) -> int:
    """Replace NaN by straight lines between the samples that exist, and say how many of those there are."""
    known = np.flatnonzero(~np.isnan(samples))
    samples[:] = np.interp(np.arange(len(samples)), known, samples[known]) if len(known) else 0.0
    return len(known)
