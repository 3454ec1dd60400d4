"""The heart rate, and the events that follow from the times of beats: `pause`, `fast` and `slow`."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Thresholds

RATE_SECONDS = 5.0  # the rate is taken over this long, or over FEWEST_INTERVALS if those last longer
FEWEST_INTERVALS = 4  # so that one premature beat moves the rate little
HYSTERESIS = 0.08  # of a threshold


class Rhythm:
    def __init__(self, rate: float, thresholds: Thresholds, events: EventLog) -> None:
        self.heart_rate: float | None = None
        self._rate, self.thresholds, self._events = rate, thresholds, events
        self._beats: deque[int] = deque()
        self._quiet_since: int | None = None
        self._last_beat = -1

    def add_beat(self, sample: int) -> None:
        if self._quiet_since is not None and sample < self._quiet_since:
            return
        self.wait_until(sample)
        self._events.end("pause", sample)
        self._quiet_since = self._last_beat = sample
        beats = self._beats
        beats.append(sample)
        while len(beats) > FEWEST_INTERVALS + 1 and sample - beats[1] >= RATE_SECONDS * self._rate:
            beats.popleft()
        if len(beats) > 2:
            self.heart_rate = 60 * self._rate * (len(beats) - 1) / (sample - beats[0])
            if len(beats) > FEWEST_INTERVALS and sample - beats[0] >= RATE_SECONDS * self._rate:
                self._check_limits(self.heart_rate)

    def silent_since(self, sample: int) -> bool:
        """Whether beats have been looked for from `sample` on, and none found."""
        return self._quiet_since is not None and self._quiet_since <= sample

    def is_overdue(self, sample: int) -> bool:
        """Whether a beat at `sample` would end a pause."""
        return self.silent_since(sample - math.ceil(self.thresholds.pause * self._rate))

    def add_quiet(self, start: int) -> None:
        """Be told that the waves show no beat from `start` on, though beats could not be told there."""
        if self._quiet_since is not None:
            self._quiet_since = min(self._quiet_since, max(start, self._last_beat))

    def wait_until(self, sample: int) -> None:
        """Be told that no beat came before `sample`."""
        if self._quiet_since is None:
            self._quiet_since = sample
        seconds = (sample - self._quiet_since) / self._rate
        if seconds >= self.thresholds.pause:
            self.heart_rate = None
            self._events.end("fast", self._quiet_since)
            self._events.begin("pause", self._quiet_since, {"seconds": round(seconds, 1)})

    def reset(self, start: int, end: int) -> None:
        """Be told that nothing is known of the beats from `start` to `end`, as after signal loss."""
        self.heart_rate, self._quiet_since = None, end
        self._beats.clear()
        for kind in ("pause", "fast", "slow"):
            self._events.end(kind, start)

    def _check_limits(self, heart_rate: float) -> None:
        events, beats, fast, slow = self._events, self._beats, self.thresholds.fast, self.thresholds.slow
        if heart_rate > fast:
            quick = next(one for one, other in pairwise(beats) if 60 * self._rate / (other - one) > fast)
            events.begin("fast", quick, {"rate": round(heart_rate), "limit": fast})
        elif heart_rate < fast * (1 - HYSTERESIS):
            events.end("fast", beats[-2])
        if heart_rate > slow * (1 + HYSTERESIS):
            events.end("slow", beats[-2])
        elif heart_rate < slow and 60 * self._rate / median(b - a for a, b in pairwise(beats)) < slow:
            # The median keeps one pause from passing for a slow rhythm.
            long = next(one for one, other in pairwise(beats) if 60 * self._rate / (other - one) < slow)
            events.begin("slow", long, {"rate": round(heart_rate), "limit": slow})
