"""RR intervals, in ticks, as features."""

import math
from collections import deque
from itertools import pairwise

from streamcoder.monitor.levels import RunningQuantile
from streamcoder.monitor.preprocessing import TICK_RATE, ticks

LONGEST_WAIT = ticks(1.2)  # for the next beat, whose time tells of this one's kind
LONGEST_INTERVAL = ticks(2.4)  # that still counts towards the dominant interval
RESTING_INTERVAL = ticks(0.8)  # assumed until there are beats


class RrIntervals:
    """The `mean` of recent RR intervals, and the median of those between `dominant` beats."""

    def __init__(self) -> None:
        self.mean = self.dominant = float(RESTING_INTERVAL)
        self.irregularity = 0.1
        self._all: deque[int] = deque(maxlen=10)
        self._dominant = RunningQuantile(9)
        self._errors = RunningQuantile(15)
        self._long = RunningQuantile(150, 0.6)
        self._unpaired = 0
        self._before_jump = 0  # the interval before a sudden quickening, for as long as that lasts

    def add(self, interval: int, dominant: bool, repeated: bool) -> None:
        """Add the interval before a beat. `repeated` says that it is of the same cluster as the last."""
        if interval > LONGEST_INTERVAL:
            return
        if interval > 0.9 * self._before_jump:
            self._before_jump = 0
        if not self._before_jump and self._all and interval < 0.8 * min(self._all[-1], self.dominant):
            self._before_jump = round(self.dominant)
        self._all.append(interval)
        self._long.add(interval)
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

    def rr_ratio(self, before: float) -> float:
        """The log of an interval over the dominant one: below 0 for a premature beat."""
        return min(math.log(before / self.dominant), 0.5)

    def candidate_features(self, since: int) -> dict[str, float]:
        """Of a candidate that comes `since` ticks after the last beat."""
        since = min(since, LONGEST_INTERVAL)
        ratio = min(math.log(since / self.dominant), 0.3)
        return {
            "rr_ratio": ratio,
            "rr_deviation": min(abs(ratio), 0.3),
            "rr_over_mean": min(math.log(since / self.mean), 0.3),
            "rr_seconds": min(since / TICK_RATE, 0.5),
            "irregularity": self.irregularity,
        }

    def beat_features(self, before: float, after: float) -> dict[str, float]:
        """Of a beat between these two intervals."""
        earlier = [before] * 3 + [*self._all]
        steps = sorted(abs(math.log(one / other)) for one, other in pairwise([*self._all, before]))
        return {
            "rr_over_last": math.log(before / earlier[-1]),
            "rr_over_second_last": math.log(before / earlier[-2]),
            "rr_over_long": math.log(before / (self._long.value or before)),
            "rr_over_jump": math.log(before / (self._before_jump or before)),
            "least_steps": math.sqrt(steps[len(steps) // 4]) if steps else 0.2,
            "usual_step": math.sqrt(steps[len(steps) // 2]) if steps else 0.2,
            "steadiness": math.log(min(abs(before - earlier[-1]), abs(after - before)) + 1),
            "intervals_known": min(len(self._long), 8) / 8,
            "rr_ratio": self.rr_ratio(before),
            "rr_over_mean": min(math.log(before / self.mean), 0.5),
            "next_rr_ratio": math.log(after / min(self.dominant, LONGEST_WAIT)),
            "next_rr_over_rr": math.log(after / min(before, LONGEST_WAIT)),
            "uncompensated": min(abs(math.log((before + after) / (2 * self.dominant))), 0.5),
            "rr_over_resting": math.log(min(before, LONGEST_WAIT) / RESTING_INTERVAL),
            "irregularity": self.irregularity,
        }
