"""The one sample block type: sources and decoders yield it; encoders, monitors and sinks take it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats
from streamcoder.signal import Lead, Signal

MISSING = -(2**31)  # the count of a sample that does not exist


def missing_runs(by_lead: Counts) -> tuple[tuple[int, int, int], ...]:
    """Each stretch of MISSING in leads x samples, as (lead, offset, length)."""
    if not by_lead.size or by_lead.min() > MISSING:
        return ()
    leads, edges = np.nonzero(np.diff(by_lead == MISSING, prepend=False, append=False))
    return tuple(zip(leads[::2].tolist(), edges[::2].tolist(), np.diff(edges)[::2].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of all leads, the first at sample number `start`.

    `counts` holds the stored integers, samples x leads, with MISSING where a sample does not exist.
    If `gap` is set, the whole block is missing and `gap` is the cause. `time` is the publisher's clock
    at the first sample, in Unix seconds. A decoded segment also has, for each lead, the indices of its
    `atoms` in the stream's dictionary and their `coefficients` in counts, and the `bits` that it took.
    """

    signal: Signal
    start: int
    counts: Counts
    gap: str | None = None
    stream: str = ""
    time: float | None = None
    atoms: tuple[NDArray[np.int32], ...] = ()
    coefficients: tuple[Floats, ...] = ()
    bits: int = 0

    @classmethod
    def missing(cls, signal: Signal, start: int, length: int, cause: str, stream: str = "") -> "Block":
        """A gap of any length, which takes no memory."""
        counts = np.broadcast_to(np.int32(MISSING), (length, len(signal.leads)))
        return cls(signal, start, counts, cause, stream)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if self.gap is None:
            return super().__reduce_ex__(protocol)
        return Block.missing, (self.signal, self.start, len(self), self.gap, self.stream), {"time": self.time}

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def end(self) -> int:
        """The number of the first sample after this block."""
        return self.start + len(self)

    @cached_property
    def samples(self) -> Floats:
        """Samples x leads in mV, with NaN in gaps.

        A lead of unknown scale is in counts, and one that is no voltage is in its own unit.
        """
        if self.gap is not None:
            return np.broadcast_to(np.nan, self.counts.shape)
        leads = self.signal.leads
        baselines = [0.0 if lead.gain is None else lead.baseline for lead in leads]
        gains = [lead.counts_per_mv or lead.gain or 1.0 for lead in leads]
        samples = (self.counts - np.array(baselines, float)) / gains
        samples[self.counts == MISSING] = np.nan
        return samples

    @property
    def sr(self) -> Floats:
        """Each lead's local sparsity ratio, samples / atoms; NaN where there are no atoms."""
        ratios = [len(self) / len(atoms) if len(atoms) else np.nan for atoms in self.atoms]
        return np.array(ratios or [np.nan] * len(self.signal.leads))

    def between(self, start: int, end: int) -> "Block":
        """The part of this block from sample `start` up to `end`. A proper part has no atoms."""
        start = min(max(start, self.start), self.end)
        end = max(min(end, self.end), start)
        if (start, end) == (self.start, self.end):
            return self
        time = None if self.time is None else self.time + self.signal._seconds(self.start, start)
        counts = self.counts[start - self.start : end - self.start]
        return Block(self.signal, start, counts, self.gap, self.stream, time)

    def pieces(self, length: int) -> Iterator["Block"]:
        """This block in parts of at most `length` samples."""
        for start in range(self.start, self.end, length):
            yield self.between(start, start + length)


def sample_unit(lead: Lead) -> str:
    """The unit in which `Block.samples` gives `lead`."""
    return "counts" if lead.gain is None else "mV" if lead.counts_per_mv else lead.unit
