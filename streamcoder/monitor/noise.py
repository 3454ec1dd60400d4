"""Raise the `noise` event of one lead when its sr is low, and what lowers it is not the heart.

Noise needs many atoms. But so do a higher rate, ectopic beats and harmless muscle noise, and therefore an
excess of atoms counts only together with a second sign. For each segment:

1. It is *distorted* if its beats also fit their templates far worse than usual. Where that cannot be told,
   a busy envelope between the beats is the second sign.
2. It is *loud* if much of it also lies above the QRS band.
3. Each sign is a log that is above zero beyond its limit. So `min` means "both", and `max` means "either".
   The result, limited to -1 to 1, is the segment's evidence.
4. The evidence goes into a cumulative sum. Two noisy segments raise the event, and eight clean ones end it.

The limits were chosen on the MIT-BIH Noise Stress Test records.
"""

import math
from collections.abc import Callable

from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.leads import Traces
from streamcoder.monitor.measures import RunningQuantile, running_quantile, take_in

# These are logs of a segment's atoms over the usual atoms.
LINGERING_EXCESS = math.log(0.85)  # keeps an event open, if the beats fit badly
SOME_EXCESS = math.log(1.12)  # raises one, if the beats fit badly
GREAT_EXCESS = math.log(1.6)  # is needed with any other sign

# These are shares of the QRS level.
LEAST_MISFIT = 0.07
LOUD_HF_NOISE = 0.072
BUSY_BACKGROUND = 0.1

MISFIT_RISE = 2.4  # times the usual misfit is a bad fit
FIRST_MISFITS = 3  # segments, whose misfit is taken as usual
FAINT = 0.4  # mV of envelope; the noise of a lead with smaller beats is measured against this

# Templates that loud noise has spoiled fit badly for a while, so an event also ends when it has eased a lot.
EXCESS_RECOVERY = math.log(1.7)  # below the event's mean excess
MISFIT_RECOVERY = 0.3  # of the event's mean misfit
EVENT_LEARNING = 0.05  # the weight of each segment in those two means

HUM = "mains hum, under which the beats are plain"  # the cause of an event that spoils nothing

STEEPNESS = 3.0  # evidence for each unit of log beyond the limits
RAISING_EVIDENCE = 1.5  # a segment gives at most 1 either way
CUSUM_CEILING = 8.0


class Noise(Struct):
    """What the latest segment says of a lead's noise. Sizes are shares of the lead's usual QRS level."""

    usual_misfit: RunningQuantile
    evidence: float = 0.0  # from -1 for clean to 1 for noisy
    hf_noise: float = 0.0  # the size of what lies above the QRS band
    misfit: float = 0.0  # between its beats and their templates; below 0 without beats
    is_hum: bool = False  # it is noisy only above the QRS band, where the low-pass leaves the beats plain
    only_hum: bool = False  # so is the open event
    open: bool = False  # whether the event is open
    event_excess: float = 0.0  # running means over the open event
    event_misfit: float = 0.0


def make_noise() -> Noise:
    return Noise(usual_misfit=running_quantile(120, 0.4))


@inline
def is_noisy(noise: Noise) -> bool:
    """Tell whether the latest segment looks noisy, or the event is still open. Mere hum is not."""
    return (noise.evidence > 0 and not noise.is_hum) or (noise.open != 0 and not noise.only_hum)


@routine
def weigh(noise: Noise, lead: Traces, excused: bool) -> None:
    """Set the evidence of the lead's latest segment, and learn from it.

    Fibrillation lowers sr and fits no template. So a misfit is `excused` during a ventricular rhythm.
    """
    level = max(lead.usual_level, FAINT * lead.millivolt)
    excess = lead.excess
    misfit = 0.0
    if not excused:
        misfit = lead.misfit / level
    noise.misfit = misfit
    noise.hf_noise = lead.hf_noise / level

    misfit_can_tell = misfit >= 0 and noise.usual_misfit.count >= FIRST_MISFITS
    if misfit_can_tell:
        least_excess = SOME_EXCESS
        least_misfit = max(MISFIT_RISE * noise.usual_misfit.value, LEAST_MISFIT)
        if noise.open:
            least_excess = max(LINGERING_EXCESS, noise.event_excess - EXCESS_RECOVERY)
            least_misfit = max(least_misfit, MISFIT_RECOVERY * noise.event_misfit)
        distorted = min(2 * (excess - least_excess), math.log(misfit / least_misfit + 1e-9))
    else:
        busy = math.log(lead.background / level / BUSY_BACKGROUND + 1e-9)
        distorted = min(excess - GREAT_EXCESS, busy)
    loud = min(excess - GREAT_EXCESS, math.log(noise.hf_noise / LOUD_HF_NOISE + 1e-9))
    evidence = STEEPNESS * max(distorted, loud)
    noise.evidence = min(max(evidence, -1), 1)
    noise.is_hum = loud > 0 > distorted and lead.background < lead.hf_noise

    if misfit > 0:
        if noise.is_hum:
            take_in(noise.usual_misfit, misfit)
        elif noise.open and noise.evidence > 0:
            noise.event_excess += EVENT_LEARNING * (excess - noise.event_excess)
            noise.event_misfit += EVENT_LEARNING * (misfit - noise.event_misfit)
        elif not noise.open and noise.evidence < 0:
            take_in(noise.usual_misfit, misfit)


class NoiseDetector:
    """Sums the evidence for and against noise, and dates an event from where the sum left its bound."""

    def __init__(self, noise: Noise, index: int, events: EventLog, describe: Callable[[], Evidence]) -> None:
        self._noise = noise
        self._index = index  # of the lead
        self._events = events
        self._describe = describe  # gives the evidence that a new event states
        self._cusum = Cusum(RAISING_EVIDENCE, CUSUM_CEILING)
        self._change_point = 0  # the sample to which the next beginning or end is dated back

    def add(self, start: int) -> float:
        """Count the segment that begins at sample `start`, and return the sum.

        While the sum is 0, clean segments change nothing and need not be counted.
        """
        noise = self._noise
        cusum = self._cusum
        if noise.open:
            at_bound = cusum.total == cusum.ceiling
        else:
            at_bound = cusum.total == 0
        if at_bound:
            self._change_point = start
        if noise.open and noise.only_hum and noise.evidence > 0 and not noise.is_hum:
            # Worse has come, and needs an event of its own.
            self._events.end("noise", start, self._index)
            noise.only_hum = False
            self._events.begin("noise", start, self._describe(), self._index)
        match cusum.add(noise.evidence):
            case Phase.RAISED:
                cusum.total = cusum.ceiling  # so that even brief noise needs the full clean time to end
                noise.open = True
                noise.only_hum = noise.is_hum
                self._events.begin("noise", self._change_point, self._describe(), self._index)
            case Phase.ABSENT if noise.open:
                self._forget_event()
                self._events.end("noise", self._change_point, self._index)
        return cusum.total

    def reset(self) -> None:
        """Begin afresh if the event was open, because a gap has ended it."""
        if self._noise.open:
            self._forget_event()
            self._cusum = Cusum(RAISING_EVIDENCE, CUSUM_CEILING)

    def _forget_event(self) -> None:
        """Or a milder event after it would pass for its recovery, and end at once."""
        self._noise.open = False
        self._noise.event_excess = 0.0
        self._noise.event_misfit = 0.0
