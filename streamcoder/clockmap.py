"""When each sample was taken, for a device whose clock is not quite the wall clock.

A live source stamps some of its samples with the time. The map follows those stamps by straight lines, each
of which begins at a *knot*, and so needs few knots for many stamps:

- A stamp within TOLERANCE of the last line adds nothing.
- A stamp a little further off shows drift. The last line is tilted to reach it, and a new line with that
  slope begins there. So it is with any stamp that is the first since the last knot, unless the slope would
  be absurd, since that line's slope was only a guess.
- Any other stamp shows that the clock was stepped. A new line begins there, with the old slope.
"""

from bisect import bisect_right
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TOLERANCE = 0.015  # seconds by which a stamp may lie off the map
WILDEST_RATE = 8.0  # times the stated one, or a fraction as small; beyond it, nothing is sampled as it comes

_first_sample = attrgetter("sample")


class Knot(NamedTuple):
    """From `sample` on, which was taken at Unix `time`, each sample takes `period` seconds."""

    sample: int
    time: float
    period: float

    def time_of(self, sample: int) -> float:
        """Return the Unix time of a sample on this knot's line."""
        return self.time + (sample - self.sample) * self.period


class ClockMap:
    """The lines through the stamps of a signal of nominal `rate`. Looking up a time needs a knot."""

    def __init__(self, rate: float, knots: Iterable[Knot] = ()) -> None:
        self.knots = list(knots)  # in the order of their samples
        self._rate = rate
        self._last_stamped = -1  # the sample with the latest stamp

    def time_of(self, sample: int) -> float:
        """Return when a sample was taken, in Unix seconds."""
        return self.knot_at(sample).time_of(sample)

    def knot_at(self, sample: int) -> Knot:
        """Return the knot whose line holds a sample. The first line also reaches backwards."""
        return self.knots[self._index_at(sample)]

    def _index_at(self, sample: int) -> int:
        return max(bisect_right(self.knots, sample, key=_first_sample) - 1, 0)

    def times_of(self, samples: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the times of rising `samples` in whole Unix nanoseconds, which a float is too short for."""
        knots = self.knots[self._index_at(samples[0]) : self._index_at(samples[-1]) + 1]
        starts, times, periods = np.array(knots).T
        knot_of_sample = np.maximum(np.searchsorted(starts, samples, "right") - 1, 0)
        seconds_since_knot = (samples - starts[knot_of_sample]) * periods[knot_of_sample]
        # A Unix time in a float is good to a microsecond only.
        knot_nanoseconds = np.rint(times * 1e6).astype(np.int64) * 1000
        return knot_nanoseconds[knot_of_sample] + np.rint(seconds_since_knot * 1e9).astype(np.int64)

    def sample_at(self, time: float) -> int:
        """Return the first sample taken at Unix `time`, or the next if the clock jumped over that."""
        for knot, following in zip(self.knots, [*self.knots[1:], None], strict=True):
            sample = knot.sample + round((time - knot.time) / knot.period)
            if following is None or sample < following.sample:
                break
        if knot is self.knots[0]:
            return sample
        return max(sample, knot.sample)

    def add(self, sample: int, time: float) -> None:
        """Take a stamp into account, unless a later sample has one already."""
        if not self.knots:
            self.knots.append(Knot(sample, time, 1 / self._rate))
            self._last_stamped = sample
            return
        last = self.knots[-1]
        if sample <= max(self._last_stamped, last.sample):
            return

        error = abs(time - last.time_of(sample))
        if error > TOLERANCE:
            period = (time - last.time) / (sample - last.sample)
            is_drift = error < 2 * TOLERANCE
            slope_was_a_guess = self._last_stamped <= last.sample
            is_plausible = 1 / WILDEST_RATE < period * self._rate < WILDEST_RATE
            if is_drift or (slope_was_a_guess and is_plausible):
                last = last._replace(period=period)
                self.knots[-1] = last
            self.knots.append(Knot(sample, time, last.period))
        self._last_stamped = sample

    def later_by(self, seconds: float) -> "ClockMap":
        """Return a copy in which every time is so many seconds later."""
        return ClockMap(self._rate, [knot._replace(time=knot.time + seconds) for knot in self.knots])
