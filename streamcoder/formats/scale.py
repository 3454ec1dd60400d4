"""Fractional values as whole counts: exactly and compactly where that is possible."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcoder.arrays import Counts, Floats
from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.units import scaled_lead, voltage_unit
from streamcoder.signal import MILLIVOLTS_PER_UNIT, Lead

MAX_COUNT = 2**31 - 1
_ROOMY_COUNT = 2 * 10**9  # leaves room for a lossy decoder's overshoot
_FINE_COUNT = 2**27  # the peak of values that have to be rounded
_MAX_DECIMALS = 15  # what a float holds
_MAX_LEVELS = 2**17  # distinct values: twice a 16-bit converter's

_HEADROOM = 1000  # times the largest of the first values
_FINEST = 1000  # counts a microvolt


log = logging.getLogger(__name__)


class ScaleFinder:
    """Is shown all of a lead's values, piece by piece, and then tells the scale on which they lie."""

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self._epsilon = float(np.finfo(dtype).eps) if np.dtype(dtype).kind == "f" else 0.0
        self.peak, self.is_empty = 0.0, True
        self._detail = math.inf  # a typical change from one value to the next
        self.decimals = 0
        self._divisor = 0  # of all values, in units of the last decimal
        self._levels: Floats | None = np.empty(0)  # the distinct values, while they are few

    def add(self, values: NDArray[Any]) -> None:
        """Take more values into account. Those that are not finite are missing."""
        values = values.astype(np.float64, copy=False)
        if math.isinf(self._detail) and (changes := np.abs(np.diff(values[np.isfinite(values)]))).any():
            self._detail = float(np.median(changes[changes > 0]))
        values = np.unique(values)
        values = values[np.isfinite(values)]
        if not len(values):
            return
        self.is_empty = False
        self.peak = max(self.peak, -values[0], values[-1])
        self._add_decimals(values)
        if self._levels is not None:
            levels = np.union1d(self._levels, values)
            self._levels = levels if len(levels) <= _MAX_LEVELS else None

    def _add_decimals(self, values: Floats) -> None:
        while self.decimals <= _MAX_DECIMALS and self.peak < 2**53 / 10**self.decimals:
            scaled = values * 10**self.decimals
            whole = np.rint(scaled)
            if (np.abs(scaled - whole) <= np.minimum(2 * self._epsilon * np.abs(scaled), 0.01)).all():
                self._divisor = math.gcd(self._divisor, int(np.gcd.reduce(whole.astype(np.int64))))
                return
            self.decimals += 1
            self._divisor *= 10
        self.decimals = _MAX_DECIMALS + 1

    def lead(self, name: str, unit: str) -> Lead:
        """The lead whose counts stand for the values seen, which are in `unit`."""
        if self.decimals == 0 and self.peak <= MAX_COUNT:
            return scaled_lead(name, 1.0, 0.0, unit)
        exact = [scale for scale in (self._decimal_scale(), self._grid_scale()) if scale]
        if exact:
            gain, baseline = min(exact, key=lambda scale: round(math.log(scale[0]), 1))
            return scaled_lead(name, gain, baseline, unit)
        gain = 10.0 ** math.floor(math.log10(_FINE_COUNT / self.peak))
        if gain * self._detail < 10:
            raise DataError(
                f"lead {name!r} reaches {self.peak:g} but moves in steps near {self._detail:g}, which "
                "32 bits cannot hold; if such a value marks a missing sample, replace it with NaN"
            )
        return scaled_lead(name, gain, 0.0, unit, rounded=True)

    def _decimal_scale(self) -> tuple[float, float] | None:
        if self.decimals > _MAX_DECIMALS:
            return None
        gain = 10**self.decimals / self._divisor
        return (gain, 0.0) if self.peak * gain <= _ROOMY_COUNT else None

    def _grid_scale(self) -> tuple[float, float] | None:
        """The gain and baseline of the converter that the values came from, if they show one."""
        if self._levels is None or len(self._levels) < 16:
            return None
        levels, tolerance = self._levels, 4 * self._epsilon * self.peak
        steps = np.diff(levels)
        smallest = steps[steps > tolerance].min(initial=math.inf)
        if not 16 * tolerance < smallest < math.inf:
            return None
        step = steps[np.rint(steps / smallest) == 1].mean()
        counts = np.concatenate([[0], np.cumsum(np.rint(steps / step))])
        fitted = counts[-1] / (levels[-1] - levels[0])
        counts += np.rint(levels[0] * fitted)
        for digits in range(1, 18):  # the shortest gain that fits is the converter's own
            gain = float(f"{fitted:.{digits}g}")
            for baseline in (0.0, float(np.mean(counts - levels * gain))):
                if np.abs((counts - baseline) / gain - levels).max() <= tolerance and abs(baseline) <= 1:
                    return (gain, baseline) if self.peak * gain <= _ROOMY_COUNT else None
        return None


