"""A decoded recording beside its original."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.codec import Bound
from streamcoder.errors import UsageError
from streamcoder.signal import Signal, lead_listing


class Worst(NamedTuple):
    error: float
    sample: int
    lead: int


class Comparison:
    """Samples are matched by their number, and leads by their name, or by their order if no name matches.

    `peak` and `rms` are the worst so far of any segment and lead in `unit`. `bounds` are each lead's.
    """

    def __init__(
        self,
        decoded: Signal,
        original: Signal,
        read: Callable[[int, int], Iterable[Block]],
        bounds: Sequence[Bound] = (),
    ) -> None:
        if not math.isclose(decoded.rate, original.rate, rel_tol=1e-4):
            raise UsageError(
                f"the original has {original.rate:g} Hz and the recording {decoded.rate:g}; "
                "give --against the file that was encoded, with the same --rate"
            )
        self._columns, self._read, self.bounds = _columns(decoded, original), read, bounds
        units = list(map(sample_unit, decoded.leads))
        for lead, unit, column in zip(decoded.leads, units, self._columns, strict=True):
            if unit != (other := sample_unit(original.leads[column])):
                raise UsageError(
                    f"lead {lead.name!r} is in {unit}, and in {other} in the original; give the --unit "
                    "that it was encoded with"
                )
        self.unit = "mV" if "mV" in units else units[0]
        self._measured = np.array(units) == self.unit
        self.peak = self.rms = Worst(0.0, 0, 0)
        self.compared = self.uncompared = 0  # samples, of any lead
        self._energies = np.zeros(2)  # of the error, and of the signal about each segment's mean

    @property
    def is_unrelated(self) -> bool:
        """Whether the error is over half of the signal, which no useful bound allows."""
        return bool(self._energies[0] > self._energies[1] / 4)

    def original_of(self, block: Block) -> Floats:
        """Samples x leads as in `block`, with NaN where the original has none."""
        samples = np.full(block.counts.shape, np.nan)
        for own in self._read(block.start, block.end):
            samples[own.start - block.start : own.end - block.start] = own.samples[:, self._columns]
        return samples

    def measure(self, segment: Block) -> None:
        if segment.gap is not None or not len(segment):
            return
        error = np.abs(segment.samples - self.original_of(segment))
        compared = np.count_nonzero(~np.isnan(error), axis=0)
        self.compared += int(compared.sum())
        self.uncompared += int(np.count_nonzero(~np.isnan(segment.samples)) - compared.sum())
        own = np.where(np.isnan(error), 0, segment.samples)
        own = np.where(np.isnan(error), 0, own - own.sum(axis=0) / np.maximum(compared, 1)) * self._measured
        error = np.nan_to_num(error) * self._measured
        self._energies += (error**2).sum(), (own**2).sum()
        sample, lead = np.unravel_index(error.argmax(), error.shape)
        self.peak = max(self.peak, Worst(float(error.max()), segment.start + int(sample), int(lead)))
        rms = np.sqrt((error**2).sum(axis=0) / np.maximum(compared, 1))
        self.rms = max(self.rms, Worst(float(rms.max()), segment.start, int(rms.argmax())))


def _columns(decoded: Signal, original: Signal) -> list[int]:
    names, theirs = decoded.names, original.names
    if len(names) == len(theirs) and not set(names) & set(theirs):
        return list(range(len(names)))
    columns = []
    for index, name in enumerate(names):
        namesakes = [column for column, other in enumerate(theirs) if other == name]
        if len(namesakes) <= (earlier := names[:index].count(name)):
            raise UsageError(
                f"the original has no lead {name!r}, only {lead_listing(theirs)}; choose with --lead"
            )
        columns.append(namesakes[earlier])
    return columns
