"""What the times at which samples arrive say: when they were taken, and which never came.

A sample's delay is its time of arrival less the time that its number implies. Buffers and networks only add
to it, so its floor follows the device's clock (Moon, Skelly and Towsley, INFOCOM 1999).

    a slope of the floor          drift
    a rise that is made up        a burst
    a step that lasts             a loss

Samples that come well above the floor are held back until it is clear which of these it is.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.clockmap import WILDEST_RATE
from streamcoder.source import Dropout, Piece, piece_length

STALLED, LOST = "the source stalled", "the source was lost"

# In seconds.
LEAST_LOSS = 0.15
LASTING = 3.0  # for which a delay must have stopped shrinking
LONGEST_HOLD = 20.0
_BURST = 0.05  # arrivals within this time count as one
_OPENING = 1.0  # in which a backlog from before comes in
_RECENT = 8.0  # of signal, in which the floor is looked for
_HISTORY = 60.0  # of signal, to which its slope is fitted

_FEWEST = 4  # bursts, for a slope
# Chances that jitter alone would make so many bursts in a row so late.
_PROOF, _DOUBT = 1e-5, 1e-3


class Arrival(NamedTuple):
    """`pieces` that had come by `time`, on the clock of `elapsed`.

    Their stamps leave open only a loss of some multiple of `unseen` samples before them: 1 without stamps, a
    counter's cycle, or infinity. `resumed` says that they are the first of a new connection.
    """

    pieces: list[Piece]
    time: float
    unseen: float = 1
    resumed: bool = False

    @property
    def length(self) -> int:
        return sum(map(piece_length, self.pieces))


class DelayTracker:
    """Passes on the pieces of a device of nominal `rate`, with a gap wherever some never came."""

    def __init__(self, rate: float, cause: str = STALLED) -> None:
        self._rate, self._cause = rate, cause
        self._period = 1 / rate
        self._slope: float | None = None  # of the floor, in seconds a sample
        self._end = 0  # the sample after those passed on
        self._bursts: deque[tuple[int, float]] = deque()  # where each ended, and when; its least late point
        self._burst_began = self._fitted_at = -math.inf
        self._opened_at = math.inf
        self._origin = math.inf  # the floor at sample 0
        self._held: list[Arrival] = []
        self._held_length = 0
        self._least_held = self._shrank_at = math.inf

    @property
    def in_real_time(self) -> bool:
        """False for a recording that is poured in, whose pauses mean nothing."""
        if self._slope is not None:
            return self._slope * self._rate > 1 / WILDEST_RATE
        if not self._bursts:
            return False
        (first_end, began), (_, latest) = self._bursts[0], self._bursts[-1]
        backlog = first_end if latest > began else 0  # a lone burst may be all of a recording
        return (self._end - backlog) / self._rate < latest - began + LASTING

    @property
    def measured_rate(self) -> float:
        return 1 / (self._slope if self._slope and not self.in_real_time else self._period)

    def time_of(self, sample: int) -> float:
        """When a recent sample was taken, but for the least delay, which no arrival shows."""
        return self._origin + (sample + 1) * self._period

    def sample_at(self, time: float) -> int:
        return max(round((time - self._origin) / self._period) - 1, 0)

    def add(self, arrival: Arrival) -> list[Piece]:
        """The pieces that are settled now."""
        self._held.append(arrival)
        self._held_length += arrival.length
        first, delay = self._held[0], arrival.time - self.time_of(self._end + self._held_length - 1)
        if not self._bursts:
            return self._release(1)
        if delay < -LEAST_LOSS and any(isinstance(piece, Dropout) for piece in arrival.pieces):
            return self._release(len(self._held), delay)  # stamps tell of more time than has passed
        if delay < (self._period if first.resumed else LEAST_LOSS):
            return self._release(len(self._held))
        if arrival is first or delay < self._least_held - LEAST_LOSS / 3:
            self._least_held, self._shrank_at = delay, arrival.time
        if arrival.time - self._shrank_at < LASTING:
            return []
        waited_long = arrival.time - first.time > LONGEST_HOLD
        return self._resolve() if waited_long or self._chance(self._least_held, self._held) < _PROOF else []

    def settle(self) -> list[Piece]:
        """All that is held, as the device is silent or gone."""
        pieces = []
        while self._held:
            pieces += self._resolve()
        return pieces

    def _resolve(self) -> list[Piece]:
        """Pass on the held arrivals up to the second step in their floor, and look at the others anew."""
        self._follow_a_slower_clock()
        held, floor = self._held, self._held_floor()
        step, count = float(floor[0]), int(np.searchsorted(floor, floor[0] + LEAST_LOSS))
        # Jitter hides the floor behind the first few, so that only a level of some length is its own step.
        is_jitter = self._chance(step, held[:count]) > _DOUBT and step < LEAST_LOSS + self._jitter()
        is_loss = held[0].resumed or (step >= LEAST_LOSS and self.in_real_time and not is_jitter)
        if is_loss and (backlog := self._backlog()):
            return self._release(backlog) + self._again()
        return self._release(count, step if is_loss else 0.0) + self._again()

    def _again(self) -> list[Piece]:
        rest, self._held, self._held_length = self._held, [], 0
        return [piece for arrival in rest for piece in self.add(arrival)]

    def _held_floor(self) -> Floats:
        """For each held arrival, the least delay from there on."""
        ends = self._end + np.cumsum([one.length for one in self._held])
        delays = np.array([one.time for one in self._held]) - self._origin - ends * self._period
        return np.minimum.accumulate(delays[::-1])[::-1]

    def _follow_a_slower_clock(self) -> None:
        """A floor that rises all along is a rate below the one that was believed."""
        ends = np.cumsum([one.length for one in self._held])
        marks = np.unique(np.searchsorted(ends, np.linspace(0, ends[-1], 9)))
        if len(marks) >= _FEWEST:
            slope = float(np.quantile(np.diff(self._held_floor()[marks]) / np.diff(ends[marks]), 0.25))
            if slope * ends[-1] > LEAST_LOSS and slope < WILDEST_RATE * self._period:
                self._period += slope
                self._bursts = deque(list(self._bursts)[-_FEWEST:])
                self._origin = min(time - end * self._period for end, time in self._bursts)

    def _delays(self) -> Floats:
        ends, times = np.array(self._bursts).T
        return times - self._origin - ends * self._period

    def _jitter(self) -> float:
        """How late a burst may be for no reason: as late as others were, or at first, by its length."""
        if len(self._bursts) < 3 * _FEWEST:
            return self._spacing()
        return 6 * max(float(np.median(self._delays())), 0.0)

    def _spacing(self) -> float:
        """The usual signal in a burst, in seconds."""
        ends = [end for end, _ in self._bursts]
        return float(np.median(np.diff(ends))) * self._period if len(ends) > 1 else 0.0

    def _chance(self, delay: float, arrivals: list[Arrival]) -> float:
        """That all `arrivals` would be so late by the jitter seen so far."""
        as_late = int((self._delays() > delay - LEAST_LOSS / 2).sum())
        return ((as_late + 1) / (len(self._bursts) + 2)) ** len({one.time // _BURST for one in arrivals})

    def _backlog(self) -> int:
        """How many arrivals poured in at once. A full buffer keeps the oldest, so the loss is after those."""
        held = self._held
        count = next((i for i, one in enumerate(held) if one.time > held[0].time + _BURST), 0)
        pieces = (piece for one in held[:count] for piece in one.pieces)
        seconds = sum(len(piece) for piece in pieces if not isinstance(piece, Dropout)) * self._period
        is_backlog = len(self._bursts) >= _FEWEST and seconds > 1.5 * self._spacing() + 2 * LEAST_LOSS
        return count if is_backlog and not held[0].resumed else 0

    def _release(self, count: int, step: float = 0.0) -> list[Piece]:
        """Pass on `count` held arrivals, after a loss of `step` seconds."""
        arrivals, self._held = self._held[:count], self._held[count:]
        pieces: list[Piece] = []
        multiples = round(step / self._period / arrivals[0].unseen)
        if missing := round(multiples * arrivals[0].unseen) if multiples > 0 else 0:
            pieces.append(Dropout(missing, LOST if arrivals[0].resumed else self._cause))
        if step:  # the floor moves across the gap, whose length says nothing about the rate
            self._bursts = deque((end + missing, time + step) for end, time in self._bursts)
            self._end += missing
            self._origin += step - missing * self._period
        for arrival in arrivals:
            pieces += arrival.pieces
            self._end += arrival.length
            self._held_length -= arrival.length
            self._note(arrival.time)
        self._fit()
        return pieces

    def _note(self, time: float) -> None:
        self._opened_at = min(self._opened_at, time)
        end, then = self._bursts[0] if self._bursts else (self._end, time)
        if time < self._opened_at + _OPENING and (self._end - end) / self._rate > time - then + _OPENING:
            self._bursts.clear()  # those were a backlog from before the device was opened
            self._burst_began, self._slope, self._period = -math.inf, None, 1 / self._rate
        if not 0 <= time - self._burst_began < _BURST:
            self._burst_began = time
            self._bursts.append((self._end, time))
        elif time - self._bursts[-1][1] < (self._end - self._bursts[-1][0]) * self._period:
            self._bursts[-1] = self._end, time
        self._origin = min(self._origin, time - self._end * self._period)

    def _fit(self) -> None:
        bursts = self._bursts
        if abs(bursts[-1][1] - self._fitted_at) < 1:
            return
        self._fitted_at = bursts[-1][1]
        while len(bursts) > 8 * _FEWEST and (self._end - bursts[0][0]) * self._period > _HISTORY:
            bursts.popleft()
        ends, times = np.array(bursts).T
        if len(bursts) >= _FEWEST and times[-1] - times[0] >= 2:
            self._slope = _floor_slope(ends, times)
            self._period = self._believed(self._slope, ends, times)
        recent = min(int(np.searchsorted(ends, self._end - _RECENT / self._period)), max(len(ends) - 12, 0))
        self._origin = float((times - ends * self._period)[recent:].min())

    def _believed(self, slope: float, ends: Floats, times: Floats) -> float:
        """The nominal period, for as long as jitter could explain the difference from `slope`."""
        delays = times - ends * slope
        doubt = 12 * float(np.median(delays - delays.min())) / len(ends) / np.ptp(ends)
        return slope if self.in_real_time and abs(slope - 1 / self._rate) > doubt else 1 / self._rate


def _floor_slope(ends: Floats, times: Floats) -> float:
    """Of the line below all points that is closest to them: the lower hull's edge at their middle."""
    middle = (len(ends) + 1) // 2
    left, right = 0, middle
    for _ in range(len(ends)):  # each end in turn moves to its tangent, which takes a few rounds
        slopes = (times[middle:] - times[left]) / (ends[middle:] - ends[left])
        right = middle + int(slopes.argmin())
        slopes = (times[right] - times[:middle]) / (ends[right] - ends[:middle])
        if (tangent := int(slopes.argmax())) == left:
            break
        left = tangent
    return float(slopes[left])
