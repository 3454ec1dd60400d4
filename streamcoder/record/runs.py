"""What counts as a couplet or a run of ectopic beats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.monitor.findings import Label

LONGEST_INTERVAL = 1.5  # seconds between two beats of one run; slower ones are escape beats


class EctopicRun(NamedTuple):
    """So many ectopic `beats` in a row, from sample `first` to sample `last`. One alone is a single."""

    beats: int
    first: int
    last: int

    @property
    def severity(self) -> tuple[int, int]:
        """A key that is greater for more beats, and among as many beats for the faster run."""
        return self.beats, self.first - self.last

    def heart_rate(self, sampling_rate: float) -> float:
        """Return the beats a minute. There must be two beats or more."""
        return 60 * sampling_rate * (self.beats - 1) / (self.last - self.first)


def find_runs(beats: Sequence[tuple[int, Label]], label: str, rate: float) -> list[EctopicRun]:
    """The runs of `label` among `beats`, in order."""
    samples = np.array([sample for sample, _ in beats], np.int64)
    is_ectopic = np.array([own == label for _, own in beats], bool)
    is_close = np.diff(samples) / rate <= LONGEST_INTERVAL
    is_joined = is_ectopic[:-1] & is_ectopic[1:] & is_close  # of each beat but the last, to the next
    follows_one = np.append(False, is_joined)[: len(beats)]
    precedes_one = np.append(is_joined, False)[: len(beats)]
    firsts = np.flatnonzero(is_ectopic & ~follows_one).tolist()
    lasts = np.flatnonzero(is_ectopic & ~precedes_one).tolist()
    return [
        EctopicRun(last - first + 1, beats[first][0], beats[last][0])
        for first, last in zip(firsts, lasts, strict=True)
    ]
