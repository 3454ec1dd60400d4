"""Find the rate, the gaps and the repeated rows in a time column or a counter, one chunk at a time.

A *stamp* is a row's entry in that column, and a *step* is the way from one stamp to the next, in periods.
A row's *delay* is its stamp less the time that its row number implies. For a counter that reads

    stamp    10   11   12   12   13   17   18    0    1
    step        1    1    0    1    4    1  -18    1

the second 12 is a *repeat* if its values are the same too, three rows are missing before 17, and the counter
was *reset* at 0. It is less plain when stamps are rounded, or tell when a packet of rows arrived (a *burst*):
long steps are then normal. But the delay keeps coming back down to its *floor*, and only missing rows raise
that floor for good. formats/delays.py has a picture.

`GapFinder` starts from a `Pace`, which formats/first_pace.py takes from the first rows. It holds a window of
rows, and does this with it:

1. Drop the repeats (formats/repeats.py).
2. Undo single stamps that are far off.
3. Join the rows where the clock was reset.
4. Note a gap at each long step after which the floor is higher.
5. Fit a slope to the delay between the gaps and resets. It corrects the period.

The result is a list of `Break`s, which `with_gaps` applies to the samples.

devices/arrivals.py looks for the same rise of the floor, but stays a separate finder: this one may look
thousands of rows ahead, has to find the rate itself, and is exact to one row, whereas that one knows the
rate, and has to decide within seconds whether a delay will last.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Counts, Flags, Floats, Ints
from streamcoder.formats.delays import floor_of
from streamcoder.formats.pace import Pace, burst_tolerance
from streamcoder.formats.repeats import MAX_REPEAT, PROOF_OF_REPEAT, digests_of, find_repeats
from streamcoder.source import Dropout, Piece

# In rows.
_WINDOW = 2**16  # that are examined at once
_STEADY_HORIZON = 256  # in which the delay of steady stamps has to come back to its floor
_LEAST_BURSTY_HORIZON = 1024  # the same for stamps of arrival
_CATCH_UP = 32  # that are allowed for jitter, on top of whole bursts, at the end of the rows

# In periods. A step between these two is nearer to one row than to none or two.
_SHORT_STEP = 0.55
_LONG_STEP = 1.5

# Stamps have become too coarse once so many are shared, each within so many stamps of the one before.
_FEWEST_SHARED = 8
_CLOSE_STAMPS = 8

_OTHER_RATE = 0.02  # a share of the rate that is more than any clock drifts
# A rate is rounded by no less and no more than these shares of itself, however sure or unsure the fit is.
_LEAST_ROUNDING = 1e-6
_MOST_ROUNDING = 2e-3


class Break(NamedTuple):
    """At `row`, `repeated` rows are to be dropped, or `missing` time has passed, in the stamps' unit."""

    row: int
    repeated: int = 0
    missing: float = 0.0


class _DelayFit:
    """A least-squares line of the delay (y) over the row number (x), both in rows.

    Gaps and resets cut the rows into *runs*. All runs share one slope, but each has its own level, since the
    length of a gap says nothing about the rate. So x and y are counted from their means within the run, and
    only the sums of their products are kept.
    """

    def __init__(self) -> None:
        self._xx = 0.0
        self._xy = 0.0
        self._yy = 0.0
        self._points = 0

    def add_run(self, times: Floats) -> None:
        """Add consecutive rows without a break. `times` are their stamps, in periods since the first."""
        x = np.arange(len(times)) - (len(times) - 1) / 2
        y = times - x
        y -= y.mean()
        self._xx += np.einsum("i,i", x, x)
        self._xy += np.einsum("i,i", x, y)
        self._yy += np.einsum("i,i", y, y)
        self._points += len(x)

    def add_runs(self, rows: Floats, delays: Floats, runs: Ints) -> None:
        """Add any `rows` with their `delays`. `runs` has the number of the run to which each belongs."""
        sizes = np.maximum(np.bincount(runs), 1)
        x = rows - (np.bincount(runs, rows) / sizes)[runs]
        y = delays - (np.bincount(runs, delays) / sizes)[runs]
        self._xx += (x * x).sum()
        self._xy += (x * y).sum()
        self._yy += (y * y).sum()
        self._points += len(x)

    @property
    def slope(self) -> float:
        """The share by which the true period is longer than the one that the delays were counted with."""
        if not self._xx:
            return 0.0
        return float(self._xy / self._xx)

    @property
    def slope_error(self) -> float:
        """The standard error of the slope."""
        if not self._xx:
            return 0.0
        return math.sqrt(max(self._misfit, 0) / max(self._points - 2, 1) / self._xx)

    def is_bent(self, tolerance: float) -> bool:
        """Whether the delays typically lie more than `tolerance` rows from the line, and beyond any drift."""
        is_far_off = self._misfit > self._points * tolerance**2
        exceeds_drift = self._misfit > self._xx * _OTHER_RATE**2
        return bool(is_far_off and exceeds_drift)

    @property
    def _misfit(self) -> float:
        """The sum of the squared distances from the line."""
        return self._yy - self._xy * self._xy / (self._xx or 1)


