"""The events `vf` and `vt`, from the waves of the last seconds and from runs of ventricular beats.

Two detectors feed them. A CUSUM of the waves' log odds finds a sustained ventricular rhythm, also one without
distinct beats, and their leaning says which of the two it is. The beats find runs, which may be brief.

    sustained, leaning to fibrillation     vf
    else, sustained or in a run            vt
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from streamcoder.kernels import inline, routine
from streamcoder.monitor.classifier import Classifiers
from streamcoder.monitor.events import Cusum, EventLog, Phase

RUN_BEATS, RUN_RATE = 5, 100.0  # the least of a tachycardia; a minute
LONGEST_RUN_INTERVAL = 1.0  # seconds
RUNNING_TOGETHER = 0.36  # seconds
UNEVEN, DOUBLED = 1.25, 1.7  # a run's longest interval over its shortest
# In log odds.
MOST_ODDS = 4.0  # that one segment or beat adds either way, so that it takes two segments to raise an event
DOUBTFUL_ODDS = 1.0  # that a segment takes away while it shows neither organised beats nor quiet
RAISING_ODDS, HIGHEST_ODDS = 5.0, 14.0  # the ceiling bounds how long an event outlasts its cause
SURE_QUIET = 2.0  # which ends it at once
TO_TACHYCARDIA = -2.0  # the leaning at which `vf` gives way


class RunBeat(NamedTuple):
    seconds: float
    log_odds: float  # that it is ventricular
    excess: float  # the least of the leads' excess atoms, or 0 if it repeats a known shape


def limited(log_odds: float, most: float = MOST_ODDS) -> float:
    return most if log_odds > most else -most if log_odds < -most else log_odds


class Waves(NamedTuple):
    """The log odds of each kind of window, and of the two `ventricular` ones together."""

    tachycardia: float
    fibrillation: float
    quiet: float
    ventricular: float


@routine
def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-min(max(log_odds, -30.0), 30.0)))


@inline
def ventricular_odds(other: float, tachycardia: float, fibrillation: float, quiet: float) -> float:
    """From the log odds of the classifier's WAVE_CLASSES."""
    return math.log((_chance(tachycardia) + _chance(fibrillation)) / (_chance(other) + _chance(quiet)))


WAVE_CLASSES = 4
# The fields of Waves, where the classifier is not asked or not believed.
NO_WAVES = -30.0, -30.0, -30.0, -30.0  # no lead is usable
QUIET_WAVES = -30.0, -30.0, 30.0, -30.0
FAINT_WAVES = -30.0, -30.0, -0.1, -30.0  # no ventricular rhythm can be told, and no quiet


def run_length(beats: Sequence[RunBeat], least_odds: float, most_excess: float) -> int:
    """How many of the last beats make a tachycardia, or 0.

    A doubtful beat counts among sure ones. So does one that was missed, as happens where wide beats run into
    each other, and shows as an interval of twice the length. Artefacts come unevenly, and lower every lead's
    sr, while the wide beats of a tachycardia need few atoms.
    """
    for count in range(min(len(beats), RUN_BEATS), RUN_BEATS - 2, -1):
        times, odds, excess = zip(*beats[-count:], strict=True)
        if min(odds) <= least_odds or sum(map(limited, odds)) <= 0:
            continue
        shortest, *_, longest = sorted(later - earlier for earlier, later in pairwise(times))
        one_missed = longest > DOUBLED * shortest and shortest < RUNNING_TOGETHER and min(odds) > 0
        fast = RUN_RATE * (times[-1] - times[0]) < 60 * (RUN_BEATS - 1)
        artefacts = longest > UNEVEN * shortest and sum(excess) > count * most_excess
        if fast and not artefacts and (count == RUN_BEATS or one_missed):
            return count
    return 0


class VentricularRhythm:
    def __init__(self, rate: float, classifiers: Classifiers, events: EventLog) -> None:
        self.last_sign = 0  # the sample at which the waves last looked ventricular
        self.sustained = self.fibrillating = False
        self.suspected = False  # a sustained rhythm is under way, or may be beginning
        self._rate, self._events = rate, events
        self._limits = classifiers.vt_threshold, classifiers.artefact_threshold
        self._cusum = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._first_sign = 0
        self._leaning = 0.0  # to fibrillation rather than tachycardia
        self._beats: deque[RunBeat] = deque(maxlen=RUN_BEATS)
        self._run_end: int | None = None  # the latest beat of a run that goes on

    @property
    def in_run(self) -> bool:
        return self._run_end is not None

    def add_waves(self, waves: Waves, window: range, organised: bool) -> None:
        """Artefacts can hide fibrillation, so it ends slowly unless `organised` beats or quiet have come."""
        log_odds, was_sustained = waves.ventricular, self.sustained
        if not self.suspected:
            if log_odds <= 0:  # as nearly always
                return
            self._first_sign, self._leaning = window.start, 0.0
        if log_odds > 0:
            self.last_sign = window.stop - len(window) // 4
            self._leaning += (limited(waves.fibrillation - waves.tachycardia, 8) - self._leaning) / 3
        doubtful = was_sustained and not organised and waves.quiet < 0
        evidence = max(limited(log_odds), -DOUBTFUL_ODDS if doubtful else -MOST_ODDS)
        self._cusum.add(-HIGHEST_ODDS if waves.quiet > SURE_QUIET else evidence)
        self.sustained, self.suspected = (
            self._cusum.phase is Phase.RAISED,
            self._cusum.phase is not Phase.ABSENT,
        )
        if self.sustained:
            start = window.start if was_sustained else self._first_sign
            self.fibrillating = self._leaning > (TO_TACHYCARDIA if self.fibrillating else 0)
            kind, other = ("vf", "vt") if self.fibrillating else ("vt", "vf")
            self._events.end(other, start)
            self._events.begin(kind, start, {"log_odds": round(log_odds, 1)})
        elif was_sustained:
            self._end(self.last_sign)

    def add_beat(self, sample: int, log_odds: float, excess: float) -> None:
        self.wait_until(sample)
        self._beats.append(RunBeat(sample / self._rate, log_odds, excess))
        if log_odds <= self._limits[0] and self._run_end is None:  # as nearly always
            return
        samples = [round(beat.seconds * self._rate) for beat in self._beats]
        if count := run_length([*self._beats], *self._limits):
            self._run_end = sample
            if not self.fibrillating:
                rate = round(60 * self._rate * (RUN_BEATS - 1) / (sample - samples[-count]))
                self._events.begin("vt", samples[-count], {"rate": rate})
        elif self._run_end is not None and self._run_end <= samples[max(len(samples) - 3, 0)]:
            self._end_run()

    def wait_until(self, sample: int) -> None:
        """Be told that no beat came before `sample`."""
        if self._beats and sample / self._rate - self._beats[-1].seconds > LONGEST_RUN_INTERVAL:
            self._beats.clear()
            self._end_run()

    def reset(self, sample: int) -> None:
        self._cusum, self._run_end = Cusum(RAISING_ODDS, HIGHEST_ODDS), None
        self.sustained = self.suspected = False
        self._beats.clear()
        self._end(sample)

    def _end_run(self) -> None:
        end, self._run_end = self._run_end, None
        if end is not None and not self.sustained:
            self._end(end + round(0.15 * self._rate))  # the last QRS complex

    def _end(self, sample: int) -> None:
        self.fibrillating = False
        self._events.end("vf", sample)
        if not self.in_run:
            self._events.end("vt", sample)
