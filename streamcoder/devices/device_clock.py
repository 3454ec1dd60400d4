"""A device's clock, as the times at which its samples arrive show it.

Plot each arrival's time over the number of samples that had come by then. No sample arrives before it was
taken, and some arrive with hardly any wait. So all points lie on or above one line, the *floor*:

    time = origin + samples * period

Arrivals that come together are a *burst*, of which only the least late point is kept. The line is kept up in
two ways. Any point below it lowers the origin at once. And once a second, the period is fitted to the last
minute of bursts, and the line is laid against the lowest of the recent ones.

devices/arrivals.py decides which samples were lost, and tells the clock of them with `skip`.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.clockmap import WILDEST_RATE

# In seconds.
BURST_SECONDS = 0.05  # Arrivals within this time count as one.
_OPENING = 1.0  # in which a backlog from before the device was opened comes in
_HEAD_START = 3.0  # by which the signal may be ahead of the time that has passed, and still be live
_BETWEEN_FITS = 1.0
_LEAST_FITTED = 2.0  # that the bursts must span, for a slope
_RECENT = 8.0  # of signal, in which the floor is looked for
_HISTORY = 60.0  # of signal, to which its slope is fitted

# In bursts.
FEWEST_BURSTS = 4  # for a slope
_FEWEST_FOR_JITTER = 12
_FEWEST_RECENT = 12  # in which the floor is looked for, however long they are
_FEWEST_KEPT = 32  # as history, however long they are


class _BurstEnd(NamedTuple):
    """By `time`, in seconds, `end` samples had arrived."""

    end: int
    time: float


class DeviceClock:
    """Tell when each sample of a device of nominal `rate` was taken, on the clock of its arrivals."""

    def __init__(self, rate: float) -> None:
        self.length = 0  # the samples so far, with those that were lost
        self.period = 1 / rate  # of the floor, in seconds a sample
        self._origin = math.inf  # the floor's time at 0 samples
        self._nominal_rate = rate
        self._fitted_period: float | None = None  # It becomes the `period` only if it is convincing.
        self._bursts: deque[_BurstEnd] = deque()  # oldest first
        # The times of the first arrival, of the start of the latest burst, and of the latest fit.
        self._opened_at = math.inf
        self._burst_began = -math.inf
        self._fitted_at = -math.inf

    def time_of(self, sample: int) -> float:
        """Return when a recent sample was taken, but for the link's least delay, which no arrival shows."""
        return self._origin + (sample + 1) * self.period

    def sample_at(self, time: float) -> int:
        """Return the number of the sample that was taken at `time`."""
        return max(round((time - self._origin) / self.period) - 1, 0)

    @property
    def in_real_time(self) -> bool:
        """Whether samples come as they are taken. A recording that is poured in has meaningless pauses."""
        if self._fitted_period is not None:
            return self._fitted_period * self._nominal_rate > 1 / WILDEST_RATE
        if not self._bursts:
            return False
        # Until there is a fit, compare the signal that has come with the time that has passed.
        first = self._bursts[0]
        passed = self._bursts[-1].time - first.time
        samples = self.length
        if passed > 0:
            samples -= first.end  # The first burst may be a backlog. A lone one may be all of a recording.
        return samples / self._nominal_rate < passed + _HEAD_START

    @property
    def measured_rate(self) -> float:
        """The samples that arrive in a second."""
        if self._fitted_period and not self.in_real_time:
            return 1 / self._fitted_period
        return 1 / self.period

    @property
    def burst_count(self) -> int:
        """The number of bursts that are remembered."""
        return len(self._bursts)

    def delays(self, ends: Ints | Floats, times: Floats) -> Floats:
        """Return the seconds above the floor of arrivals at `times`, by which `ends` samples had come."""
        return times - self._origin - ends * self.period

    def burst_delays(self) -> Floats:
        """Return the seconds above the floor of each burst that is remembered."""
        ends, times = np.array(self._bursts).T
        return self.delays(ends, times)

    def usual_burst(self) -> float:
        """Return the seconds of signal that a burst usually holds."""
        if len(self._bursts) < 2:
            return 0.0
        ends = [burst.end for burst in self._bursts]
        return float(np.median(np.diff(ends))) * self.period

    def jitter(self) -> float:
        """Return how many seconds late a burst may be for no reason."""
        if len(self._bursts) < _FEWEST_FOR_JITTER:
            return self.usual_burst()  # There are too few to tell, so allow the length of one.
        return 6 * max(float(np.median(self.burst_delays())), 0.0)

    def add(self, samples: int, time: float) -> None:
        """Note that so many more `samples` had arrived by `time`."""
        self.length += samples
        self._opened_at = min(self._opened_at, time)
        if self._is_opening_backlog(time):
            # Those samples were taken before the device was opened, and say nothing about its clock.
            self._bursts.clear()
            self._burst_began = -math.inf
            self._fitted_period = None
            self.period = 1 / self._nominal_rate

        point = _BurstEnd(self.length, time)
        if 0 <= time - self._burst_began < BURST_SECONDS:
            kept = self._bursts[-1]
            is_less_late = time - kept.time < (point.end - kept.end) * self.period
            if is_less_late:
                self._bursts[-1] = point
        else:
            self._burst_began = time
            self._bursts.append(point)
        self._origin = min(self._origin, time - self.length * self.period)

    def pass_over(self, samples: int) -> None:
        """Count `samples` from a backlog, whose time of arrival says nothing about the floor."""
        self.length += samples

    def skip(self, samples: int, seconds: float) -> None:
        """Note that so many `samples` were lost, where the floor rose by `seconds`.

        The length of a gap says nothing about the rate. So the earlier bursts are moved across it, as if
        they had come just before its end.
        """
        self._bursts = deque(_BurstEnd(end + samples, time + seconds) for end, time in self._bursts)
        self.length += samples
        self._origin += seconds - samples * self.period

    def slow_down(self, extra: float) -> None:
        """Lengthen the period by `extra` seconds, and forget most bursts, which came at the old rate."""
        self.period += extra
        self._bursts = deque(list(self._bursts)[-FEWEST_BURSTS:])
        self._origin = min(time - end * self.period for end, time in self._bursts)

    def refit(self) -> None:
        """Fit the floor to the bursts again, unless that was done a moment ago."""
        now = self._bursts[-1].time
        if abs(now - self._fitted_at) < _BETWEEN_FITS:
            return
        self._fitted_at = now
        self._forget_old_bursts()

        ends, times = np.array(self._bursts).T
        if len(ends) >= FEWEST_BURSTS and times[-1] - times[0] >= _LEAST_FITTED:
            self._fitted_period = _floor_slope(ends, times)
            self.period = self._believed_period(self._fitted_period, ends, times)

        # Only recent bursts set the origin, so that the floor can also creep upward.
        first_recent = int(np.searchsorted(ends, self.length - _RECENT / self.period))
        first_recent = min(first_recent, max(len(ends) - _FEWEST_RECENT, 0))
        origins = times - ends * self.period
        self._origin = float(origins[first_recent:].min())

    def _is_opening_backlog(self, time: float) -> bool:
        """Whether, just after the device was opened, much more signal has come than time has passed."""
        if not self._bursts or time >= self._opened_at + _OPENING:
            return False
        first = self._bursts[0]
        signal_seconds = (self.length - first.end) / self._nominal_rate
        return signal_seconds > time - first.time + _OPENING

    def _forget_old_bursts(self) -> None:
        while len(self._bursts) > _FEWEST_KEPT:
            age = (self.length - self._bursts[0].end) * self.period
            if age <= _HISTORY:
                break
            self._bursts.popleft()

    def _believed_period(self, fitted: float, ends: Floats, times: Floats) -> float:
        """Return the `fitted` period, or the nominal one for as long as jitter explains their difference."""
        nominal = 1 / self._nominal_rate
        delays = times - ends * fitted
        usual_delay = float(np.median(delays - delays.min()))
        # The more bursts there are, the nearer to the true floor their lowest come. And the more samples
        # they span, the less an error in those tilts the line.
        uncertainty = 12 * usual_delay / len(ends) / np.ptp(ends)
        if self.in_real_time and abs(fitted - nominal) > uncertainty:
            return fitted
        return nominal


def _floor_slope(ends: Floats, times: Floats) -> float:
    """Return the slope of the line that lies below all points and is closest to them.

    That line touches one point in the earlier half and one in the later half: it is the edge of their lower
    convex hull that spans the middle. To find it, hold the line at the left point and swing it up until it
    touches a right one, then hold it there and do the same on the left. This settles in a few rounds.
    """
    middle = (len(ends) + 1) // 2
    left = 0
    for _ in range(len(ends)):
        to_later = (times[middle:] - times[left]) / (ends[middle:] - ends[left])
        right = middle + int(to_later.argmin())
        from_earlier = (times[right] - times[:middle]) / (ends[right] - ends[:middle])
        touched = int(from_earlier.argmax())
        if touched == left:
            break
        left = touched
    return float(from_earlier[left])
