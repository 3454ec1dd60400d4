"""Raise the events `vf` and `vt`, from the waves of the last seconds and from runs of ventricular beats.

Two detectors feed them. The first finds a *sustained* ventricular rhythm, also one without distinct beats:

1. For each segment, the log odds that the waves are ventricular go into a cumulative sum. While that is
   above zero the rhythm is *suspected*, and from RAISING_ODDS on it is sustained.
2. A running mean of the log odds of fibrillation against tachycardia, the *leaning*, says which it is.
3. It ends when the sum is back at zero. Artefacts can hide fibrillation, so the sum falls only slowly unless
   organised beats or quiet have come.

The second finds a *run*, which may be too brief for the first: five ventricular beats at over 100 a minute.
A run ends when two beats do not continue it, or when no beat comes for a second.

    sustained, leaning to fibrillation     vf
    else, sustained or in a run            vt
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from streamcoder.arrays import Floats
from streamcoder.kernels import inline, routine
from streamcoder.monitor.classifier import Classifiers
from streamcoder.monitor.events import Cusum, EventLog, Phase

WAVE_CLASSES = 6
OTHER, TACHYCARDIA, FIBRILLATION, QUIET, FLUTTER, RACING = range(WAVE_CLASSES)  # the network's outputs

RUN_BEATS = 5  # the fewest beats of a tachycardia
RUN_RATE = 100.0  # the beats a minute that it exceeds
LONGEST_RUN_INTERVAL = 1.0  # seconds
RUNNING_TOGETHER = 0.36  # seconds; at shorter intervals wide beats merge, and one may be missed
LAST_QRS_SECONDS = 0.15  # by which an event outlasts a run's last beat, so that it covers that QRS complex

# These are a run's longest interval over its shortest.
UNEVEN = 1.25  # artefacts come unevenly
DOUBLED = 1.7  # a beat was missed

# These are log odds.
MOST_ODDS = 4.0  # that one segment or beat adds either way, so that it takes two segments to raise an event
DOUBTFUL_ODDS = 1.0  # that a segment takes away while it shows neither organised beats nor quiet
RUN_ODDS = -1.0  # the least mean of a run's beats; each was judged alone, and their number counts too
RAISING_ODDS = 5.0
HIGHEST_ODDS = 14.0  # the sum's ceiling, which bounds how long an event outlasts its cause
SURE_QUIET = 2.0  # of quiet, which end a sustained rhythm at once
MOST_LEANING = 8  # that one segment gives either way
TO_TACHYCARDIA = -2.0  # the leaning at which `vf` gives way; it begins above 0
CERTAIN = 30.0  # stands for what is beyond doubt, and its negative for what is ruled out


class RunBeat(NamedTuple):
    """What the detector of runs knows of a beat."""

    seconds: float  # since sample 0
    log_odds: float  # that it is ventricular
    excess: float  # the least of the leads' excess atoms, or 0 if it repeats a known shape


def limited(log_odds: float, most: float = MOST_ODDS) -> float:
    """Keep log odds from -`most` to `most`."""
    if log_odds > most:
        return most
    if log_odds < -most:
        return -most
    return log_odds


class Waves(NamedTuple):
    """The log odds of each kind of window, and of the two `ventricular` ones together."""

    tachycardia: float
    fibrillation: float
    quiet: float
    flutter: float  # of the atria
    racing: float  # narrow beats that are too fast to follow
    ventricular: float


@routine
def _chance(log_odds: float) -> float:
    """Turn log odds into a probability that is never quite 0 or 1."""
    return 1 / (1 + math.exp(-min(max(log_odds, -CERTAIN), CERTAIN)))


@inline
def ventricular_odds(log_odds: Floats) -> float:
    """Return the log odds of either ventricular rhythm, given those of each of the WAVE_CLASSES."""
    ventricular = _chance(log_odds[TACHYCARDIA]) + _chance(log_odds[FIBRILLATION])
    not_ventricular = 0.0
    for other in (OTHER, QUIET, FLUTTER, RACING):
        not_ventricular += _chance(log_odds[other])
    return math.log(ventricular / not_ventricular)


@inline
def take_racing_for_fibrillation(log_odds: Floats) -> None:
    """Move the chance of RACING to that of FIBRILLATION."""
    either = _chance(log_odds[FIBRILLATION]) + _chance(log_odds[RACING])
    neither = 0.0
    for other in (OTHER, TACHYCARDIA, QUIET, FLUTTER):
        neither += _chance(log_odds[other])
    log_odds[FIBRILLATION] = math.log(either / neither)
    log_odds[RACING] = -CERTAIN


WaveOdds = tuple[float, float, float, float, float, float]  # the fields of Waves, as a kernel gives them


def _only_quiet(log_odds: float) -> WaveOdds:
    """Return the fields of Waves with these `log_odds` of quiet, and with all else ruled out."""
    return -CERTAIN, -CERTAIN, log_odds, -CERTAIN, -CERTAIN, -CERTAIN


# Where the network is not asked or not believed:
NO_WAVES = _only_quiet(-CERTAIN)  # no lead is usable
QUIET_WAVES = _only_quiet(CERTAIN)
FAINT_WAVES = _only_quiet(-0.1)  # no ventricular rhythm can be told, and no quiet


def run_length(beats: Sequence[RunBeat], least_odds: float, most_excess: float) -> int:
    """Return how many of the last beats make a tachycardia, or 0.

    A doubtful beat counts among sure ones, if its log odds are above `least_odds`. So does one that was
    missed, as happens where wide beats run into each other, and shows as an interval of twice the length.
    Artefacts come unevenly, and lower every lead's sr, while the wide beats of a tachycardia need few atoms.
    So an uneven run is none if its mean excess of atoms is above `most_excess`.
    """
    for count in (RUN_BEATS, RUN_BEATS - 1):
        if count > len(beats):
            continue
        times, odds, excess = zip(*beats[-count:], strict=True)
        all_ventricular = min(odds) > least_odds and sum(map(limited, odds)) > count * RUN_ODDS
        if not all_ventricular:
            continue
        intervals = [later - earlier for earlier, later in pairwise(times)]
        shortest = min(intervals)
        longest = max(intervals)
        one_missed = longest > DOUBLED * shortest and shortest < RUNNING_TOGETHER and min(odds) > 0
        complete = count == RUN_BEATS or one_missed
        fast = RUN_RATE * (times[-1] - times[0]) < 60 * (RUN_BEATS - 1)
        artefacts = longest > UNEVEN * shortest and sum(excess) > count * most_excess
        if complete and fast and not artefacts:
            return count
    return 0


class VentricularRhythm:
    """The detector of one stream's `vf` and `vt` events. Positions are samples."""

    def __init__(self, rate: float, classifiers: Classifiers, events: EventLog) -> None:
        self.suspected = False  # a sustained rhythm is under way, or may be beginning
        self.sustained = False
        self.fibrillating = False
        self.last_sign = 0  # where the waves last looked ventricular
        self._first_sign = 0  # where they began to
        self._rate = rate
        self._events = events
        self._least_odds = classifiers.vt_threshold
        self._most_excess = classifiers.artefact_threshold
        self._cusum = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._leaning = 0.0  # to fibrillation rather than tachycardia
        self._beats: deque[RunBeat] = deque(maxlen=RUN_BEATS)
        self._run_end: int | None = None  # the latest beat of a run that goes on

    @property
    def in_run(self) -> bool:
        return self._run_end is not None

    def add_waves(self, waves: Waves, window: range, organised: bool) -> None:
        """Take the waves of the samples in `window`. Beats are `organised` if they repeat a known shape."""
        log_odds = waves.ventricular
        if not self.suspected:
            if log_odds <= 0:  # as nearly always
                return
            self._first_sign = window.start
            self._leaning = 0.0
        if log_odds > 0:
            self.last_sign = window.stop - len(window) // 4
            leaning = limited(waves.fibrillation - waves.tachycardia, MOST_LEANING)
            self._leaning += (leaning - self._leaning) / 3

        was_sustained = self.sustained
        self._cusum.add(self._evidence_of(waves, organised))
        self.sustained = self._cusum.phase is Phase.RAISED
        self.suspected = self._cusum.phase is not Phase.ABSENT
        if self.sustained and was_sustained:
            self._raise(window.start, log_odds)
        elif self.sustained:
            self._raise(self._first_sign, log_odds)
        elif was_sustained:
            self._end(self.last_sign)

    def add_beat(self, sample: int, log_odds: float, excess: float) -> None:
        """Take the next beat, with the values of a RunBeat, and begin, continue or end a run."""
        self.wait_until(sample)
        self._beats.append(RunBeat(sample / self._rate, log_odds, excess))
        if log_odds <= self._least_odds and self._run_end is None:  # as nearly always
            return
        samples = [round(beat.seconds * self._rate) for beat in self._beats]
        count = run_length(list(self._beats), self._least_odds, self._most_excess)
        if count:
            self._run_end = sample
            if not self.fibrillating:
                start = samples[-count]
                rate = round(60 * self._rate * (RUN_BEATS - 1) / (sample - start))
                self._events.begin("vt", start, {"rate": rate})
        elif self._run_end is not None:
            two_beats_ago = samples[max(len(samples) - 3, 0)]
            if self._run_end <= two_beats_ago:
                self._end_run()

    def wait_until(self, sample: int) -> None:
        """Note that no further beat came before `sample`, which may end a run."""
        if not self._beats:
            return
        silence = sample / self._rate - self._beats[-1].seconds
        if silence > LONGEST_RUN_INTERVAL:
            self._beats.clear()
            self._end_run()

    def reset(self, sample: int) -> None:
        """Forget the waves and the beats, and end any event at `sample`."""
        self._cusum = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._run_end = None
        self.sustained = False
        self.suspected = False
        self._beats.clear()
        self._end(sample)

    def _evidence_of(self, waves: Waves, organised: bool) -> float:
        """Return what one segment adds to the cumulative sum."""
        if waves.quiet > SURE_QUIET:
            return -HIGHEST_ODDS
        evidence = limited(waves.ventricular)
        may_be_hidden = self.sustained and not organised and waves.quiet < 0
        if may_be_hidden:
            return max(evidence, -DOUBTFUL_ODDS)
        return evidence

    def _raise(self, start: int, log_odds: float) -> None:
        """Have the event open that the leaning calls for, and not the other. A change dates from `start`."""
        if self.fibrillating:
            self.fibrillating = self._leaning > TO_TACHYCARDIA
        else:
            self.fibrillating = self._leaning > 0
        if self.fibrillating:
            self._events.end("vt", start)
            self._events.begin("vf", start, {"log_odds": round(log_odds, 1)})
        else:
            self._events.end("vf", start)
            self._events.begin("vt", start, {"log_odds": round(log_odds, 1)})

    def _end_run(self) -> None:
        """End the run, if any, and its event unless the waves keep that open."""
        last_beat = self._run_end
        self._run_end = None
        if last_beat is not None and not self.sustained:
            self._end(last_beat + round(LAST_QRS_SECONDS * self._rate))

    def _end(self, sample: int) -> None:
        """End `vf`, and `vt` unless a run keeps that open."""
        self.fibrillating = False
        self._events.end("vf", sample)
        if not self.in_run:
            self._events.end("vt", sample)
