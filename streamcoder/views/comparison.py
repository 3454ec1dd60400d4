"""A decoded recording beside its original, for `view --against`.

Samples are matched by their number, and leads by their name, or by their order if no name matches. The
error is measured one segment at a time, since that is what a bound applies to.
"""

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
    """An error and its place. The error comes first, so that `max` picks the worse of two."""

    error: float
    sample: int
    lead: int


class Comparison:
    """Measures the error of decoded segments. `read` gives the original's blocks from a start up to an end.

    `peak` and `rms` are the worst so far of any segment, among the leads that are in `unit`. `bounds` are
    each lead's.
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
        self.bounds = bounds
        self._read = read
        self._columns = _matching_columns(decoded, original)

        units = [sample_unit(lead) for lead in decoded.leads]
        for lead, unit, column in zip(decoded.leads, units, self._columns, strict=True):
            original_unit = sample_unit(original.leads[column])
            if unit != original_unit:
                raise UsageError(
                    f"lead {lead.name!r} is in {unit}, and in {original_unit} in the original; "
                    "give the --unit that it was encoded with"
                )
        # Errors in different units cannot be ranked, so only the leads of one unit are measured.
        self.unit = units[0]
        if "mV" in units:
            self.unit = "mV"
        self._is_measured = np.array(units) == self.unit

        self.peak = Worst(0.0, 0, 0)
        self.rms = Worst(0.0, 0, 0)
        self.compared = 0  # samples of any lead that both have
        self.uncompared = 0  # those that the original lacks
        self._error_energy = 0.0
        self._signal_energy = 0.0  # about each segment's mean

    @property
    def is_unrelated(self) -> bool:
        """Whether the error's amplitude is over half of the signal's, which no useful bound allows."""
        return self._error_energy > self._signal_energy / 4

    def original_of(self, block: Block) -> Floats:
        """Return the original's samples x leads as in `block`, with NaN where it has none."""
        samples = np.full(block.counts.shape, np.nan)
        for part in self._read(block.start, block.end):
            samples[part.start - block.start : part.end - block.start] = part.samples[:, self._columns]
        return samples

    def measure(self, segment: Block) -> None:
        """Take a decoded segment into account."""
        if segment.gap is not None or not len(segment):
            return
        error = np.abs(segment.samples - self.original_of(segment))  # samples x leads
        is_absent = np.isnan(error)
        compared = np.count_nonzero(~is_absent, axis=0)  # for each lead
        self.compared += int(compared.sum())
        self.uncompared += int(np.count_nonzero(~np.isnan(segment.samples)) - compared.sum())

        # From here on, a sample that is absent or not measured is 0, and so adds to no sum.
        divisors = np.maximum(compared, 1)
        means = np.where(is_absent, 0, segment.samples).sum(axis=0) / divisors
        centred = np.where(is_absent, 0, segment.samples - means) * self._is_measured
        error = np.nan_to_num(error) * self._is_measured
        squared_error = error**2
        self._error_energy += float(squared_error.sum())
        self._signal_energy += float((centred**2).sum())

        sample, lead = np.unravel_index(error.argmax(), error.shape)
        self.peak = max(self.peak, Worst(float(error.max()), segment.start + int(sample), int(lead)))
        rms = np.sqrt(squared_error.sum(axis=0) / divisors)
        self.rms = max(self.rms, Worst(float(rms.max()), segment.start, int(rms.argmax())))


def _matching_columns(decoded: Signal, original: Signal) -> list[int]:
    """Return the original's column for each decoded lead. Leads that share a name are matched in order."""
    names = decoded.names
    original_names = original.names
    were_renamed = len(names) == len(original_names) and set(names).isdisjoint(original_names)
    if were_renamed:
        return list(range(len(names)))
    columns: list[int] = []
    for index, name in enumerate(names):
        namesakes = [column for column, other in enumerate(original_names) if other == name]
        earlier = names[:index].count(name)
        if len(namesakes) <= earlier:
            raise UsageError(
                f"the original has no lead {name!r}, only {lead_listing(original_names)}; choose with --lead"
            )
        columns.append(namesakes[earlier])
    return columns
