"""The `af` event: RR intervals with no pattern, and no P wave that repeats.

The share of intervals that match is the coefficient of sample entropy's idea (Lake and Moorman 2011,
doi:10.1152/ajpheart.00561.2010). Differences at longer lags tell bigeminy and trigeminy from it.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import kernel, routine
from streamcoder.monitor.classifier import Classifiers, Features, feature_layout
from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.levels import AGREEMENT, EXCESS, MILLIVOLT, WEIGHT
from streamcoder.monitor.measures import TINY, log_ratio, std
from streamcoder.monitor.templates import CENTRE, QRS_END, QRS_START, SLOPE
from streamcoder.monitor.ventricular import limited

SPANS = (8, 16, 40)  # intervals, in which each feature is taken
FEWEST_INTERVALS = 6
SHORTEST, LONGEST = 0.2, 3.0  # seconds
TOLERANCES = (0.015, 0.04, 0.1)  # of an interval
LAGS = 4
ATRIAL_BEATS = 10
ATRIAL_POINTS = CENTRE - 9  # of a beat: from 0.28 to 0.07 s before its centre
# In log odds.
MOST_ATRIAL_ODDS = 3.0  # that P waves add either way, so that they cannot overrule a plainly irregular rhythm
MOST_ODDS = 3.0  # that one beat adds either way
RAISING_ODDS, HIGHEST_ODDS = 12.0, 45.0
DELAY = 7  # beats by which the log odds trail a change of rhythm

_IRREGULARITY = feature_layout(
    "filled mean spread correlation",
    ("steps", (float, LAGS)),  # the mean change at each lag
    ("steady", (float, len(TOLERANCES))),  # the share of intervals that match the one before
    ("matches", (float, len(TOLERANCES))),  # the share of all pairs that match
    ("repeats", (float, len(TOLERANCES))),  # the share whose predecessors match too
)
INTERVAL_FEATURES = feature_layout(*((f"last_{span}", _IRREGULARITY) for span in SPANS))
_P_WAVE = feature_layout("coherence size residual size_mv pair_likeness")
ATRIAL_FEATURES = feature_layout(
    ("early", _P_WAVE), ("late", _P_WAVE), "filled rr excess_atoms agreement weight"
)


def atrial_evidence(intervals: float, atria: float, threshold: float) -> float:
    """What one beat adds to the sum, from its two log odds."""
    return limited(intervals + limited(atria, MOST_ATRIAL_ODDS) - threshold, MOST_ODDS)


class AtrialFibrillation:
    def __init__(self, rate: float, stats: Floats, classifiers: Classifiers, events: EventLog) -> None:
        self._rate, self._stats, self._classifiers, self._events = rate, stats, classifiers, events
        self._interval_features = Features(1, INTERVAL_FEATURES)
        self._interval_features.usable[:] = True
        self._atrial_features = Features(len(stats), ATRIAL_FEATURES)
        self._intervals = np.zeros(SPANS[-1])  # the logs of the latest, in seconds
        self._before_qrs = np.zeros((len(stats), ATRIAL_BEATS, ATRIAL_POINTS))
        self._recent: deque[int] = deque(maxlen=DELAY)
        self._previous: int | None = None
        self.reset(0)

    def add_beat(self, sample: int, waveform: Floats | None, usable: Flags) -> None:
        """Take a beat that is conducted from the atria, with its `waveform` if there is one."""
        seconds = math.inf if self._previous is None else (sample - self._previous) / self._rate
        self._previous = sample
        self._recent.append(sample)
        if not SHORTEST < seconds < LONGEST:
            return
        self._intervals[:-1], self._intervals[-1] = self._intervals[1:], math.log(seconds)
        self._count += 1
        atria = self._atrial_features
        if waveform is not None:
            _describe_atria(waveform, self._before_qrs, self._count, self._stats, usable, atria.named)
        if self._count < FEWEST_INTERVALS:
            return
        features = self._interval_features
        features.sample = atria.sample = sample
        _describe_intervals(self._intervals[-self._count :], features.named)
        by_intervals, by_atria = self._classifiers.intervals(features)[1], 0.0
        if waveform is not None:
            atria.usable[:] = usable
            atria.share(rr=features.named[0][0]["mean"])
            by_atria = self._classifiers.atria(atria)[1]
        self._weigh(atrial_evidence(by_intervals, by_atria, self._classifiers.af_threshold), by_intervals)

    def skip_beat(self) -> None:
        """A ventricular or doubtful beat has come, and the intervals beside it say nothing of the atria."""
        self._previous = None

    def reset(self, sample: int) -> None:
        self._cusum, self._count, self._change_point = Cusum(RAISING_ODDS, HIGHEST_ODDS), 0, sample
        self._previous = None
        self._recent.clear()
        self._events.end("af", sample)

    def _weigh(self, evidence: float, log_odds: float) -> None:
        cusum = self._cusum
        was_raised = cusum.phase is Phase.RAISED
        if evidence > 0 if was_raised else cusum.total == 0:
            self._change_point = self._recent[0]
        match cusum.add(evidence):
            case Phase.RAISED:
                self._events.begin("af", self._change_point, {"log_odds": round(log_odds, 1)})
            case Phase.ABSENT if was_raised:
                self._events.end("af", self._change_point)


@kernel
def _describe_intervals(intervals: Floats, features: Any) -> None:
    _irregularity(intervals[-SPANS[0] :], SPANS[0], features[0].last_8)
    _irregularity(intervals[-SPANS[1] :], SPANS[1], features[0].last_16)
    _irregularity(intervals[-SPANS[2] :], SPANS[2], features[0].last_40)


@routine
def _irregularity(logs: Floats, span: int, row: Any) -> None:
    count, total, product = len(logs), 0.0, 0.0
    for i in range(count):
        total += logs[i]
    row.filled, row.mean, spread = count / span, total / count, std(logs) + 0.004
    for i in range(1, count):
        product += (logs[i] - row.mean) * (logs[i - 1] - row.mean)
    row.spread, row.correlation = math.log(spread), product / (count * spread**2)
    for lag in range(1, LAGS + 1):
        total = 0.0
        for i in range(lag, count):  # roots, so that a few large changes count little
            total += math.sqrt(min(abs(logs[i] - logs[i - lag]), 0.4))
        row.steps[lag - 1] = total / (count - lag)
    for k in range(len(TOLERANCES)):
        steady = matches = repeats = 0
        for i in range(1, count):
            steady += abs(logs[i] - logs[i - 1]) < TOLERANCES[k]
            for j in range(1, i):
                match = abs(logs[i] - logs[j]) < TOLERANCES[k]
                matches += match
                repeats += match & (abs(logs[i - 1] - logs[j - 1]) < TOLERANCES[k])
        pairs = (count - 1) * (count - 2) / 2
        row.steady[k], row.matches[k] = steady / (count - 1), math.sqrt(matches / pairs)
        row.repeats[k] = math.sqrt(repeats / pairs)


@kernel
def _describe_atria(
    beat: Floats, before_qrs: Floats, count: int, stats: Floats, usable: Flags, features: Any
) -> None:
    """Add `beat` to the ring `before_qrs` as its number `count`, and describe what the ring holds."""
    for lead in range(len(beat)):
        for i in range(ATRIAL_POINTS):
            before_qrs[lead, (count - 1) % ATRIAL_BEATS, i] = beat[lead, SLOPE, i] * usable[lead]
        row, held = features[lead], before_qrs[lead, : min(count, ATRIAL_BEATS)]
        qrs = std(beat[lead, SLOPE, QRS_START:QRS_END])
        _p_wave(held, 0, 15, qrs, stats[lead, MILLIVOLT], row.early)
        _p_wave(held, 9, ATRIAL_POINTS - 2, qrs, stats[lead, MILLIVOLT], row.late)
        row.filled = len(held) / ATRIAL_BEATS
        row.excess_atoms, row.agreement = stats[lead, EXCESS], stats[lead, AGREEMENT]
        row.weight = log_ratio(stats[lead, WEIGHT], 10.0)


@routine
def _p_wave(beats: Floats, start: int, end: int, qrs: float, millivolt: float, row: Any) -> None:
    """How much of the points from `start` to `end` all `beats` share."""
    shared = energy = TINY
    for i in range(start, end):
        total = 0.0
        for k in range(len(beats)):
            total += beats[k, i]
            energy += beats[k, i] ** 2
        shared += total**2 / len(beats)
    likeness = 0.0
    for k in range(1, len(beats)):  # of each with the one before, which one artefact cannot spoil
        product = both = TINY
        for i in range(start, end):
            product += 2 * beats[k, i] * beats[k - 1, i]
            both += beats[k, i] ** 2 + beats[k - 1, i] ** 2
        likeness += product / both
    points = len(beats) * (end - start)
    size, residual = math.sqrt(shared / points), math.sqrt(max(energy - shared, 0.0) / points)
    row.coherence, row.pair_likeness = shared / energy, likeness / max(len(beats) - 1, 1)
    row.size, row.residual = log_ratio(size, 0.1 * qrs), log_ratio(residual, 0.1 * qrs)
    row.size_mv = log_ratio(size, 0.03 * millivolt)
