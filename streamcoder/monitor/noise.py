"""The `noise` event of one lead: its sr is low, and what lowers it is not the heart.

The limits were chosen on the MIT-BIH Noise Stress Test records.
"""

import math
from typing import NamedTuple

from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.levels import RunningQuantile

# Logs of a segment's atoms over the usual atoms.
LINGERING_EXCESS, SOME_EXCESS, GREAT_EXCESS = math.log(0.85), math.log(1.12), math.log(1.6)
MISFIT_RISE = 2.4  # times the usual misfit
LEAST_MISFIT, LOUD_HF_NOISE, BUSY_BACKGROUND = 0.07, 0.072, 0.1  # shares of the QRS level
# Templates that loud noise has spoiled fit badly for a while, so an event also ends when it has eased a lot.
EXCESS_RECOVERY, MISFIT_RECOVERY = math.log(1.7), 0.3
EVENT_LEARNING = 0.05  # the weight of each segment in an event's mean excess and misfit
FIRST_MISFITS = 3  # are taken as usual
STEEPNESS = 3.0  # evidence for each unit of log beyond the limits
RAISING_EVIDENCE, CUSUM_CEILING = 1.5, 8.0  # a segment gives at most 1 either way


class NoiseFeatures(NamedTuple):
    """Of one segment. Sizes are shares of the lead's usual QRS level."""

    excess: float  # the log of its atoms over the usual atoms
    hf_noise: float  # the size of what lies above the QRS band
    background: float  # the envelope between beats
    misfit: float | None  # between its beats and their templates, if there are beats


class NoiseDetector:
    """Sums the evidence for and against noise, and dates an event from where the sum left its bound."""

    def __init__(self, index: int, events: EventLog) -> None:
        self.likely = False  # by the latest segment alone
        self._index, self._events = index, events
        self._usual_misfit = RunningQuantile(120, 0.4)
        self._event_excess = self._event_misfit = 0.0
        self._cusum = Cusum(RAISING_EVIDENCE, CUSUM_CEILING)
        self._change_point = 0

    @property
    def open(self) -> bool:
        return self._events.get("noise", self._index) is not None

    def weigh(self, features: NoiseFeatures) -> float:
        """The evidence of one segment, from -1 to 1."""
        excess, hf_noise, background, misfit = features
        distorted = min(excess - GREAT_EXCESS, math.log(background / BUSY_BACKGROUND + 1e-9))
        if misfit is not None and len(self._usual_misfit) >= FIRST_MISFITS:
            least_excess = SOME_EXCESS
            least_misfit = max(MISFIT_RISE * self._usual_misfit.value, LEAST_MISFIT)
            if self.open:
                least_excess = max(LINGERING_EXCESS, self._event_excess - EXCESS_RECOVERY)
                least_misfit = max(least_misfit, MISFIT_RECOVERY * self._event_misfit)
            distorted = min(2 * (excess - least_excess), math.log(misfit / least_misfit + 1e-9))
        loud = min(excess - GREAT_EXCESS, math.log(hf_noise / LOUD_HF_NOISE + 1e-9))
        weight = min(max(STEEPNESS * max(distorted, loud), -1), 1)
        if misfit and self.open and weight > 0:
            self._event_excess += EVENT_LEARNING * (excess - self._event_excess)
            self._event_misfit += EVENT_LEARNING * (misfit - self._event_misfit)
        elif misfit and not self.open and weight < 0:
            self._usual_misfit.add(misfit)
        return weight

    def add(self, weight: float, start: int, evidence: Evidence) -> None:
        """Count the segment that begins at `start`."""
        if self._cusum.phase is Phase.RAISED and not self.open:  # a gap has ended it
            self._cusum = Cusum(RAISING_EVIDENCE, CUSUM_CEILING)
        cusum, self.likely = self._cusum, weight > 0
        if cusum.total == (cusum.ceiling if self.open else 0):
            self._change_point = start
        match cusum.add(weight):
            case Phase.RAISED:
                cusum.total = cusum.ceiling
                self._events.begin("noise", self._change_point, evidence, self._index)
            case Phase.ABSENT if self.open:
                self._event_excess = self._event_misfit = 0
                self._events.end("noise", self._change_point, self._index)
