"""Fractional values as whole counts: exactly and compactly where that is possible.

The codec takes integers, and text, arrays and some devices give fractions. So each lead needs a gain and a
baseline. For a stored source, `ScaleFinder` sees all values first, and tries these in turn:

1. The values are whole already.
2. They lie on a coarse scale, which keeps them exactly. Either they have few decimals, or they are evenly
   spaced, because somebody divided a converter's counts by its gain. If both hold, the coarser is taken.
3. They are rounded to a fine power of ten, and the lead is marked as `rounded`.

A live source cannot be seen in advance. `LiveScale` guesses from its first values, and leaves headroom.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcoder.arrays import Counts, Floats
from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.units import scaled_lead, voltage_unit
from streamcoder.signal import MILLIVOLTS_PER_UNIT, Lead
from streamcoder.spelling import spelled

MAX_COUNT = 2**31 - 1
_ROOMY_COUNT = 2 * 10**9  # leaves room for a lossy decoder's overshoot
_FINE_COUNT = 2**27  # the peak of values that have to be rounded
_FEWEST_STEP_COUNTS = 10  # that a typical change between such values must still take
_MAX_DECIMALS = 15  # what a float holds
_EXACT_INTEGERS = 2**53  # below this, a float holds every whole number
_MAX_LEVELS = 2**17  # distinct values: twice a 16-bit converter's
_FEWEST_LEVELS = 16  # distinct values from which a converter's steps are told
_MAX_GAIN_DIGITS = 17  # with which any float is written exactly

# For live sources.
_HEADROOM = 1000  # times the largest of the first values
_FINEST = 1000  # counts a microvolt

log = logging.getLogger(__name__)


class ScaleFinder:
    """Finds the scale of one lead. Call `add` with all of its values, piece by piece, and then `lead`."""

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self._epsilon = 0.0  # the relative error of the values' type
        if np.dtype(dtype).kind == "f":
            self._epsilon = float(np.finfo(dtype).eps)
        self.is_empty = True
        self.peak = 0.0  # the greatest magnitude
        self.decimals = 0  # with which every value can be written; above _MAX_DECIMALS, there are none such
        self._divisor = 0  # the greatest common one of all values, in units of the last decimal
        self._detail = math.inf  # a typical change from one value to the next
        self._levels: Floats | None = np.empty(0)  # the distinct values in order, while they are few

    def add(self, values: NDArray[Any]) -> None:
        """Take more values into account. Those that are not finite are missing."""
        values = values.astype(np.float64, copy=False)
        if math.isinf(self._detail):
            changes = np.abs(np.diff(values[np.isfinite(values)]))
            if changes.any():
                self._detail = float(np.median(changes[changes > 0]))

        distinct = np.unique(values)
        distinct = distinct[np.isfinite(distinct)]
        if not len(distinct):
            return
        self.is_empty = False
        self.peak = max(self.peak, -distinct[0], distinct[-1])
        self._add_decimals(distinct)
        if self._levels is not None:
            self._levels = np.union1d(self._levels, distinct)
            if len(self._levels) > _MAX_LEVELS:
                self._levels = None

    def _add_decimals(self, values: Floats) -> None:
        """Raise `decimals` until these values are whole in units of the last one."""
        while self.decimals <= _MAX_DECIMALS and self.peak < _EXACT_INTEGERS / 10**self.decimals:
            scaled = values * 10**self.decimals
            whole = np.rint(scaled)
            # The float's own error is allowed for, but never so much that any value would pass for whole.
            tolerance = np.minimum(2 * self._epsilon * np.abs(scaled), 0.01)
            if (np.abs(scaled - whole) <= tolerance).all():
                self._divisor = math.gcd(self._divisor, int(np.gcd.reduce(whole.astype(np.int64))))
                return
            self.decimals += 1
            self._divisor *= 10
        self.decimals = _MAX_DECIMALS + 1

    def lead(self, name: str, unit: str) -> Lead:
        """Return the lead whose counts stand for the values seen, which are in `unit`."""
        if self.decimals == 0 and self.peak <= MAX_COUNT:
            return scaled_lead(name, 1.0, 0.0, unit)

        exact_scales = [scale for scale in (self._decimal_scale(), self._grid_scale()) if scale]
        if exact_scales:
            # The lower gain wins. Of two that are about the same, the decimal one does.
            gain, baseline = min(exact_scales, key=lambda scale: round(math.log(scale[0]), 1))
            return scaled_lead(name, gain, baseline, unit)

        gain = 10.0 ** math.floor(math.log10(_FINE_COUNT / self.peak))
        if gain * self._detail < _FEWEST_STEP_COUNTS:
            raise DataError(
                f"lead {name!r} reaches {self.peak:g} but moves in steps near {self._detail:g}, which "
                "32 bits cannot hold; if such a value marks a missing sample, replace it with NaN"
            )
        return scaled_lead(name, gain, 0.0, unit, rounded=True)

    def _decimal_scale(self) -> tuple[float, float] | None:
        """Return the gain and baseline at which a count is the values' common divisor, if that fits."""
        if self.decimals > _MAX_DECIMALS:
            return None
        return self._if_roomy(10**self.decimals / self._divisor, 0.0)

    def _grid_scale(self) -> tuple[float, float] | None:
        """Return the gain and baseline of the converter that the values came from, if they show one."""
        levels = self._levels
        if levels is None or len(levels) < _FEWEST_LEVELS:
            return None

        # The least distance between two levels is taken for one count, if it is well above the floats' error.
        tolerance = 4 * self._epsilon * self.peak
        distances = np.diff(levels)
        smallest = distances[distances > tolerance].min(initial=math.inf)
        if not 16 * tolerance < smallest < math.inf:
            return None
        one_count = distances[np.rint(distances / smallest) == 1].mean()

        # Give each level its count. The gain is then best told from the two levels that are furthest apart.
        counts = np.concatenate([[0], np.cumsum(np.rint(distances / one_count))])
        fitted_gain = counts[-1] / (levels[-1] - levels[0])
        counts += np.rint(levels[0] * fitted_gain)

        # The shortest gain that gives back every level is the converter's own.
        for digits in range(1, _MAX_GAIN_DIGITS + 1):
            gain = float(f"{fitted_gain:.{digits}g}")
            fitted_baseline = float(np.mean(counts - levels * gain))
            for baseline in (0.0, fitted_baseline):
                worst_error = np.abs((counts - baseline) / gain - levels).max()
                if worst_error <= tolerance and abs(baseline) <= 1:
                    return self._if_roomy(gain, baseline)
        return None

    def _if_roomy(self, gain: float, baseline: float) -> tuple[float, float] | None:
        """Return this scale, unless the peak would come too near the limit of a count."""
        if self.peak * gain <= _ROOMY_COUNT:
            return gain, baseline
        return None


