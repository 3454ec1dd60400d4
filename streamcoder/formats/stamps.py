"""What a column of time stamps or counters says: the period, and which rows are missing or repeated.

A row's delay is its stamp less the time that its row number implies. Rounding and bursty arrival make the
delay vary, but it keeps coming back to its floor. Only missing rows raise the floor for good.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.source import Dropout, Piece

_LONG_STEP = 1.55  # periods; stamps rounded to 1 ms stay below it up to 640 Hz
_MAX_REPEAT = 2048  # rows
_MAX_FLAT_REPEAT = 256  # rows; further back, a flat line under equal stamps is a clock that was reset
_PROOF = 4  # equal rows that prove a repeat
_WINDOW = 2**16  # rows
_OTHER_RATE = 0.02  # more than any clock drifts


@dataclass(frozen=True)
class Pace:
    """How stamps advance: by `period` a row, starting again after `cycle` unless that is 0.

    Unsteady stamps come in bursts of about `burst` rows. A delay above `tolerance` rows is a gap.
    """

    period: float
    cycle: float = 0.0
    burst: float = 0.0
    tolerance: float = 0.6
    counts: bool = False  # a counter only ever goes forward

    @property
    def steady(self) -> bool:
        """Whether each row has the time at which it was sampled."""
        return not self.burst

    def steps(self, stamps: Floats) -> Floats:
        """From each stamp to the next, in rows. A row without a stamp follows the one before."""
        rows = np.arange(len(stamps))
        stamped = np.isfinite(stamps)
        latest = np.maximum.accumulate(np.where(stamped, rows, stamped.argmax()))
        steps = np.nan_to_num(np.diff(stamps[latest]))
        if self.cycle:
            steps[steps < (0 if self.counts else -self.cycle / 2)] += self.cycle
        return steps / self.period + np.diff(rows - latest)


def pace_of(stamps: Floats, cycle: float = 0.0) -> Pace | None:
    """The pace of a text's first `stamps`, or None if they do not advance."""
    rows = np.flatnonzero(np.isfinite(stamps))
    jumps = Pace(1.0, cycle).steps(stamps[rows])
    steps = jumps / np.diff(rows)
    if not (steps > 0).any() or (steps < 0).mean() > 0.3:
        return None
    usual = float(np.median(steps))
    long = np.flatnonzero(steps > max(_LONG_STEP * usual, _between_bursts(steps) / 8))
    if usual > 0 and _is_steady(steps / usual, long):
        return _refined(Pace(float(steps[np.abs(steps / usual - 1) < 0.55].mean()), cycle), stamps)
    ends = long if len(long) > 2 else np.array([0, len(steps)])
    times, places = np.concatenate([[0], np.cumsum(jumps)])[ends], rows[ends]
    lag = max(1, len(ends) // 16)
    period = float(np.median((times[lag:] - times[:-lag]) / (places[lag:] - places[:-lag])))
    if period <= 0:
        return None
    burst = max(1.0, float(np.median(np.diff(places)))) if len(long) > 2 else 1.0
    jitter = float(np.median(np.abs(np.diff(times / period - places))))
    least = _least_loss(burst) if jitter > 0.1 else 2
    pace = Pace(period, cycle, burst, min(max(6 * jitter, least), max(burst / 2, 32)))
    return _refined(pace, stamps) if jitter > 0.1 else pace


def _least_loss(burst: float) -> float:
    """In rows. What is lost from bursts is whole packets."""
    return max(min(burst / 2, 32), 2)


def _between_bursts(steps: Floats) -> float:
    """The size of step in which most time passes, but for the few longest."""
    ordered = np.sort(steps[steps > 0])[:-4]
    totals = np.cumsum(ordered)
    return float(ordered[np.searchsorted(totals, totals[-1] / 2)]) if len(ordered) else 0.0


def _is_steady(steps: Floats, long: NDArray[np.intp]) -> bool:
    if (np.abs(steps) < 0.45).sum() > max(0.02 * len(steps), 2):
        return False
    if len(long) < 5 or len(steps) > _MAX_REPEAT * len(long):
        return True
    spacing = np.diff(long)
    recurs = len(long) > 10 and (np.abs(spacing - np.median(spacing)) <= 1).mean() > 0.8
    return not recurs and float(np.median(steps[long])) * len(long) < len(steps)


def _refined(pace: Pace, stamps: Floats) -> Pace:
    gaps = GapFinder(pace)
    gaps.add(stamps, np.zeros((len(stamps), 1)))
    gaps.finish()
    return replace(pace, period=gaps.period)


class Break(NamedTuple):
    """At `row`, `repeated` rows are to be dropped, or `missing` time has passed, in the stamps' unit."""

    row: int
    repeated: int = 0
    missing: float = 0.0


class GapFinder:
    """Is shown all rows, piece by piece, and then has their `breaks`, `period` and clock `resets`."""

    def __init__(self, pace: Pace) -> None:
        self.breaks: list[Break] = []
        self.resets = 0
        self._pace = self._first_pace = pace
        self._margin = self._horizon + 2 * _MAX_REPEAT
        self._stamps = self._digests = np.empty(0)
        self._first = self._done = 0  # the rows at which the window and its unexamined part start
        self._repeating = False  # the last row examined is part of a repeat
        self._sums = np.zeros(4)  # for the least-squares slope of the delay: xx, xy, yy, points

    @property
    def _horizon(self) -> int:
        return 256 if self._pace.steady else int(min(max(1024, 8 * self._pace.burst), _WINDOW))

    def add(self, stamps: Floats, values: Floats) -> None:
        """Take more rows into account."""
        self._append(stamps, values)
        if len(self._stamps) > _WINDOW + 2 * self._margin:
            self._examine(len(self._stamps) - self._margin)
            self._keep_last(2 * self._margin)

    def take(self, stamps: Floats, values: Floats) -> tuple[int, list[Break]]:
        """For a live source: how many more rows are settled now, and the breaks among them, counted from 0.

        An odd stamp waits for the few rows that tell what it means. No rows at all settle everything.
        """
        self._keep_last(2 * _MAX_REPEAT)
        first = self._done
        self._append(stamps, values)
        start, end, pace = max(first - self._first - 1, 0), len(self._stamps), self._pace
        steps = np.diff(self._stamps[start:])
        steps = (steps % pace.cycle if pace.cycle else steps) / pace.period
        ordinary = (steps <= 1 + pace.tolerance) & (steps > 0)
        odd = start + 1 + np.flatnonzero(~ordinary)
        if len(stamps):
            end = int(odd[odd >= end - _PROOF].min(initial=end))
        if self._repeating or (odd < end).any():
            self._examine(end)
        self._done = self._first + end
        breaks, self.breaks = sorted(self.breaks), []
        return self._done - first, [at._replace(row=at.row - first) for at in breaks]

    def finish(self) -> None:
        """There are no more rows."""
        if len(self._stamps) > 1:
            self._examine(len(self._stamps))
        self.breaks.sort()

    @property
    def period(self) -> float:
        """The time from row to row, in the stamps' unit."""
        xx, xy, _, _ = self._sums
        return self._pace.period * float(1 + (xy / xx if xx else 0))

    def rate(self, seconds: float) -> float:
        """The roundest rate that agrees with stamps whose unit is `seconds`."""
        xx, xy, yy, points = self._sums
        error = math.sqrt(max(yy - xy * xy / xx, 0) / max(points - 2, 1) / xx) if xx else 0.0
        exact, slack = 1 / (self.period * seconds), min(max(4 * error, 1e-6), 2e-3)
        roundings = (round(exact, digits) for digits in range(9))
        return next((rate for rate in roundings if abs(rate / exact - 1) <= slack), exact)

    def changes_rate(self, rows: float) -> bool:
        """Whether no one rate explains the stamps, which are typically more than so many `rows` off."""
        xx, xy, yy, points = self._sums
        misfit, rows = yy - xy * xy / (xx or 1), rows + 4 * self._pace.burst
        return bool(misfit > points * rows**2 and misfit > xx * _OTHER_RATE**2)

    def _append(self, stamps: Floats, values: Floats) -> None:
        weights = np.sqrt(np.arange(2, values.shape[1] + 2))  # so that only equal rows have equal digests
        digests = sum(
            np.where(np.isnan(lead), math.pi, lead) * weight
            for lead, weight in zip(values.T, weights, strict=True)
        )
        self._stamps = np.concatenate([self._stamps, stamps])
        self._digests = np.concatenate([self._digests, digests])

    def _keep_last(self, rows: int) -> None:
        self._first += max(len(self._stamps) - rows, 0)
        self._stamps, self._digests = self._stamps[-rows:], self._digests[-rows:]

    def _examine(self, end: int) -> None:
        """Note the breaks among the window's unexamined rows before `end`."""
        start, self._done = self._done - self._first, self._first + end
        if self._pace.steady and self._is_even(start, end):
            self._repeating = False
            return
        self._pace = self._present_pace()
        kept = np.ones(len(self._stamps), bool)
        for row, length in self._repeats():
            kept[row : row + length] = False
            if (repeated := min(row + length, end) - max(row, start)) > 0:
                self.breaks.append(Break(self._first + max(row, start), repeated))
        self._repeating = not kept[end - 1]
        rows = np.flatnonzero(kept)[1:]  # at which each step arrives
        if not len(rows):
            return
        due = (start <= rows) & (rows < end)
        steps = _without_outliers(self._pace.steps(self._stamps[kept]), self._pace)
        resets = steps < -max(self._pace.tolerance, self._pace.burst)
        steps[resets] = 1
        self.resets += int((resets & due).sum())
        delays = np.concatenate([[0], np.cumsum(steps - 1)])
        missing = self._missing(steps, delays)
        for index in np.flatnonzero((missing > 0) & due):
            row = self._first + int(rows[index])
            self.breaks.append(Break(row, missing=missing[index] * self._pace.period))
        runs = np.concatenate([[0], np.cumsum((missing > 0) | resets)])
        ends = steps > 1.5  # of bursts, whose other rows say nothing about the rate
        is_bursty = self._pace.burst > 1 and ends.sum() * self._pace.burst >= len(steps) / 2
        fitted = np.flatnonzero(due & ends if is_bursty else due)
        self._fit(fitted.astype(float), delays[fitted], runs[fitted])

    def _present_pace(self) -> Pace:
        """Stamps with a fixed number of digits get coarser as they grow, until rows share them."""
        pace = self._first_pace
        if not pace.steady or pace.counts:
            return pace
        ties = np.diff(self._stamps) == 0
        ticks = np.cumsum(~ties)
        shared = np.unique(ticks[ties & (np.diff(self._digests) != 0)])
        if (np.diff(shared) < 8).sum() < 8:
            return pace
        burst = float(np.median(np.bincount(ticks)[shared[-8:]]))
        return replace(pace, burst=burst, tolerance=_least_loss(burst))

    def _is_even(self, start: int, end: int) -> bool:
        """The quick way for the usual window, which has nothing to note and only tells the period."""
        steps, period = np.diff(self._stamps), self._pace.period
        if not (len(steps) and 0.55 * period < steps.min() and steps.max() < 1.5 * period and end > start):
            return False
        x = np.arange(end - start) - (end - start - 1) / 2
        y = (self._stamps[start:end] - self._stamps[start]) / period - x
        y -= y.mean()
        self._sums += [np.einsum("i,i", *pair) for pair in ((x, x), (x, y), (y, y))] + [len(x)]
        return True

    def _missing(self, steps: Floats, delays: Floats) -> Floats:
        """How many rows are missing in each step."""
        from scipy.ndimage import minimum_filter1d

        ahead = 2 ** (self._horizon.bit_length() - 1)  # the floor is the least of so many delays to come
        rises = np.diff(minimum_filter1d(delays, ahead, mode="nearest", origin=-ahead // 2))
        tolerances = np.full(len(steps), self._pace.tolerance, float)
        if not self._pace.steady:  # the last bursts have no later ones to catch up with
            tolerances[-int(2 * self._pace.burst + 32) :] += self._pace.burst + 32
        sizes = np.where(self._pace.steady & (np.abs(steps - 1 - rises) < 1), steps - 1, rises)
        return np.where((steps > 1.5) & (rises > tolerances), sizes, 0.0)

    def _fit(self, places: Floats, delays: Floats, runs: Ints) -> None:
        sizes = np.maximum(np.bincount(runs), 1)
        x, y = (values - (np.bincount(runs, values) / sizes)[runs] for values in (places, delays))
        self._sums += [(x * x).sum(), (x * y).sum(), (y * y).sum(), len(x)]

    def _repeats(self) -> list[tuple[int, int]]:
        """Where rows come again with the same stamps and values, and how many."""
        steps = np.diff(self._stamps)
        if self._pace.cycle:
            wraps = np.abs(steps + self._pace.cycle - self._pace.period) < self._pace.period / 2
            steps[wraps] = self._pace.period
        suspects = steps < 0
        repeats = [] if self._pace.steady else self._doubled_bursts(steps)
        if self._pace.steady:
            rows = np.pad(steps / self._pace.period, 1, constant_values=1)
            # A row that comes again at once, unless a long step beside it shows that its stamp is just off.
            moves = np.flatnonzero(rows)
            after = np.searchsorted(moves, np.flatnonzero(rows == 0))
            around, copies = rows[moves[[after - 1, after]]], moves[after] - moves[after - 1]
            suspects[steps == 0] = ((np.abs(around - 1) < 0.55) | (around > copies + 0.55)).all(axis=0)
            # Of two rows that changed places, the late one goes, and leaves a gap.
            swapped = (np.rint([rows[:-2], rows[1:-1], rows[2:]]).T == (2, -1, 2)).all(axis=1)
            repeats += [(row + 1, 1) for row in np.flatnonzero(swapped).tolist()]
        for row in (np.flatnonzero(suspects) + 1).tolist():
            if not any(at <= row < at + n for at, n in repeats[-1:]) and (length := self._repeated_at(row)):
                repeats.append((row, length))
        return repeats

    def _repeated_at(self, row: int) -> int:
        stamps, digests = self._stamps, self._digests
        reach = int(self._pace.cycle // 2) if self._pace.counts and self._pace.cycle else _MAX_REPEAT
        back = slice(max(0, row - min(reach, _MAX_REPEAT)), row)
        longest = 0
        equal = (stamps[back] == stamps[row]) & (digests[back] == digests[row])
        for origin in back.start + np.flatnonzero(equal):
            span = min(row - int(origin), len(stamps) - row)
            before, again = slice(origin, origin + span), slice(row, row + span)
            same = (stamps[before] == stamps[again]) & (digests[before] == digests[again])
            length = span if same.all() else int(same.argmin())
            # A counter that wraps meets equal values by chance, and on a flat line always.
            whole = length >= _PROOF or length == (row - origin if self._pace.counts else span)
            near = row - origin <= (1 if self._pace.counts else _MAX_FLAT_REPEAT)
            if whole and (near or np.ptp(digests[row : row + length])):
                longest = max(longest, length)
        return longest

    def _doubled_bursts(self, steps: Floats) -> list[tuple[int, int]]:
        """Packets that come twice, where all rows of a packet have one stamp."""
        edges = np.concatenate([[0], np.flatnonzero(steps) + 1, [len(steps) + 1]])
        sizes = np.diff(edges)
        doubled = (sizes >= max(8, 1.5 * self._pace.burst)) & (sizes % 2 == 0)
        halves = zip(edges[:-1][doubled].tolist(), (sizes[doubled] // 2).tolist(), strict=True)
        pairs = ((row, half, self._digests[row : row + 2 * half].reshape(2, half)) for row, half in halves)
        return [(row + half, half) for row, half, (one, two) in pairs if np.ptp(one) and (one == two).all()]


def _without_outliers(steps: Floats, pace: Pace) -> Floats:
    """Undo single stamps that are far off, where the next stamp is right again."""
    pairs = steps[:-1] + steps[1:]
    if pace.counts and pace.cycle:
        pairs = np.where(pairs == pace.cycle + 2, 2, pairs)
    wild = np.flatnonzero((np.abs(steps[:-1]) > 3 + 2 * pace.burst) & (np.abs(pairs - 2) < 1 + pace.burst))
    steps[wild] = steps[wild + 1] = pairs[wild] / 2
    return steps


def with_gaps(counts: Counts, breaks: Iterable[Break], period: float, cause: str) -> Iterator[Piece]:
    """`counts`, whose rows the `breaks` number, without repeated rows and with missing ones as gaps."""
    row = 0
    for at in breaks:
        yield counts[row : max(at.row, 0)]
        yield Dropout(round(at.missing / period), cause)
        row = max(row, at.row + at.repeated)
    yield counts[row:]


def all_with_gaps(
    tables: Iterable[Counts], breaks: Iterable[Break], period: float, cause: str
) -> Iterator[Piece]:
    """The same for consecutive `tables`, whose rows the `breaks` number from the first on."""
    coming, first = deque(breaks), 0
    for counts in tables:
        here, end = [], first + len(counts)
        while coming and coming[0].row < end:
            here.append(coming.popleft())
        if here and (beyond := here[-1].row + here[-1].repeated - end) > 0:
            coming.appendleft(Break(end, beyond))
        yield from with_gaps(counts, [at._replace(row=at.row - first) for at in here], period, cause)
        first = end


def rows_added(breaks: Iterable[Break], period: float) -> int:
    """Those that are missing, less those that are repeated."""
    return sum(round(at.missing / period) - at.repeated for at in breaks)
