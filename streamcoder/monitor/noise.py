"""The `noise` event of one lead: its sr is low, and what lowers it is not the heart.

The limits were chosen on the MIT-BIH Noise Stress Test records.
"""

import math
from collections.abc import Callable

from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.leads import Traces
from streamcoder.monitor.measures import RunningQuantile, running_quantile, take_in

# Logs of a segment's atoms over the usual atoms.
LINGERING_EXCESS, SOME_EXCESS, GREAT_EXCESS = math.log(0.85), math.log(1.12), math.log(1.6)
MISFIT_RISE = 2.4  # times the usual misfit
LEAST_MISFIT, LOUD_HF_NOISE, BUSY_BACKGROUND = 0.07, 0.072, 0.1  # shares of the QRS level
FAINT = 0.4  # mV of envelope; the noise of a lead with smaller beats is measured against this
# Templates that loud noise has spoiled fit badly for a while, so an event also ends when it has eased a lot.
EXCESS_RECOVERY, MISFIT_RECOVERY = math.log(1.7), 0.3
EVENT_LEARNING = 0.05  # the weight of each segment in an event's mean excess and misfit
FIRST_MISFITS = 3  # are taken as usual
STEEPNESS = 3.0  # evidence for each unit of log beyond the limits
RAISING_EVIDENCE, CUSUM_CEILING = 1.5, 8.0  # a segment gives at most 1 either way


class Noise(Struct):
    """What the latest segment says of it. Sizes are shares of the lead's usual QRS level."""

    usual_misfit: RunningQuantile
    evidence: float = 0.0  # from -1 to 1
    hf_noise: float = 0.0  # the size of what lies above the QRS band
    misfit: float = 0.0  # between its beats and their templates; below 0 without beats
    open: bool = False  # the event is
    event_excess: float = 0.0
    event_misfit: float = 0.0


def make_noise() -> Noise:
    return Noise(running_quantile(120, 0.4))


@inline
def is_noisy(noise: Noise) -> bool:
    return noise.evidence > 0 or noise.open != 0


@routine
def weigh(noise: Noise, lead: Traces, excused: bool) -> None:
    """Fibrillation lowers sr and fits no template, so where that is `excused`, neither is a sign of noise."""
    level, excess = max(lead.usual_level, FAINT * lead.millivolt), lead.excess
    misfit = noise.misfit = 0.0 if excused else lead.misfit / level
    noise.hf_noise = lead.hf_noise / level
    distorted = min(excess - GREAT_EXCESS, math.log(lead.background / level / BUSY_BACKGROUND + 1e-9))
    if misfit >= 0 and noise.usual_misfit.count >= FIRST_MISFITS:
        least_excess = SOME_EXCESS
        least_misfit = max(MISFIT_RISE * noise.usual_misfit.value, LEAST_MISFIT)
        if noise.open:
            least_excess = max(LINGERING_EXCESS, noise.event_excess - EXCESS_RECOVERY)
            least_misfit = max(least_misfit, MISFIT_RECOVERY * noise.event_misfit)
        distorted = min(2 * (excess - least_excess), math.log(misfit / least_misfit + 1e-9))
    loud = min(excess - GREAT_EXCESS, math.log(noise.hf_noise / LOUD_HF_NOISE + 1e-9))
    noise.evidence = min(max(STEEPNESS * max(distorted, loud), -1), 1)
    if misfit > 0 and noise.open and noise.evidence > 0:
        noise.event_excess += EVENT_LEARNING * (excess - noise.event_excess)
        noise.event_misfit += EVENT_LEARNING * (misfit - noise.event_misfit)
    elif misfit > 0 and not noise.open and noise.evidence < 0:
        take_in(noise.usual_misfit, misfit)


class NoiseDetector:
    """Sums the evidence for and against noise, and dates an event from where the sum left its bound."""

    def __init__(self, noise: Noise, index: int, events: EventLog, describe: Callable[[], Evidence]) -> None:
        self._noise, self._index, self._events, self._describe = noise, index, events, describe
        self._cusum = Cusum(RAISING_EVIDENCE, CUSUM_CEILING)
        self._change_point = 0

    def add(self, start: int) -> float:
        """Count the segment that begins at `start`. Returns the sum; at 0, clean ones change nothing."""
        noise, cusum = self._noise, self._cusum
        if cusum.total == (cusum.ceiling if noise.open else 0):
            self._change_point = start
        match cusum.add(noise.evidence):
            case Phase.RAISED:
                cusum.total, noise.open = cusum.ceiling, True
                self._events.begin("noise", self._change_point, self._describe(), self._index)
            case Phase.ABSENT if noise.open:
                noise.open, noise.event_excess, noise.event_misfit = False, 0.0, 0.0
                self._events.end("noise", self._change_point, self._index)
        return cusum.total

    def reset(self) -> None:
        """Be told that a gap ends the event."""
        if self._noise.open:
            self._noise.open, self._cusum = False, Cusum(RAISING_EVIDENCE, CUSUM_CEILING)
