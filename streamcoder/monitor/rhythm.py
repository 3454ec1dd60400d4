"""The heart rate, and the events that follow from the times of beats: `pause`, `fast` and `slow`.

1. The rate is the mean over the latest beats that span both 5 s and four intervals.
2. `fast` and `slow` begin when it passes their threshold, and are dated back to the first interval that did.
   They end only when it is back by HYSTERESIS, so that a rate near the threshold raises one event, not many.
3. `pause` does not wait for the next beat. The caller says how far there has been none, and the event begins
   as soon as that is as long as the threshold.
"""

import math
from collections import deque
from itertools import pairwise
from statistics import median

from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Thresholds

RATE_SECONDS = 5.0  # the rate is taken over this long, or over FEWEST_INTERVALS if those last longer
FEWEST_INTERVALS = 4  # so that one premature beat moves the rate little
HYSTERESIS = 0.08  # as a share of a threshold


class Rhythm:
    """Follows the beats of one stream, which has `rate` samples a second. All positions are samples."""

    def __init__(self, rate: float, thresholds: Thresholds, events: EventLog) -> None:
        self.heart_rate: float | None = None  # beats a minute, if that is known
        self.thresholds = thresholds
        self._rate = rate
        self._events = events
        self._beats: deque[int] = deque()  # those over which the heart rate is taken
        self._quiet_since: int | None = None  # from here on, beats have been looked for and none found
        self._last_beat = -1

    def add_beat(self, sample: int) -> None:
        """Take the next beat. One from before the end of the last reset is passed over."""
        if self._quiet_since is not None and sample < self._quiet_since:
            return
        self.wait_until(sample)
        self._events.end("pause", sample)
        self._quiet_since = sample
        self._last_beat = sample

        beats = self._beats
        least_span = RATE_SECONDS * self._rate
        beats.append(sample)
        while len(beats) > FEWEST_INTERVALS + 1 and sample - beats[1] >= least_span:
            beats.popleft()
        intervals = len(beats) - 1
        span = sample - beats[0]
        if intervals >= 2:
            self.heart_rate = 60 * self._rate * intervals / span
            if intervals >= FEWEST_INTERVALS and span >= least_span:
                self._check_fast(self.heart_rate)
                self._check_slow(self.heart_rate)

    def silent_since(self, sample: int) -> bool:
        """Tell whether beats have been looked for from `sample` on, and none found."""
        return self._quiet_since is not None and self._quiet_since <= sample

    def is_overdue(self, sample: int) -> bool:
        """Tell whether a beat at `sample` would end a pause."""
        return self.silent_since(sample - math.ceil(self.thresholds.pause * self._rate))

    def add_quiet(self, start: int) -> None:
        """Note that the waves show no beat from `start` on, even if a reset has left that time unknown."""
        if self._quiet_since is not None:
            self._quiet_since = min(self._quiet_since, max(start, self._last_beat))

    def wait_until(self, sample: int) -> None:
        """Note that no further beat came before `sample`, and raise `pause` if it is time."""
        if self._quiet_since is None:
            self._quiet_since = sample
        seconds = (sample - self._quiet_since) / self._rate
        if seconds >= self.thresholds.pause:
            self.heart_rate = None
            self._events.end("fast", self._quiet_since)
            self._events.begin("pause", self._quiet_since, {"seconds": round(seconds, 1)})

    def reset(self, start: int, end: int) -> None:
        """Note that nothing is known of the beats from `start` to `end`, as after a loss of signal."""
        self.heart_rate = None
        self._quiet_since = end
        self._beats.clear()
        for kind in ("pause", "fast", "slow"):
            self._events.end(kind, start)

    def _check_fast(self, heart_rate: float) -> None:
        limit = self.thresholds.fast
        if heart_rate > limit:
            start = next(one for one, other in pairwise(self._beats) if self._per_minute(other - one) > limit)
            self._events.begin("fast", start, {"rate": round(heart_rate), "limit": limit})
        elif heart_rate < limit * (1 - HYSTERESIS):
            self._events.end("fast", self._beats[-2])

    def _check_slow(self, heart_rate: float) -> None:
        limit = self.thresholds.slow
        if heart_rate > limit * (1 + HYSTERESIS):
            self._events.end("slow", self._beats[-2])
        elif heart_rate < limit:
            # The median keeps one pause from passing for a slow rhythm.
            pairs = list(pairwise(self._beats))
            usual_interval = median(other - one for one, other in pairs)
            if self._per_minute(usual_interval) < limit:
                start = next(one for one, other in pairs if self._per_minute(other - one) < limit)
                self._events.begin("slow", start, {"rate": round(heart_rate), "limit": limit})

    def _per_minute(self, interval: float) -> float:
        """Return the heart rate of beats that are `interval` samples apart."""
        return 60 * self._rate / interval
