"""The intervals between beats, in ticks, as clues for the networks."""

import math
from collections import deque

from streamcoder.monitor.leads import Usual
from streamcoder.monitor.trace import TICK_RATE

LONGEST_WAIT = 300  # for the next beat, whose time is a clue to this one's kind
LONGEST_INTERVAL = 600  # that still teaches the usual interval
RESTING_INTERVAL = 200  # assumed until there are beats


class Intervals:
    """What the ticks between recent beats lead one to expect."""

    def __init__(self) -> None:
        self.mean = self.dominant = float(RESTING_INTERVAL)
        self.irregularity = 0.1
        self._all: deque[int] = deque(maxlen=10)
        self._dominant = Usual(9)
        self._errors = Usual(15)
        self._unpaired = 0

    def add(self, interval: int, dominant: bool, repeated: bool) -> None:
        """Take the interval before a beat that may be `dominant`, and shaped like the last one."""
        if interval > LONGEST_INTERVAL:
            return
        self._all.append(interval)
        self.mean = sum(self._all) / len(self._all)
        self._unpaired += 1
        if dominant and not repeated and self._unpaired > len(self._all):  # as in bigeminy
            self._dominant.add(self.mean)
        elif dominant and repeated:
            self._unpaired = 0
            self._errors.add(abs(math.log(interval / self.dominant)))
            self._dominant.add(interval)
            self.irregularity = min(self._errors.value, 0.3)
        self.dominant = self._dominant.value or self.mean

    def earliness(self, before: float) -> float:
        return min(math.log(before / self.dominant), 0.5)

    def candidate_clues(self, since: int) -> tuple[float, ...]:
        """Of a candidate that comes `since` ticks after the last beat."""
        since = min(since, LONGEST_INTERVAL)
        lateness = min(math.log(since / self.dominant), 0.3)
        return (
            lateness,
            min(abs(lateness), 0.3),
            min(math.log(since / self.mean), 0.3),
            min(since / TICK_RATE, 0.5),
            self.irregularity,
        )

    def beat_clues(self, before: float, after: float) -> tuple[float, ...]:
        """Of a beat between these two intervals."""
        return (
            self.earliness(before),
            min(math.log(before / self.mean), 0.5),
            math.log(after / min(self.dominant, LONGEST_WAIT)),
            math.log(after / min(before, LONGEST_WAIT)),
            min(abs(math.log((before + after) / (2 * self.dominant))), 0.5),  # 0 if the pause is compensatory
            math.log(min(before, LONGEST_WAIT) / RESTING_INTERVAL),
            self.irregularity,
        )
