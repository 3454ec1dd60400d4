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

Fill = Literal["linear"] | float | None  # for missing samples: straight lines, a value, or NaN

MISSING = -(2**31)  # the count of a sample that does not exist


def missing_runs(by_lead: Counts) -> tuple[tuple[int, int, int], ...]:
    """Find each stretch of MISSING in leads x samples, and return it as (lead, offset, length)."""
    if not by_lead.size or by_lead.min() > MISSING:
        return ()
    # In each lead, the edges are a stretch's start, its end, the next one's start, and so on.
    leads, edges = np.nonzero(np.diff(by_lead == MISSING, prepend=False, append=False))
    starts = edges[::2]
    lengths = edges[1::2] - starts
    return tuple(zip(leads[::2].tolist(), starts.tolist(), lengths.tolist(), strict=True))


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
        """Make a gap of any length, which takes no memory."""
        counts = np.broadcast_to(np.int32(MISSING), (length, len(signal.leads)))
        return cls(signal, start, counts, cause, stream)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle a gap by its length, since its counts would be written out one by one."""
        if self.gap is None:
            return super().__reduce_ex__(protocol)
        arguments = (self.signal, self.start, len(self), self.gap, self.stream)
        state = {"time": self.time, "annotations": self.annotations}
        return Block.missing, arguments, state

    def __repr__(self) -> str:
        leads = ", ".join(self.signal.names)
        rate = self.signal.rate
        facts = [f"samples {self.start} to {self.end}", f"{len(self) / rate:g} s of {leads} at {rate:g} Hz"]
        if self.gap is not None:
            facts.append(f"a gap, since {self.gap}")
        if self.annotations:
            facts.append(f"{len(self.annotations)} annotation(s)")
        return f"<Block of {self.stream!r}: {'; '.join(facts)}>"

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def end(self) -> int:
        """The number of the first sample after this block."""
        return self.start + len(self)

    @property
    def stay(self) -> str | None:
        """The id of the stay that it is of, if it comes from a daemon, a gateway or a journal."""
        return self.signal.stay

    @cached_property
    def samples(self) -> Floats:
        """Samples x leads in mV, with NaN in gaps unless they were to be filled.

        A lead of unknown scale is in counts, and one that is no voltage is in its own unit.
        """
        if self.gap is not None:
            return np.broadcast_to(np.nan, self.counts.shape)
        baselines, gains = sample_scales(self.signal)
        samples = np.subtract(self.counts, _shared(baselines), dtype=float) / _shared(gains)
        is_missing = self.counts == MISSING
        if not is_missing.any():
            return samples
        if self._fill is None:
            samples[is_missing] = np.nan
        elif self._fill == "linear":
            samples[is_missing] = np.nan
            for lead in samples.T:
                bridge(lead)
        else:
            samples[is_missing] = self._fill
        return samples

    def to_pandas(self) -> "pandas.DataFrame":
        """Return `samples` with a column for each lead, indexed by clock time if known, or by seconds."""
        pd = require("pandas", "pandas")
        signal = self.signal
        if signal.start_time is None:
            index = pd.Index(np.arange(self.start, self.end) / signal.rate, name="seconds")
        else:
            index = pd.DatetimeIndex(signal.clock_times(self.start, self.end), name="time")
            zone = signal.start_time.tzinfo
            if zone:
                index = index.tz_localize("UTC").tz_convert(zone)
        return pd.DataFrame(self.samples, index, signal.labels, copy=True)

    @property
    def sr(self) -> Floats:
        """Each lead's local sparsity ratio, samples / atoms; NaN where there are no atoms."""
        ratios = [np.nan] * len(self.atoms or self.signal.leads)
        for lead, atoms in enumerate(self.atoms):
            if len(atoms):
                ratios[lead] = len(self) / len(atoms)
        return np.array(ratios)

    def between(self, start: int, end: int) -> "Block":
        """Return the part of this block from sample `start` up to `end`. Only the whole keeps its atoms."""
        start = min(max(start, self.start), self.end)
        end = max(min(end, self.end), start)
        if start == self.start and end == self.end:
            return self
        time = self.time
        if time is not None:
            time += self.signal.seconds_between(self.start, start)
        counts = self.counts[start - self.start : end - self.start]
        annotations = self._annotations_between(start, end)
        return Block(
            self.signal, start, counts, self.gap, self.stream, time, annotations=annotations, _fill=self._fill
        )

    def _moved(self, samples: int) -> "Block":
        """Return this block with its own and its annotations' sample numbers higher by so many."""
        annotations = tuple(replace(one, sample=one.sample + samples) for one in self.annotations)
        return replace(self, start=self.start + samples, annotations=annotations)

    def _annotations_between(self, start: int, end: int) -> Annotations:
        """Return the annotations that go with the part from sample `start` up to `end`."""
        if not self.annotations or start == end:
            return ()
        return share(self.annotations, (start, end), (self.start, self.end))

    def pieces(self, length: int) -> Iterator["Block"]:
        """Yield this block in parts of at most `length` samples."""
        for start in range(self.start, self.end, length):
            yield self.between(start, start + length)


def sample_scales(signal: Signal) -> tuple[list[float], list[float]]:
    """Return each lead's baseline and gain, for which `Block.samples` is `(count - baseline) / gain`."""
    baselines: list[float] = []
    gains: list[float] = []
    for lead in signal.leads:
        if lead.gain is None:
            baselines.append(0.0)
            gains.append(1.0)
        else:
            baselines.append(lead.baseline)
            gains.append(lead.counts_per_mv or lead.gain)
    return baselines, gains


def _shared(values: list[float]) -> Floats:
    """Return one number if all leads have the same, since NumPy is slow along a short axis."""
    if len(set(values)) == 1:
        return np.array(values[0], float)
    return np.array(values, float)


def sample_unit(lead: Lead) -> str:
    """Return the unit in which `Block.samples` gives `lead`."""
    if lead.gain is None:
        return "counts"
    if lead.counts_per_mv:
        return "mV"
    return lead.unit
