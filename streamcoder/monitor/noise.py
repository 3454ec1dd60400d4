"""The `noise` event of one lead: its sr is low, and what lowers it is not the heart."""

import math
from typing import NamedTuple

from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.leads import Usual
from streamcoder.monitor.ledger import Ledger

LINGERING_EXCESS, SOME_EXCESS, GREAT_EXCESS = math.log(0.85), math.log(1.12), math.log(1.6)
MISFIT_RISE, LEAST_MISFIT = 2.4, 0.08
LOUD_HISS, BUSY_BACKGROUND = 0.1, 0.1
# Templates that loud noise has spoiled fit badly for a while, so an event also ends when it has eased a lot.
EXCESS_RECOVERY, MISFIT_RECOVERY = math.log(1.7), 0.3
EVENT_LEARNING = 0.05
FIRST_MISFITS = 3  # are taken as usual
STEEPNESS = 3.0  # points for each unit of log beyond the limits
RAISING_POINTS, ENDING_POINTS = 1.5, 8.0


class Symptoms(NamedTuple):
    """Of one segment. Sizes are shares of the lead's usual QRS level."""

    excess: float  # the log of its atoms over the usual atoms
    hiss: float  # the size of what lies above the QRS band
    background: float  # the envelope between beats
    misfit: float | None  # between its beats and their templates, if there are beats


class Noise:
    """Adds up the points for and against noise, and dates an event from where their sum turned."""

    def __init__(self, index: int, ledger: Ledger) -> None:
        self.likely = False
        self._index, self._ledger = index, ledger
        self._usual_misfit = Usual(120, 0.4)
        self._event_excess = self._event_misfit = 0.0
        self._points = 0.0
        self._turned = 0

    @property
    def open(self) -> bool:
        return self._ledger.get("noise", self._index) is not None

    def weigh(self, symptoms: Symptoms) -> float:
        """The points of one segment, from -1 to 1."""
        excess, hiss, background, misfit = symptoms
        distorted = min(excess - GREAT_EXCESS, math.log(background / BUSY_BACKGROUND + 1e-9))
        if misfit is not None and len(self._usual_misfit) >= FIRST_MISFITS:
            least_excess, least_misfit = (
                SOME_EXCESS,
                max(MISFIT_RISE * self._usual_misfit.value, LEAST_MISFIT),
            )
            if self.open:
                least_excess = max(LINGERING_EXCESS, self._event_excess - EXCESS_RECOVERY)
                least_misfit = max(least_misfit, MISFIT_RECOVERY * self._event_misfit)
            distorted = min(2 * (excess - least_excess), math.log(misfit / least_misfit + 1e-9))
        hissing = min(excess - GREAT_EXCESS, math.log(hiss / LOUD_HISS + 1e-9))
        points = min(max(STEEPNESS * max(distorted, hissing), -1), 1)
        if misfit and self.open and points > 0:
            self._event_excess += EVENT_LEARNING * (excess - self._event_excess)
            self._event_misfit += EVENT_LEARNING * (misfit - self._event_misfit)
        elif misfit and not self.open and points < 0:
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
            self._points = self._event_excess = self._event_misfit = 0
            self._ledger.end("noise", self._turned, self._index)
        elif not is_open and self._points >= RAISING_POINTS:
            self._points = 0
            self._ledger.begin("noise", self._turned, evidence, self._index)
