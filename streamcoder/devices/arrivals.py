"""What the times at which samples arrive say: when they were taken, and which never came.

A sample's *delay* is its time of arrival less the time that its number implies. Buffers and networks only add
to it, so its least value, the *floor*, follows the device's clock (Moon, Skelly and Towsley, INFOCOM 1999).
formats/delays.py has a picture.

    a slope of the floor          drift: the device's rate is not quite the stated one
    a rise that falls back        a stall, after which the samples come all at once
    a step that lasts             a loss

Samples that come well above the floor are held back until it is clear which of these it is. `DelayTracker`
decides that, with each arrival:

1. If the arrival is near the floor, nothing was lost. It is passed on, with all that was held before it.
2. If it is late, it is held. As long as the delay shrinks, the device is catching up, and the wait goes on.
   Meanwhile, arrivals that were far later than the newest are passed on.
3. Once the delay has stopped shrinking for some seconds, and jitter is too unlikely an excuse, the wait ends.
   It also ends when the device falls silent. If the floor of the held arrivals rises all along, the device
   is slower than was thought. What then remains of the rise is a loss, and a gap of that length is put in.

What is passed on goes into a `DeviceClock` (devices/device_clock.py), which keeps the floor as a line and
knows how much the arrivals jitter. Nothing here reads a clock, waits or locks: times come with the arrivals,
and the one thread that reads the device makes all the changes. Others only ask `clock` which sample is being
taken now, to place an annotation.

formats/stamps.py looks for the same rise of the floor, but stays a separate finder: that one may look
thousands of rows ahead, has to find the rate itself, and is exact to one row, whereas this one knows the
rate, and has to decide within seconds whether a delay will last.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.clockmap import WILDEST_RATE
from streamcoder.devices.device_clock import BURST_SECONDS, FEWEST_BURSTS, DeviceClock
from streamcoder.formats.delays import floor_of
from streamcoder.source import Dropout, Piece, piece_length

# The causes of gaps: within one connection, and between two.
STALLED = "the source stalled"
LOST = "the source was lost"

# In seconds.
LEAST_LOSS = 0.15  # A smaller rise of the floor is not told from jitter.
LASTING = 3.0  # for which a delay must have stopped shrinking
LONGEST_HOLD = 20.0  # after which a lasting delay is decided on, even if jitter might explain it
_LEAST_SHRINKING = LEAST_LOSS / 3  # by which a delay must fall to count as catching up
_CAUGHT_UP = 1.0  # by which it must have fallen since an arrival, for that to be a backlog beyond doubt

_BURST_SPREAD = 1.5  # times the usual burst, which an ordinary one may reach

# Chances that jitter alone would make so many bursts in a row so late.
_PROOF = 1e-5  # Below this, there is no need to wait for more arrivals.
_DOUBT = 1e-3  # Above this, a small rise is put down to jitter.


class Arrival(NamedTuple):
    """`pieces` that had come by `time`, in seconds on the clock of `clocks.elapsed`.

    The device's own stamps may have ruled out some losses just before these pieces. A loss that they missed
    must be a multiple of `loss_multiple` samples. That is 1 without stamps, so that any loss is possible. It
    is the cycle of a counter that wraps, which cannot show whole turns. It is infinite if they can miss none.

    `resumed` says that the pieces are the first of a new connection. `settle` the old one before that.
    """

    pieces: list[Piece]
    time: float
    loss_multiple: float = 1
    resumed: bool = False

    @property
    def length(self) -> int:
        """The number of samples, with those of gaps."""
        return sum(map(piece_length, self.pieces))

    @property
    def has_gap(self) -> bool:
        return any(isinstance(piece, Dropout) for piece in self.pieces)


class DelayTracker:
    """Pass on the pieces of a device of nominal `rate`, with a gap of `cause` wherever some never came."""

    def __init__(self, rate: float, cause: str = STALLED) -> None:
        self.clock = DeviceClock(rate)  # It knows only the samples that have been passed on.
        self._cause = cause
        self._held: list[Arrival] = []  # oldest first
        self._held_length = 0  # in samples
        # The delay above the floor to which the held arrivals have come down, and when they did so.
        self._least_delay = math.inf
        self._shrank_at = math.inf

    def add(self, arrival: Arrival) -> list[Piece]:
        """Take in an arrival, and return the pieces that are settled now. There are none while it is held."""
        self._held.append(arrival)
        self._held_length += arrival.length
        if not self.clock.burst_count:
            return self._release(1)  # The first arrival sets the floor.

        oldest = self._held[0]
        last_sample = self.clock.length + self._held_length - 1
        delay = arrival.time - self.clock.time_of(last_sample)  # in seconds above the floor

        if delay < -LEAST_LOSS and arrival.has_gap:
            # The device's stamps tell of a longer gap than the time that has passed. They are believed, and
            # the floor is moved down to match.
            return self._release(len(self._held), rise=delay)

        # 1. Near the floor, nothing was lost. Between two connections, though, even a short loss is likely.
        allowed = LEAST_LOSS
        if oldest.resumed:
            allowed = self.clock.period
        if delay < allowed:
            return self._release(len(self._held))

        # 2. Wait for as long as the delay shrinks.
        if arrival is oldest or delay < self._least_delay - _LEAST_SHRINKING:
            self._least_delay = delay
            self._shrank_at = arrival.time
        if arrival.time - self._shrank_at < LASTING:
            return self._release_backlog(arrival.time, delay)

        # 3. The delay lasts.
        has_waited_long = arrival.time - oldest.time > LONGEST_HOLD
        if has_waited_long or self._chance_of_jitter(self._least_delay, self._held) < _PROOF:
            return self._decide()
        return []

    def settle(self) -> list[Piece]:
        """Decide on all that is held and return it, because the device is silent or gone."""
        pieces: list[Piece] = []
        while self._held:
            pieces += self._decide()
        return pieces

    def _release_backlog(self, now: float, delay: float) -> list[Piece]:
        """Pass on the old arrivals that were far later than the newest, which has this `delay`.

        They came out of a buffer, so any loss lies after them. To hold them until the end of a long backlog
        would only keep them from the disk and the monitor.
        """
        pieces: list[Piece] = []
        while self._held:
            oldest = self._held[0]
            own_delay = oldest.time - self.clock.time_of(self.clock.length + oldest.length - 1)
            is_backlog = now - oldest.time > _CAUGHT_UP and own_delay - delay > _CAUGHT_UP
            if oldest.resumed or not is_backlog:  # The loss between two connections is not known yet.
                break
            pieces += self._held.pop(0).pieces
            self._held_length -= oldest.length
            self.clock.pass_over(oldest.length)
        return pieces

    def _decide(self) -> list[Piece]:
        """Decide whether samples were lost before the oldest held arrival, and pass on at least that one.

        There may have been several losses, each a step in the floor of the held arrivals. Only those on the
        first level are passed on here. The others are then looked at anew, against the floor that results.
        That may come back here, but each time with fewer arrivals.
        """
        self._follow_a_slower_clock()
        floor = self._held_floor()
        rise = float(floor[0])
        on_first_level = int(np.searchsorted(floor, floor[0] + LEAST_LOSS))

        if not self._is_loss(rise, self._held[:on_first_level]):
            pieces = self._release(on_first_level)
        elif backlog := self._backlog():
            # A full buffer keeps its oldest samples, so the loss lies after those, and is found there next.
            pieces = self._release(backlog)
        else:
            pieces = self._release(on_first_level, rise)

        others = self._held
        self._held = []
        self._held_length = 0
        for arrival in others:
            pieces += self.add(arrival)
        return pieces

    def _held_floor(self) -> Floats:
        """Return for each held arrival the least delay from there on, in seconds above the clock's floor."""
        ends = self.clock.length + np.cumsum([arrival.length for arrival in self._held])
        times = np.array([arrival.time for arrival in self._held])
        return floor_of(self.clock.delays(ends, times))

    def _follow_a_slower_clock(self) -> None:
        """Lengthen the clock's period if the held floor rises all along, and not in a few steps."""
        # Measure its slope, in seconds a sample, in each eighth of the held samples.
        ends = np.cumsum([arrival.length for arrival in self._held])
        marks = np.unique(np.searchsorted(ends, np.linspace(0, ends[-1], 9)))
        if len(marks) < FEWEST_BURSTS:
            return
        slopes = np.diff(self._held_floor()[marks]) / np.diff(ends[marks])
        # A loss steepens only the part that it is in. A slower clock steepens even the flatter ones.
        slope = float(np.quantile(slopes, 0.25))

        explains_a_delay = slope * ends[-1] > LEAST_LOSS
        is_possible = slope < WILDEST_RATE * self.clock.period
        if explains_a_delay and is_possible:
            self.clock.slow_down(slope)

    def _is_loss(self, rise: float, arrivals: list[Arrival]) -> bool:
        """Whether samples were lost before `arrivals`, none of which is less than `rise` seconds late."""
        if arrivals[0].resumed:
            return True
        if rise < LEAST_LOSS:
            return False
        if not self.clock.in_real_time:  # A recording that is poured in may pause for any reason.
            return False
        # A few arrivals may all be late by chance. It takes many of them, or a rise beyond all jitter.
        could_be_chance = self._chance_of_jitter(rise, arrivals) > _DOUBT
        is_within_jitter = rise < LEAST_LOSS + self.clock.jitter()
        return not (could_be_chance and is_within_jitter)

    def _chance_of_jitter(self, delay: float, arrivals: list[Arrival]) -> float:
        """Return the chance that all `arrivals` would be `delay` seconds late by the jitter seen so far."""
        about_as_late = int((self.clock.burst_delays() > delay - LEAST_LOSS / 2).sum())
        # Adding 1 and 2 keeps the chance above 0 for what has merely not been seen yet.
        chance_of_one = (about_as_late + 1) / (self.clock.burst_count + 2)
        # Arrivals that come together are late for the same reason, so they count once.
        bursts = {arrival.time // BURST_SECONDS for arrival in arrivals}
        return chance_of_one ** len(bursts)

    def _backlog(self) -> int:
        """Return how many of the oldest held arrivals poured out of a buffer at once, or 0 if none did."""
        oldest = self._held[0]
        if oldest.resumed or self.clock.burst_count < FEWEST_BURSTS:
            return 0  # A new connection brings no old samples, and at first no burst is unusual.
        samples = 0
        for count, arrival in enumerate(self._held):
            if arrival.time > oldest.time + BURST_SECONDS:
                # The first burst ends here. It is a backlog if it is clearly longer than bursts are.
                jitter_at_both_ends = 2 * LEAST_LOSS
                longest_usual = _BURST_SPREAD * self.clock.usual_burst() + jitter_at_both_ends
                if samples * self.clock.period > longest_usual:
                    return count
                return 0
            samples += sum(len(piece) for piece in arrival.pieces if not isinstance(piece, Dropout))
        return 0

    def _release(self, count: int, rise: float = 0.0) -> list[Piece]:
        """Pass on the `count` oldest held arrivals, before which the floor has risen by `rise` seconds."""
        arrivals = self._held[:count]
        self._held = self._held[count:]

        pieces: list[Piece] = []
        if rise:
            missing = self._samples_lost(rise, arrivals[0].loss_multiple)
            self.clock.skip(missing, rise)
            if missing and arrivals[0].resumed:
                pieces.append(Dropout(missing, LOST))
            elif missing:
                pieces.append(Dropout(missing, self._cause))

        for arrival in arrivals:
            length = arrival.length
            pieces += arrival.pieces
            self._held_length -= length
            self.clock.add(length, arrival.time)
        self.clock.refit()
        return pieces

    def _samples_lost(self, rise: float, loss_multiple: float) -> int:
        """Return the multiple of `loss_multiple` that is nearest to `rise` seconds, and 0 at least."""
        multiples = round(rise / self.clock.period / loss_multiple)
        if multiples <= 0:
            return 0
        return round(multiples * loss_multiple)
