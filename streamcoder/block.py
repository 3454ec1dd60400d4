"""The one sample block type: sources and decoders yield it; encoders, monitors and sinks take it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from streamcoder.annotation import Annotations, share
from streamcoder.arrays import Counts, Floats, bridge
from streamcoder.errors import require
from streamcoder.signal import Lead, Signal

if TYPE_CHECKING:
    import pandas

Fill = Literal["linear"] | float | None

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
    at the first sample, in Unix seconds. A subscription's block also has the `bits` that it took and, for
    each lead, the indices of its `atoms` in the stream's dictionary and their `coefficients` in counts.
    `annotations` begin in the block; those before or after a whole recording go with its first or last.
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
    annotations: Annotations = ()
    _fill: Fill = None  # what `samples` has in gaps

    @classmethod
    def missing(cls, signal: Signal, start: int, length: int, cause: str, stream: str = "") -> "Block":
        """A gap of any length, which takes no memory."""
        counts = np.broadcast_to(np.int32(MISSING), (length, len(signal.leads)))
        return cls(signal, start, counts, cause, stream)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if self.gap is None:
            return super().__reduce_ex__(protocol)
        state = {"time": self.time, "annotations": self.annotations}
        return Block.missing, (self.signal, self.start, len(self), self.gap, self.stream), state

    def __repr__(self) -> str:
        leads, rate = ", ".join(self.signal.names), self.signal.rate
        facts = [f"samples {self.start} to {self.end}", f"{len(self) / rate:g} s of {leads} at {rate:g} Hz"]
        facts += [f"a gap, since {self.gap}"] * (self.gap is not None)
        facts += [f"{len(self.annotations)} annotation(s)"] * bool(self.annotations)
        return f"<Block of {self.stream!r}: {'; '.join(facts)}>"

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def end(self) -> int:
        """The number of the first sample after this block."""
        return self.start + len(self)

    @cached_property
    def samples(self) -> Floats:
        """Samples x leads in mV, with NaN in gaps unless they were to be filled.

        A lead of unknown scale is in counts, and one that is no voltage is in its own unit.
        """
        if self.gap is not None:
            return np.broadcast_to(np.nan, self.counts.shape)
        baselines, gains = sample_scales(self.signal)
        samples = np.subtract(self.counts, _shared(baselines), dtype=float) / _shared(gains)
        if (absent := self.counts == MISSING).any():
            samples[absent] = np.nan if self._fill in (None, "linear") else self._fill
            if self._fill == "linear":
                for lead in samples.T:
                    bridge(lead)
        return samples

    def to_pandas(self) -> "pandas.DataFrame":
        """`samples` with a column for each lead, indexed by clock time if known, and else by seconds."""
        pd, signal = require("pandas", "pandas"), self.signal
        if signal.start_time is None:
            index = pd.Index(np.arange(self.start, self.end) / signal.rate, name="seconds")
        else:
            index = pd.DatetimeIndex(signal._clock_times(self.start, self.end), name="time")
            if zone := signal.start_time.tzinfo:
                index = index.tz_localize("UTC").tz_convert(zone)
        return pd.DataFrame(self.samples, index, signal.labels, copy=True)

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
        own = self._annotations_between(start, end)
        return Block(
            self.signal, start, counts, self.gap, self.stream, time, annotations=own, _fill=self._fill
        )

    def _moved(self, samples: int) -> "Block":
        """With sample numbers that are so many higher."""
        annotations = tuple(replace(one, sample=one.sample + samples) for one in self.annotations)
        return replace(self, start=self.start + samples, annotations=annotations)

    def _annotations_between(self, start: int, end: int) -> Annotations:
        if not self.annotations or start == end:
            return ()
        return share(self.annotations, (start, end), (self.start, self.end))

    def pieces(self, length: int) -> Iterator["Block"]:
        """This block in parts of at most `length` samples."""
        for start in range(self.start, self.end, length):
            yield self.between(start, start + length)


def sample_scales(signal: Signal) -> tuple[list[float], list[float]]:
    """Each lead's baseline and gain, which take its counts to `Block.samples`."""
    baselines = [0.0 if lead.gain is None else lead.baseline for lead in signal.leads]
    return baselines, [lead.counts_per_mv or lead.gain or 1.0 for lead in signal.leads]


def _shared(values: list[float]) -> Floats:
    """As one number if all leads have the same, since NumPy is slow along a short axis."""
    return np.array(values if len(set(values)) > 1 else values[0], float)


def sample_unit(lead: Lead) -> str:
    """The unit in which `Block.samples` gives `lead`."""
    return "counts" if lead.gain is None else "mV" if lead.counts_per_mv else lead.unit
