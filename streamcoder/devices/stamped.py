"""Gaps and repeats among live rows that carry stamps or a counter."""

import logging
import math
from abc import ABC, abstractmethod

import numpy as np

from streamcoder.arrays import Counts, Floats
from streamcoder.devices.arrivals import Arrival, DelayTracker
from streamcoder.formats.stamps import GapFinder, Pace, with_gaps
from streamcoder.source import Dropout, Piece

MISSING_ROWS = "lines missing from the source"
MISSING_FROM_LSL = "samples missing from the LSL stream"
# In seconds.
MAX_GAP = 3500.0  # by which a stamp may go forward; an hour or more is a clock that was set
_SET_BACK = 3.0  # by which a stamp of arrival may go back, as that of a burst's first sample does

log = logging.getLogger(__name__)


class StampedRows(ABC):
    """Turns the rows of device `address` into pieces as they come. Missing ones are a gap of `cause`."""

    def __init__(self, address: str, rate: float, cause: str) -> None:
        self._address, self._rate, self._cause = address, rate, cause
        self.unseen = math.inf  # before the latest pieces, as in `Arrival`
        self.restart()

    @abstractmethod
    def restart(self) -> None:
        """Forget the device's clock."""

    @abstractmethod
    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        """What these rows settle."""

    @abstractmethod
    def settle(self) -> list[Piece]:
        """The rows that were waiting for later ones."""

    def _note_jump(self) -> None:
        log.warning("%s: its clock jumps; going by the time of arrival there", self._address)
        self.unseen = 1


class SteadyStamps(StampedRows):
    """For a counter, or the time at which each row was sampled."""

    def __init__(self, address: str, rate: float, cause: str, pace: Pace) -> None:
        self._pace = pace
        super().__init__(address, rate, cause)

    def restart(self) -> None:
        self._finder = GapFinder(self._pace)
        self._held: list[Counts] = []

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        pace, resets = self._pace, self._finder.resets
        settled, found = self._finder.take(stamps, counts.astype(float))
        counts, *self._held = np.split(np.concatenate([*self._held, counts]), [settled])
        breaks = [at for at in found if at.missing / pace.period < MAX_GAP * self._rate]
        # A counter that has not wrapped yet may have any cycle.
        self.unseen = (pace.cycle or 1) if pace.counts else math.inf
        if self._finder.resets > resets and pace.counts:
            self.unseen = 1
        elif self._finder.resets > resets or len(breaks) < len(found):
            self._note_jump()
        if repeated := sum(at.repeated for at in breaks):
            log.warning("%s: %d repeated sample(s) are dropped", self._address, repeated)
        return list(with_gaps(counts, breaks, pace.period, self._cause))

    def settle(self) -> list[Piece]:
        return self.add(np.empty(0), self._held[0][:0]) if self._held else []


class ArrivalStamps(StampedRows):
    """For the times, in units of `seconds`, at which rows reached the program that passes them on."""

    def __init__(self, address: str, rate: float, cause: str, seconds: float = 1.0) -> None:
        self._seconds = seconds
        super().__init__(address, rate, cause)

    def restart(self) -> None:
        self._tracker = DelayTracker(self._rate, self._cause)
        self._latest = math.nan

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        pieces: list[Piece] = []
        times, self.unseen = stamps * self._seconds, math.inf
        # A burst ends wherever the next stamp is more than a sample away.
        ends = np.flatnonzero(np.abs(np.diff(times)) > 1.5 / self._rate) + 1
        if not len(times):
            return []
        for burst, rows in zip(np.split(times, ends), np.split(counts, ends), strict=True):
            time = float(np.nanmax(burst)) if np.isfinite(burst).any() else self._latest
            if time < self._latest - _SET_BACK or time > self._latest + MAX_GAP:
                self._note_jump()
                pieces += self.settle()
                self.restart()
            self._latest = time
            pieces += self._tracker.add(Arrival([rows], time)) if math.isfinite(time) else [rows]
        return pieces

    def settle(self) -> list[Piece]:
        return self._tracker.settle()


class LslStamps(StampedRows):
    """Stamps of capture for as long as they keep to a grid, and of arrival once they leave it.

    A sender that stamps on arrival also has even steps within a chunk, since liblsl counts back from its last
    sample. So a long step is a gap only if it is a whole number of periods, and no short step near it makes
    it up. Any other is left to the floor of the delay.
    """

    _NEAR, _EXACT = 0.25, 1e-3  # periods off the grid
    _AHEAD, _BEHIND = 1.5, 30.0  # seconds without a short step

    def restart(self) -> None:
        self._arrivals = ArrivalStamps(self._address, self._rate, self._cause)
        self._latest, self._period = math.nan, 1 / self._rate
        self._jitter = 0.0  # among steps on the grid, in periods
        self._held: list[tuple[Floats, Counts]] = []
        self._passed, self._trusted_from = 0, 0.0  # in rows

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        self._held.append((stamps, counts))
        return self._release(final=False)

    def settle(self) -> list[Piece]:
        return (self._release(final=True) if self._held else []) + self._arrivals.settle()

    def _release(self, final: bool) -> list[Piece]:
        stamps, counts = map(np.concatenate, zip(*self._held, strict=True))
        steps = np.diff(stamps, prepend=self._latest)
        if len(even := steps[np.abs(steps * self._rate - 1) < self._NEAR]):
            self._period += (even.mean() - self._period) * len(even) / (len(even) + min(self._passed, 10_000))
            self._jitter = max(self._jitter, np.abs(even / self._period - 1).max())
        steps, ahead = steps / self._period, round(self._AHEAD * self._rate)
        pieces: list[Piece] = []
        first, end = 0, len(steps)
        for row in np.flatnonzero(np.abs(steps - 1) > self._NEAR).tolist():
            missing, off = round(steps[row]) - 1, abs(steps[row] - round(steps[row]))
            is_whole = off < min(self._EXACT + 3 * self._jitter, self._NEAR)
            is_gap = (
                is_whole and 0 < missing < MAX_GAP * self._rate and self._passed + row >= self._trusted_from
            )
            if is_gap and off > self._EXACT:
                if row + ahead > len(steps) and not final:
                    end = row
                    break
                is_gap = row + 1 < len(steps) and steps[row : row + ahead].min() > 1 - self._NEAR
            if is_gap:
                pieces += self._arrivals.add(stamps[first:row], counts[first:row]) + self._arrivals.settle()
                pieces.append(Dropout(missing, self._cause))
                self._arrivals.restart()
                first = row
            else:
                self._trusted_from = self._passed + row + self._BEHIND * self._rate
        pieces += self._arrivals.add(stamps[first:end], counts[first:end])
        self._held = [(stamps[end:], counts[end:])] if end < len(steps) else []
        self._latest, self._passed = stamps[end - 1] if end else self._latest, self._passed + end
        self.unseen = self._arrivals.unseen
        return pieces
