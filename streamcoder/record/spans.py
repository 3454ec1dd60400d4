"""Sets of samples, such as all that are in atrial fibrillation.

A set is kept as sorted ranges that neither overlap nor touch. Their edges, in one array, are a start, an
end, a start and so on. So a sample is in the set if an odd number of edges lie at or before it.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from streamcoder.arrays import Flags, Floats
from streamcoder.monitor import Event


class Spans:
    """The union of ranges of samples, each from its start up to its end. It has |, & and -, as sets do."""

    def __init__(self, ranges: Iterable[tuple[int, int]]) -> None:
        self.ranges: list[tuple[int, int]] = []
        for start, end in sorted(ranges):
            joins_previous = bool(self.ranges) and start <= self.ranges[-1][1]
            if joins_previous:
                start, previous_end = self.ranges.pop()
                end = max(end, previous_end)
            self.ranges.append((start, end))
        self._edges = np.array(self.ranges, np.int64).ravel()

    @classmethod
    def of(cls, events: Iterable[Event], now: int) -> "Spans":
        """Return the time that `events` cover. One that is still open lasts to the sample `now`."""
        ranges: list[tuple[int, int]] = []
        for event in events:
            end = event.end
            if end is None:
                end = max(now, event.start)
            ranges.append((event.start, end))
        return cls(ranges)

    def __or__(self, other: "Spans") -> "Spans":
        return Spans(self.ranges + other.ranges)

    def __and__(self, other: "Spans") -> "Spans":
        return self._where(other, inside=True)

    def __sub__(self, other: "Spans") -> "Spans":
        return self._where(other, inside=False)

    @property
    def length(self) -> int:
        """The number of samples in the set."""
        return sum(end - start for start, end in self.ranges)

    def holds(self, samples: ArrayLike) -> Flags:
        """Flag each of the `samples` that is in the set."""
        return np.searchsorted(self._edges, samples, "right") % 2 == 1

    def within(self, starts: ArrayLike, ends: ArrayLike) -> Floats:
        """Count the set's samples in each range, from one of the `starts` up to one of the `ends`."""
        edges = self._edges
        if not self.ranges:
            edges = np.zeros(1, np.int64)
        # The count of samples before a place rises by one a sample within a range, and is level between.
        rises = np.diff(edges, prepend=edges[0])
        rises[::2] = 0
        before_start, before_end = np.interp(np.array([starts, ends], float), edges, rises.cumsum())
        return before_end - before_start

    def _where(self, other: "Spans", inside: bool) -> "Spans":
        """Return the part of this set that is `inside` the other, or else the part outside it."""
        # Between two neighbouring edges of either set, all samples are alike, so the first speaks for them.
        edges = np.union1d(self._edges, other._edges)
        starts = edges[:-1]
        ends = edges[1:]
        kept = self.holds(starts) & (other.holds(starts) == inside)
        return Spans(zip(starts[kept].tolist(), ends[kept].tolist(), strict=True))