def exact_counts(values: NDArray[Any], leads: Sequence[Lead]) -> Floats:
    """`values`, samples x leads in the leads' own units, as counts before rounding."""
    gains = np.array([lead.gain or 1.0 for lead in leads])
    with np.errstate(over="ignore"):
        return values * gains + [lead.baseline for lead in leads]


def whole_counts(exact: NDArray[Any]) -> Counts:
    """Round to counts. What is not finite is missing, and what does not fit is an error."""
    whole = np.rint(exact, dtype=np.float64)
    if whole.min(initial=0) >= -MAX_COUNT and whole.max(initial=0) <= MAX_COUNT:  # and so none is NaN
        return whole.astype(np.int32)
    present = np.isfinite(exact)
    if (peak := np.abs(whole[present]).max(initial=0)) > MAX_COUNT:
        raise DataError(f"a value of {peak:g} counts does not fit in 32 bits; check the unit and the gain")
    return np.where(present, whole, MISSING).astype(np.int32)


def rounding_in(exact: NDArray[Any]) -> bool:
    """Whether rounding these counts would change them."""
    present = exact[np.isfinite(exact)]
    return bool((np.abs(present - np.rint(present)) > 1e-3).any())


def microvolt_gain(unit: str) -> float:
    """The gain at which a count is 1 µV."""
    return float(round(1000 * MILLIVOLTS_PER_UNIT[unit]))


class LiveScale:
    """Leads that suit the `first` values. A later value that they cannot hold is reported."""

    def __init__(self, source: str, first: NDArray[Any], names: Sequence[str], units: Sequence[str]) -> None:
        self._source = source
        self._reported: set[str] = set()
        self.leads = tuple(map(_lead, first.T, names, units))

    def counts(self, values: NDArray[Any]) -> Counts:
        """`values` as counts. One that is too large is missing."""
        exact = exact_counts(values, self.leads)
        if (huge := np.abs(exact) > MAX_COUNT).any():
            self._report("values too large for the scale that its first values set; they are missing")
            exact[huge] = np.nan
        if rounding_in(exact[:, [not lead.rounded for lead in self.leads]]):
            self._report("values finer than its first ones, which are rounded; with --unit, they keep 1 µV")
        return whole_counts(exact)

    def _report(self, fault: str) -> None:
        if fault not in self._reported:
            self._reported.add(fault)
            log.warning("%s sends %s", self._source, fault)


def _lead(values: NDArray[Any], name: str, unit: str) -> Lead:
    """A power of ten as gain: one that keeps the decimals seen and at least 1 µV, and leaves headroom."""
    finder = ScaleFinder(values.dtype)
    finder.add(values)
    needed = 10.0**finder.decimals
    least = microvolt_gain(unit) if voltage_unit(unit) else 1.0
    peak = max(float(np.abs(values[np.isfinite(values)]).max(initial=0)), 1 / least)
    roomy = 10.0 ** np.floor(np.log10(MAX_COUNT / _HEADROOM / peak))
    gain = float(max(least, min(needed, roomy, least * _FINEST if voltage_unit(unit) else roomy)))
    return replace(scaled_lead(name, gain, 0.0, unit), rounded=gain < needed)
