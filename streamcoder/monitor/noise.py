"""The `noise` event of one lead: its sr is low, and what lowers it is not the heart."""

import math

from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.leads import Usual
from streamcoder.monitor.ledger import Ledger

# Sizes are shares of the lead's usual QRS level.
SOME_EXCESS, GREAT_EXCESS = 0.0, math.log(1.6)  # atoms over usual atoms
MISFIT_RISE, LEAST_MISFIT = 2.4, 0.08  # between beats and their templates
LOUD_HISS = 0.1
STEEPNESS = 3.0  # a segment whose measures are a third beyond their limits makes a full point
RAISING_POINTS, ENDING_POINTS = 1.8, 5.0


class Noise:
    """Adds up the points for and against noise, and dates an event from where their sum turned."""

    def __init__(self, index: int, ledger: Ledger) -> None:
        self.likely = False
        self._index, self._ledger = index, ledger
        self._usual_misfit = Usual(120, 0.4)
        self._points = 0.0
        self._turned = 0

    @property
    def open(self) -> bool:
        return self._ledger.get("noise", self._index) is not None

    def weigh(self, excess: float, hiss: float, misfit: float | None) -> float:
        """The points of one segment, from -1 to 1. `misfit` is None if no beat has been seen for a while."""
        limit = max(MISFIT_RISE * self._usual_misfit.value, LEAST_MISFIT)
        distorted = excess - GREAT_EXCESS
        if misfit is not None:
            distorted = min(2 * (excess - SOME_EXCESS), math.log(misfit / limit + 1e-9))
        hissing = min(excess - GREAT_EXCESS, math.log(hiss / LOUD_HISS + 1e-9))
        points = min(max(STEEPNESS * max(distorted, hissing), -1), 1)
        if misfit and points < 0 and not self.open:
            self._usual_misfit.add(misfit)
        return points

    def add(self, points: float, start: int, evidence: Evidence) -> None:
        """Count the segment that begins at `start`."""
        self.likely = points > 0
        if not self._points:
            self._turned = start
        is_open = self.open
        self._points = max(self._points + (-points if is_open else points), 0)
        if is_open and self._points >= ENDING_POINTS:
            self._points = 0
            self._ledger.end("noise", self._turned, self._index)
        elif not is_open and self._points >= RAISING_POINTS:
            self._points = 0
            self._ledger.begin("noise", self._turned, evidence, self._index)
