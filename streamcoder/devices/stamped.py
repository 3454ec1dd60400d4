"""Find gaps and repeats among live rows that carry stamps or a counter.

There is a class for each thing that the stamps can mean:

    SteadyStamps     when each row was sampled, or its number       a `GapFinder` judges them, as in a file
    ArrivalStamps    when it reached a program that passes it on    a `DelayTracker` judges them
    LslStamps        either, and the sender does not say which      each long step is judged on its own

What the stamps cannot show, such as a whole turn of a counter, is in `loss_multiple`. It is left to the live
source's own `DelayTracker`, which goes by the times of arrival on this machine.
"""

import logging
import math
from abc import ABC, abstractmethod

import numpy as np

from streamcoder.arrays import Counts, Floats
from streamcoder.devices.arrivals import Arrival, DelayTracker
from streamcoder.formats.pace import Pace
from streamcoder.formats.stamps import GapFinder, with_gaps
from streamcoder.source import Dropout, Piece

# The causes of gaps.
MISSING_ROWS = "lines missing from the source"
MISSING_FROM_LSL = "samples missing from the LSL stream"

# In seconds.
MAX_GAP = 3500.0  # by which a stamp may go forward; an hour or more is a clock that was set
_SET_BACK = 3.0  # by which a stamp of arrival may go back, as that of a burst's first sample does

log = logging.getLogger(__name__)


class StampedRows(ABC):
    """Turn the rows of device `address` into pieces as they come. Missing ones are a gap of `cause`."""

    def __init__(self, address: str, rate: float, cause: str) -> None:
        self._address = address
        self._rate = rate
        self._cause = cause
        self.loss_multiple = math.inf  # what may have been lost before the latest pieces, as in `Arrival`
        self.restart()

    @abstractmethod
    def restart(self) -> None:
        """Forget the device's clock."""

    @abstractmethod
    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        """Take in `counts` (rows x leads) and their `stamps`, and return the pieces that are settled now."""

    @abstractmethod
    def settle(self) -> list[Piece]:
        """Return the rows that were waiting for later ones."""

    def _note_jump(self) -> None:
        log.warning("%s: its clock jumps; going by the time of arrival there", self._address)
        self.loss_multiple = 1


class SteadyStamps(StampedRows):
    """Rows with a counter, or with the time at which each was sampled."""

    def __init__(self, address: str, rate: float, cause: str, pace: Pace) -> None:
        self._pace = pace
        super().__init__(address, rate, cause)

    def restart(self) -> None:
        self._finder = GapFinder(self._pace)
        self._held: Counts | None = None  # the rows that the finder has not settled yet

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        pace = self._pace
        resets_before = self._finder.resets
        settled, found = self._finder.take(stamps, counts.astype(float))
        if self._held is not None:
            counts = np.concatenate([self._held, counts])
        self._held = counts[settled:].copy()

        breaks = [at for at in found if at.missing / pace.period < MAX_GAP * self._rate]
        went_back = self._finder.resets > resets_before
        leapt_forward = len(breaks) < len(found)
        if pace.is_counter:
            self.loss_multiple = pace.cycle or 1  # A counter that has not wrapped yet may have any cycle.
        else:
            self.loss_multiple = math.inf
        if went_back and pace.is_counter:
            self.loss_multiple = 1
        elif went_back or leapt_forward:
            self._note_jump()

        repeated = sum(at.repeated for at in breaks)
        if repeated:
            log.warning("%s: %d repeated sample(s) are dropped", self._address, repeated)
        return list(with_gaps(counts[:settled], breaks, pace.period, self._cause))

    def settle(self) -> list[Piece]:
        if self._held is None:
            return []
        return self.add(np.empty(0), self._held[:0])


class ArrivalStamps(StampedRows):
    """Rows with the times, in units of `seconds`, at which they reached the program that passes them on."""

    def __init__(self, address: str, rate: float, cause: str, seconds: float = 1.0) -> None:
        self._seconds = seconds
        super().__init__(address, rate, cause)

    def restart(self) -> None:
        self._tracker = DelayTracker(self._rate, self._cause)
        self._latest = math.nan  # the time of the latest burst, in seconds

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        self.loss_multiple = math.inf
        if not len(stamps):
            return []
        times = stamps * self._seconds
        # A burst ends wherever the next stamp is more than a sample away.
        ends = np.flatnonzero(np.abs(np.diff(times)) > 1.5 / self._rate) + 1
        pieces: list[Piece] = []
        for burst_times, rows in zip(np.split(times, ends), np.split(counts, ends), strict=True):
            pieces += self._add_burst(burst_times, rows)
        return pieces

    def settle(self) -> list[Piece]:
        return self._tracker.settle()

    def _add_burst(self, times: Floats, rows: Counts) -> list[Piece]:
        time = self._latest
        if np.isfinite(times).any():
            time = float(np.nanmax(times))

        pieces: list[Piece] = []
        if time < self._latest - _SET_BACK or time > self._latest + MAX_GAP:
            self._note_jump()
            pieces += self.settle()
            self.restart()
        self._latest = time

        if math.isfinite(time):
            pieces += self._tracker.add(Arrival([rows], time))
        else:
            pieces.append(rows)  # No row has had a stamp yet.
        return pieces


