"""What a cardiologist measures in the records of LUDB, at the boundaries that its experts marked."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block

AMPLITUDES = ("P", "R", "S", "ST", "T")
TOLERANCE, SHARE = 25, 0.05  # an amplitude is kept if it moves by at most this in µV, or this share


class Beat(NamedTuple):
    """Samples of one lead: the bounds of a QRS, and the peaks of its P and T waves if it has those."""

    lead: int
    onset: int
    offset: int
    p: int | None
    t: int | None


class Measurement(NamedTuple):
    """In µV above the level before the QRS."""

    record: Path
    beat: Beat
    name: str
    original: float
    decoded: float

    @property
    def excess(self) -> float:
        """The change as a share of what is tolerated."""
        return abs(self.decoded - self.original) / max(TOLERANCE, SHARE * abs(self.original))


@cache
def _marks(record: Path, name: str) -> Any:
    import wfdb

    return wfdb.rdann(str(record.with_suffix("")), name.lower())


def beats(record: Path, names: list[str]) -> Iterator[Beat]:
    for lead, name in enumerate(names):
        marks = _marks(record, name)
        labels, samples = ["", "", "", *marks.symbol, "", "", ""], [0, 0, 0, *marks.sample.tolist()]
        for i, label in enumerate(labels):
            if label == "N" and labels[i - 1] == "(" and labels[i + 1] == ")":
                p = samples[i - 3] if labels[i - 3] == "p" else None
                t = samples[i + 3] if labels[i + 3] == "t" else None
                yield Beat(lead, samples[i - 1], samples[i + 1], p, t)


def amplitudes(microvolts: Floats, rate: float, beat: Beat) -> dict[str, float]:
    def mean(sample: int, first_ms: int, last_ms: int) -> float:
        first, last = (sample + round(ms * rate / 1000) for ms in (first_ms, last_ms))
        return float(microvolts[max(first, 0) : last + (first_ms == -last_ms)].mean())

    qrs = microvolts[beat.onset : beat.offset + 1]
    found = {"R": qrs.max(), "S": qrs.min(), "ST": mean(beat.offset, 50, 70)}
    found |= {name: mean(peak, -5, 5) for name, peak in (("P", beat.p), ("T", beat.t)) if peak is not None}
    return {name: value - mean(beat.onset, -20, 0) for name, value in found.items()}


def measure(record: Path, original: Block, decoded: Block) -> Iterator[Measurement]:
    both = 1000 * np.stack([original.samples, decoded.samples])
    for beat in beats(record, original.signal.names):
        before, after = (amplitudes(samples[:, beat.lead], original.signal.rate, beat) for samples in both)
        yield from (Measurement(record, beat, name, before[name], after[name]) for name in before)
