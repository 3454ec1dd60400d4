"""Counts for values that are still to come, on a scale that has to be fixed before they do."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts
from streamcoder.formats.scale import (
    MAX_COUNT,
    ScaleFinder,
    exact_counts,
    microvolt_gain,
    rounding_in,
    whole_counts,
)
from streamcoder.formats.units import scaled_lead, voltage_unit
from streamcoder.signal import Lead

_HEADROOM = 1000  # times the largest of the first values
_FINEST = 1000  # counts a microvolt

log = logging.getLogger(__name__)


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