class GapFinder:
    """Find gaps and repeated rows in a time column, one chunk at a time.

    For a file, call `add` for each chunk and then `finish`, and read `breaks`, `resets` and `period`.
    For a live source, call `take` instead, which returns the breaks as soon as they are certain.

    The rows that are held are the *window*. Those at its start were examined already, and stay so that a
    repeat's original can be found. Those at its end wait until it is known what follows them.

    `pace` says what the stamps do when nothing is wrong. They are *steady* if each row has the time at which
    it was sampled, and otherwise come in *bursts*. A finder belongs to the thread that reads its source.
    """

    def __init__(self, pace: Pace) -> None:
        self.breaks: list[Break] = []  # Their rows are counted from the first that was ever added.
        self.resets = 0  # how often the stamps went back for good
        self._first_pace = pace
        self._pace = pace  # It differs from the first only where stamps have become too coarse.
        # The rows that must be known on each side of a row, even if steady stamps become coarse later.
        self._margin = max(self._horizon, _LEAST_BURSTY_HORIZON) + 2 * MAX_REPEAT
        self._fit = _DelayFit()

        # The window, with an entry for each row. A digest stands for all the values of its row.
        self._stamps: Floats = np.empty(0)
        self._digests: Floats = np.empty(0)
        self._window_row = 0  # the number of the window's first row
        self._next_row = 0  # the number of the first row that has not been examined
        self._ends_in_repeat = False  # whether the last row that was examined is part of a repeat

    def add(self, stamps: Floats, values: Floats) -> None:
        """Take in more rows. `values` is rows x leads, and `stamps` has NaN for a row without a stamp."""
        self._append(stamps, values)
        if len(self._stamps) > _WINDOW + 2 * self._margin:
            self._examine(len(self._stamps) - self._margin)
            self._keep_last(2 * self._margin)

    def finish(self) -> None:
        """Examine the last rows, after which `breaks` is complete and in order."""
        if len(self._stamps) > 1:
            self._examine(len(self._stamps))
        self.breaks.sort()

    def take(self, stamps: Floats, values: Floats) -> tuple[int, list[Break]]:
        """Take in live rows. Return how many more rows are settled now, and the breaks among those.

        The breaks' rows are counted from the first newly settled row. A row with an odd stamp is not settled
        until the few rows have come that tell a repeat from a reset. A call without rows settles them all.
        Ordinary rows are not examined, so `period` is only roughly right here. A live source needs no more.
        """
        self._keep_last(2 * MAX_REPEAT)
        first_row = self._next_row
        self._append(stamps, values)

        odd = self._odd_rows()
        end = len(self._stamps)
        if len(stamps):
            undecided = odd[odd >= end - PROOF_OF_REPEAT]
            end = int(undecided.min(initial=end))
        if self._ends_in_repeat or (odd < end).any():
            self._examine(end)
        self._next_row = self._window_row + end

        breaks = [at._replace(row=at.row - first_row) for at in sorted(self.breaks)]
        self.breaks = []
        return self._next_row - first_row, breaks

    @property
    def period(self) -> float:
        """The time from row to row, in the stamps' unit."""
        return self._pace.period * (1 + self._fit.slope)

    def rate(self, seconds: float) -> float:
        """Return the roundest rate, in Hz, that agrees with stamps whose unit is `seconds` long."""
        exact = 1 / (self.period * seconds)
        error = self._fit.slope_error * self._pace.packet**0.5
        slack = min(max(4 * error, _LEAST_ROUNDING), _MOST_ROUNDING)
        for decimals in range(9):
            rounded = round(exact, decimals)
            if abs(rounded / exact - 1) <= slack:
                return rounded
        return exact

    def changes_rate(self, tolerance: float) -> bool:
        """Whether no single rate explains the stamps to within `tolerance` rows."""
        return self._fit.is_bent(tolerance + 4 * self._pace.burst)

    # The window. From here on, `start` and `end` are indices into it.

    @property
    def _horizon(self) -> int:
        """The number of rows within which a delay must come back down, if it is not a loss."""
        if self._pace.steady:
            return _STEADY_HORIZON
        return int(min(max(_LEAST_BURSTY_HORIZON, 8 * self._pace.burst), _WINDOW))

    def _append(self, stamps: Floats, values: Floats) -> None:
        self._stamps = np.concatenate([self._stamps, stamps])
        self._digests = np.concatenate([self._digests, digests_of(values)])

    def _keep_last(self, rows: int) -> None:
        self._window_row += max(len(self._stamps) - rows, 0)
        self._stamps = self._stamps[-rows:]
        self._digests = self._digests[-rows:]

    def _odd_rows(self) -> Ints:
        """Return the indices of the unexamined rows whose stamps do not simply follow the one before."""
        last_examined = max(self._next_row - self._window_row - 1, 0)
        steps = np.diff(self._stamps[last_examined:])
        if self._pace.cycle:
            steps = steps % self._pace.cycle
        steps = steps / self._pace.period
        is_ordinary = (steps > 0) & (steps <= 1 + self._pace.tolerance)
        return last_examined + 1 + np.flatnonzero(~is_ordinary)

    # The five stages that the module's docstring lists.

    def _examine(self, end: int) -> None:
        """Note the breaks among the unexamined rows before `end`, and add those rows to the fit.

        The whole window is looked at, but only these rows are reported on, so that none is reported twice.
        """
        start = self._next_row - self._window_row
        self._next_row = self._window_row + end
        if self._pace.steady and end > start and self._has_only_ordinary_steps():
            # This is the usual case, in which there is nothing to note.
            self._fit.add_run((self._stamps[start:end] - self._stamps[start]) / self._pace.period)
            self._ends_in_repeat = False
            return
        self._pace = self._present_pace()
        pace = self._pace

        # 1. Drop the repeats. The arrays below have an entry for each step between the rows that are kept.
        is_kept = self._note_repeats(start, end)
        rows = np.flatnonzero(is_kept)[1:]  # the row to which each step leads
        if not len(rows):
            return
        is_due = (start <= rows) & (rows < end)

        # 2. Undo single stamps that are far off.
        steps = _without_outliers(pace.steps(self._stamps[is_kept]), pace)

        # 3. A step back that jitter cannot explain is a reset. How much time passed there is unknown.
        is_reset = steps < -max(pace.tolerance, pace.burst)
        steps[is_reset] = 1
        self.resets += int((is_reset & is_due).sum())

        # 4. Note the gaps. There is one more delay than there are steps: that of the first row, which is 0.
        delays = np.concatenate([[0], np.cumsum(steps - 1)])
        missing = self._missing_rows(steps, delays)
        is_gap = missing > 0
        for index in np.flatnonzero(is_gap & is_due):
            row = self._window_row + int(rows[index])
            self.breaks.append(Break(row, missing=missing[index] * pace.period))

        # 5. Fit the period, to the row from which each step starts.
        runs = np.concatenate([[0], np.cumsum(is_gap | is_reset)])
        fitted = np.flatnonzero(is_due & self._tells_the_rate(steps))
        self._fit.add_runs(fitted.astype(float), delays[fitted], runs[fitted])

    def _has_only_ordinary_steps(self) -> bool:
        steps = np.diff(self._stamps)
        if not len(steps):
            return False
        period = self._pace.period
        return bool(steps.min() > _SHORT_STEP * period and steps.max() < _LONG_STEP * period)

    def _present_pace(self) -> Pace:
        """Return the pace of the window, which may be unsteady although the first rows were steady.

        Stamps with a fixed number of digits get coarser as they grow: 99.996 is followed by 100.00 and
        100.00. Rows that share a stamp then behave like a burst.
        """
        pace = self._first_pace
        if not pace.steady or pace.is_counter:
            return pace
        is_tie = np.diff(self._stamps) == 0
        values_differ = np.diff(self._digests) != 0
        # Number the different stamps, and find those that are shared by rows that are no copies.
        stamp_numbers = np.cumsum(~is_tie)
        shared = np.unique(stamp_numbers[is_tie & values_differ])
        # A few of them are mere faults. It takes several that each come soon after another.
        if (np.diff(shared) < _CLOSE_STAMPS).sum() < _FEWEST_SHARED:
            return pace
        rows_per_stamp = np.bincount(stamp_numbers)
        burst = float(np.median(rows_per_stamp[shared[-_FEWEST_SHARED:]]))
        return replace(pace, burst=burst, tolerance=burst_tolerance(burst))

    def _note_repeats(self, start: int, end: int) -> Flags:
        """Note the repeated rows from `start` to `end`. Return which rows of the window are no repeats."""
        is_kept = np.ones(len(self._stamps), bool)
        for row, length in find_repeats(self._stamps, self._digests, self._pace):
            is_kept[row : row + length] = False
            due_from = max(row, start)
            due_to = min(row + length, end)
            if due_to > due_from:
                self.breaks.append(Break(self._window_row + due_from, repeated=due_to - due_from))
        self._ends_in_repeat = not is_kept[end - 1]
        return is_kept

    def _missing_rows(self, steps: Floats, delays: Floats) -> Floats:
        """Return how many rows are missing in each of the `steps`, which is 0 for nearly all."""
        pace = self._pace
        ahead = 2 ** (self._horizon.bit_length() - 1)  # the horizon, rounded down to a power of two
        rises = np.diff(floor_of(delays, ahead))

        tolerances = np.full(len(steps), pace.tolerance, float)
        if pace.steady:
            # A steady step tells its own length more exactly than the floor does, if the two agree.
            sizes = np.where(np.abs(steps - 1 - rises) < 1, steps - 1, rises)
        else:
            sizes = rises
            # The last bursts have no later ones in which the delay could come down again.
            last_rows = int(2 * pace.burst + _CATCH_UP)
            tolerances[-last_rows:] += pace.burst + _CATCH_UP
        is_gap = (steps > _LONG_STEP) & (rises > tolerances)
        return np.where(is_gap, sizes, 0.0)

    def _tells_the_rate(self, steps: Floats) -> Flags:
        """Say which `steps` start from a row that is worth fitting.

        In a burst that is only the last row, since the others have waited for it.
        """
        ends_burst = steps > _LONG_STEP
        rows_in_bursts = ends_burst.sum() * self._pace.burst
        if self._pace.burst > 1 and rows_in_bursts >= len(steps) / 2:
            return ends_burst
        return np.ones(len(steps), bool)


