"""When each sample was taken, for a device whose clock is not quite the wall clock."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TOLERANCE = 0.015  # seconds by which a stamp may lie off the map
WILDEST_RATE = 8.0  # times the stated one, or a fraction as small; beyond it, nothing is sampled as it comes


class Knot(NamedTuple):
    """From `sample` on, which was taken at Unix `time`, each takes `period` seconds."""

    sample: int
    time: float
    period: float

    def time_of(self, sample: int) -> float:
        return self.time + (sample - self.sample) * self.period


class ClockMap:
    """Straight lines through the stamps of a signal of nominal `rate`. Drift is a slope; a step, a jump."""

    def __init__(self, rate: float, knots: Iterable[Knot] = ()) -> None:
        self.knots = list(knots)
        self._rate = rate
        self._latest = -1  # the sample with the last stamp

    def time_of(self, sample: int) -> float:
        """In Unix seconds. There must be a knot."""
        return self.knot_at(sample).time_of(sample)

    def knot_at(self, sample: int) -> Knot:
        return self.knots[max(bisect_right(self.knots, sample, key=lambda knot: knot.sample) - 1, 0)]

    def times_of(self, samples: NDArray[np.int64]) -> NDArray[np.int64]:
        """In whole Unix nanoseconds, which a float is too short for. `samples` rise."""
        first, last = (bisect_right(self.knots, at, key=lambda knot: knot.sample) for at in samples[[0, -1]])
        starts, times, periods = np.array(self.knots[max(first - 1, 0) : max(last, 1)]).T
        own = np.maximum(np.searchsorted(starts, samples, "right") - 1, 0)
        since_knot = np.rint((samples - starts[own]) * periods[own] * 1e9).astype(np.int64)
        return np.rint(times * 1e6).astype(np.int64)[own] * 1000 + since_knot

    def sample_at(self, time: float) -> int:
        """The first sample taken at `time`, or the next if the clock jumped over it."""
        for knot, following in zip(self.knots, [*self.knots[1:], None], strict=True):
            sample = knot.sample + round((time - knot.time) / knot.period)
            if following is None or sample < following.sample:
                break
        return sample if knot is self.knots[0] else max(sample, knot.sample)

    def add(self, sample: int, time: float) -> None:
        """Take a stamp into account, unless there is a later one."""
        last = self.knots[-1] if self.knots else None
        if last is None:
            self.knots.append(Knot(sample, time, 1 / self._rate))
        elif sample <= max(self._latest, last.sample):
            return
        elif (error := abs(time - last.time_of(sample))) > TOLERANCE:
            period = (time - last.time) / (sample - last.sample)
            untested = self._latest <= last.sample and 1 / WILDEST_RATE < period * self._rate < WILDEST_RATE
            if untested or error < 2 * TOLERANCE:
                last = self.knots[-1] = last._replace(period=period)
            self.knots.append(Knot(sample, time, last.period))
        self._latest = sample

    def later_by(self, seconds: float) -> "ClockMap":
        return ClockMap(self._rate, [knot._replace(time=knot.time + seconds) for knot in self.knots])