class LslStamps(StampedRows):
    """Rows whose stamps are times of capture for as long as they keep to a grid, and of arrival otherwise.

    A sender that stamps on arrival also has even steps within a chunk, since liblsl counts back from its last
    sample. So a long step is a gap only if it is a whole number of periods, and no short step near it makes
    it up. Any other is left to the floor of the delay, as all rows pass through `ArrivalStamps`.
    """

    # In periods off the grid.
    _NEAR = 0.25  # A step within this of one period is ordinary.
    _EXACT = 1e-3  # A long step within this of a whole number needs no further proof.
    # In seconds.
    _AHEAD = 1.5  # after a long step, in which a short one may make it up
    _BEHIND = 30.0  # after an odd step that was no gap, in which the stamps are taken for times of arrival

    _MEMORY = 10_000  # rows over which the period is averaged

    def restart(self) -> None:
        self._arrivals = ArrivalStamps(self._address, self._rate, self._cause)
        self._latest = math.nan  # the stamp of the last row that was passed on
        self._period = 1 / self._rate  # of the grid, in seconds
        self._jitter = 0.0  # the most by which an ordinary step was off the grid, in periods
        self._held: list[tuple[Floats, Counts]] = []
        self._passed = 0  # rows so far
        self._trusted_from = 0.0  # the row from which the stamps count as times of capture again

    def add(self, stamps: Floats, counts: Counts) -> list[Piece]:
        self._held.append((stamps, counts))
        return self._release(final=False)

    def settle(self) -> list[Piece]:
        pieces: list[Piece] = []
        if self._held:
            pieces += self._release(final=True)
        return pieces + self._arrivals.settle()

    def _release(self, final: bool) -> list[Piece]:
        """Pass on the held rows, up to a step that only later rows can explain, unless this is `final`."""
        stamps = np.concatenate([stamps for stamps, _ in self._held])
        counts = np.concatenate([counts for _, counts in self._held])
        seconds = np.diff(stamps, prepend=self._latest)
        self._follow_grid(seconds)
        steps = seconds / self._period  # Step i leads to row i.
        ahead = round(self._AHEAD * self._rate)

        pieces: list[Piece] = []
        first = 0
        end = len(steps)
        for row in np.flatnonzero(np.abs(steps - 1) > self._NEAR).tolist():
            missing = round(steps[row]) - 1
            off_grid = abs(steps[row] - round(steps[row]))
            is_whole = off_grid < min(self._EXACT + 3 * self._jitter, self._NEAR)
            is_trusted = self._passed + row >= self._trusted_from
            is_gap = is_whole and is_trusted and 0 < missing < MAX_GAP * self._rate
            if is_gap and off_grid > self._EXACT:
                if row + ahead > len(steps) and not final:
                    end = row
                    break
                has_later_rows = row + 1 < len(steps)
                is_gap = has_later_rows and steps[row : row + ahead].min() > 1 - self._NEAR

            if is_gap:
                pieces += self._arrivals.add(stamps[first:row], counts[first:row])
                pieces += self._arrivals.settle()
                pieces.append(Dropout(missing, self._cause))
                self._arrivals.restart()  # Otherwise it would find the same gap again.
                first = row
            else:
                self._trusted_from = self._passed + row + self._BEHIND * self._rate
        pieces += self._arrivals.add(stamps[first:end], counts[first:end])

        self._held = []
        if end < len(steps):
            self._held.append((stamps[end:], counts[end:]))
        if end:
            self._latest = stamps[end - 1]
        self._passed += end
        self.loss_multiple = self._arrivals.loss_multiple
        return pieces

    def _follow_grid(self, steps: Floats) -> None:
        """Update the period and the jitter from the ordinary ones among `steps`, which are in seconds."""
        ordinary = steps[np.abs(steps * self._rate - 1) < self._NEAR]
        if not len(ordinary):
            return
        averaged = len(ordinary) + min(self._passed, self._MEMORY)
        self._period += (ordinary.mean() - self._period) * len(ordinary) / averaged
        self._jitter = max(self._jitter, np.abs(ordinary / self._period - 1).max())