def _without_outliers(steps: Floats, pace: Pace) -> Floats:
    """Undo single stamps that are far off, as in 11, 912, 13. This changes `steps`, and returns it."""
    # The steps to and from such a stamp are wild, but together they are two ordinary ones.
    pairs = steps[:-1] + steps[1:]
    if pace.is_counter and pace.cycle:
        # One of the two went back, which for a counter was taken for a new cycle.
        pairs = np.where(pairs == pace.cycle + 2, 2, pairs)
    is_wild = np.abs(steps[:-1]) > 3 + 2 * pace.burst
    comes_back = np.abs(pairs - 2) < 1 + pace.burst
    outliers = np.flatnonzero(is_wild & comes_back)
    steps[outliers] = pairs[outliers] / 2
    steps[outliers + 1] = pairs[outliers] / 2
    return steps


def with_gaps(counts: Counts, breaks: Iterable[Break], period: float, cause: str) -> Iterator[Piece]:
    """Yield `counts` (rows x leads) without the repeated rows, and with a gap of `cause` for missing ones.

    The `breaks` are in order, and their rows are indices into `counts`. Some of the pieces are empty.
    """
    row = 0
    for at in breaks:
        yield counts[row : max(at.row, 0)]
        yield Dropout(round(at.missing / period), cause)
        row = max(row, at.row + at.repeated)
    yield counts[row:]


def all_with_gaps(
    tables: Iterable[Counts], breaks: Iterable[Break], period: float, cause: str
) -> Iterator[Piece]:
    """Do as `with_gaps` for consecutive `tables`. The breaks' rows are counted through all of them."""
    coming = deque(breaks)
    first = 0
    for counts in tables:
        end = first + len(counts)
        here: list[Break] = []
        while coming and coming[0].row < end:
            at = coming.popleft()
            here.append(at._replace(row=at.row - first))
        if here:
            # The last repeat may go on in the next table.
            beyond = here[-1].row + here[-1].repeated - len(counts)
            if beyond > 0:
                coming.appendleft(Break(end, repeated=beyond))
        yield from with_gaps(counts, here, period, cause)
        first = end


def rows_added(breaks: Iterable[Break], period: float) -> int:
    """Return by how much the `breaks` lengthen a recording: the missing rows, less the repeated ones."""
    return sum(round(at.missing / period) - at.repeated for at in breaks)
