"""Sets of samples, such as all that are in atrial fibrillation."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcoder.arrays import Floats


class Spans:
    """The union of ranges of samples, each from its start up to its end."""

    def __init__(self, ranges: Iterable[tuple[int, int]]) -> None:
        self.ranges: list[tuple[int, int]] = []
        for start, end in sorted(ranges):
            if self.ranges and start <= self.ranges[-1][1]:
                start, before = self.ranges.pop()
                end = max(end, before)
            self.ranges.append((start, end))
        self._edges = np.array(self.ranges, np.int64).ravel()

    def __or__(self, other: "Spans") -> "Spans":
        return Spans(self.ranges + other.ranges)

    def __and__(self, other: "Spans") -> "Spans":
        return self._where(other, inside=True)

    def __sub__(self, other: "Spans") -> "Spans":
        return self._where(other, inside=False)

    @property
    def length(self) -> int:
        return sum(end - start for start, end in self.ranges)

    def holds(self, samples: ArrayLike) -> NDArray[np.bool_]:
        return np.searchsorted(self._edges, samples, "right") % 2 == 1

    def within(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """How many of its samples lie in each range."""
        edges = self._edges if self.ranges else np.zeros(1)
        steps = np.diff(edges, prepend=edges[0])
        steps[::2] = 0
        before, through = np.interp(np.array([starts, ends], float), edges, steps.cumsum())
        return through - before

    def _where(self, other: "Spans", inside: bool) -> "Spans":
        edges = np.union1d(self._edges, other._edges)
        kept = self.holds(edges[:-1]) & (other.holds(edges[:-1]) == inside)
        return Spans(zip(edges[:-1][kept].tolist(), edges[1:][kept].tolist(), strict=True))