def exact_counts(values: NDArray[Any], leads: Sequence[Lead]) -> Floats:
    """Convert `values`, samples x leads in the leads' own units, to counts that are not yet rounded."""
    gains = np.array([lead.gain or 1.0 for lead in leads])
    baselines = [lead.baseline for lead in leads]
    with np.errstate(over="ignore"):
        return values * gains + baselines


def whole_counts(exact: NDArray[Any]) -> Counts:
    """Round to counts. What is not finite is missing, and what does not fit is an error."""
    whole = np.rint(exact, dtype=np.float64)
    # This is the usual case. A NaN would make both comparisons false.
    if whole.min(initial=0) >= -MAX_COUNT and whole.max(initial=0) <= MAX_COUNT:
        return whole.astype(np.int32)
    present = np.isfinite(exact)
    peak = np.abs(whole[present]).max(initial=0)
    if peak > MAX_COUNT:
        raise DataError(f"a value of {peak:g} counts does not fit in 32 bits; check the unit and the gain")
    return np.where(present, whole, MISSING).astype(np.int32)


def rounding_in(exact: NDArray[Any]) -> bool:
    """Tell whether rounding would change any of these counts by more than a thousandth."""
    present = exact[np.isfinite(exact)]
    return bool((np.abs(present - np.rint(present)) > 1e-3).any())


def microvolt_gain(unit: str) -> float:
    """Return the gain at which a count is 1 µV, for values in `unit`."""
    return round(1000 * MILLIVOLTS_PER_UNIT[unit], 6)


class LiveScale:
    """Leads that suit the `first` values, samples x leads. A later value that does not fit is reported."""

    def __init__(self, source: str, first: NDArray[Any], names: Sequence[str], units: Sequence[str]) -> None:
        self._source = source
        self._reported: set[str] = set()
        self.leads = tuple(map(_live_lead, first.T, names, units))

    def counts(self, values: NDArray[Any]) -> Counts:
        """Convert `values`, samples x leads, to counts. One that is too large is missing."""
        exact = exact_counts(values, self.leads)
        is_too_large = np.abs(exact) > MAX_COUNT
        if is_too_large.any():
            self._report("values too large for the scale that its first values set; they are missing")
            exact[is_too_large] = np.nan
        should_be_exact = [not lead.rounded for lead in self.leads]
        if rounding_in(exact[:, should_be_exact]):
            cure = spelled("with --unit, they keep 1 µV")
            self._report(f"values finer than its first ones, which are rounded; {cure}")
        return whole_counts(exact)

    def _report(self, fault: str) -> None:
        """Warn of each kind of fault once."""
        if fault not in self._reported:
            self._reported.add(fault)
            log.warning("%s sends %s", self._source, fault)


def _live_lead(values: NDArray[Any], name: str, unit: str) -> Lead:
    """Choose a power of ten as a lead's gain, from its first `values`.

    It keeps the decimals seen, as far as that leaves headroom. A count is never coarser than 1 µV, or than 1
    if the unit is no voltage.
    """
    finder = ScaleFinder(values.dtype)
    finder.add(values)
    exact_gain = 10.0**finder.decimals

    if voltage_unit(unit):
        least_gain = microvolt_gain(unit)
        greatest_gain = least_gain * _FINEST
    else:
        least_gain = 1.0
        greatest_gain = math.inf
    peak = max(float(np.abs(values[np.isfinite(values)]).max(initial=0)), 1 / least_gain)
    roomy_gain = 10.0 ** np.floor(np.log10(MAX_COUNT / _HEADROOM / peak))

    gain = float(max(least_gain, min(exact_gain, roomy_gain, greatest_gain)))
    return scaled_lead(name, gain, 0.0, unit, rounded=gain < exact_gain)
