"""The `af` event: RR intervals with no pattern, and no P wave that repeats.

The share of intervals that match is the coefficient of sample entropy's idea (Lake and Moorman 2011,
doi:10.1152/ajpheart.00561.2010). Differences at longer lags tell bigeminy and trigeminy from it.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.kernels import Struct, brief_kernel, routine
from streamcoder.kernels.lanes import load_or, splat, total
from streamcoder.monitor.classifier import Classifiers, Features, classify, feature_layout, make_features
from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.leads import CENTRE, QRS_END, QRS_START, Traces
from streamcoder.monitor.measures import TINY, copy, log_ratio, mean, std
from streamcoder.monitor.qrs import QrsDetector
from streamcoder.monitor.ventricular import limited

SPANS = (8, 16, 40)  # intervals, in which each feature is taken
FEWEST_INTERVALS = 6
SHORTEST, LONGEST = 0.2, 3.0  # seconds
TOLERANCES = np.array([0.015, 0.04, 0.1])  # of an interval
LAGS = 4
ATRIAL_BEATS = 10
ATRIAL_POINTS = CENTRE - 9  # of a beat: from 0.28 to 0.07 s before its centre
P_POINTS = 15  # of those, in which a P wave is sought; at most LANES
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


class AtrialHistory(Struct):
    """The last `count` beats that were conducted from the atria."""

    detector: QrsDetector
    logs: Floats  # of their intervals in seconds, the latest last
    before_qrs: Floats  # leads x a ring of ATRIAL_BEATS x ATRIAL_POINTS
    intervals: Features
    interval_rows: NDArray[Any]
    atria: Features
    atrial_rows: NDArray[Any]
    count: int = 0


class AtrialFibrillation:
    def __init__(
        self, rate: float, detector: QrsDetector, classifiers: Classifiers, events: EventLog
    ) -> None:
        self._rate, self._threshold, self._events = rate, classifiers.af_threshold, events
        self._history = AtrialHistory(
            detector,
            np.zeros(SPANS[-1]),
            np.zeros((len(detector.leads), ATRIAL_BEATS, ATRIAL_POINTS)),
            *make_features(classifiers.intervals, 1, INTERVAL_FEATURES, 2),
            *make_features(classifiers.atria, len(detector.leads), ATRIAL_FEATURES, 2),
        )
        self._history.intervals.usable[:] = True
        self._recent: deque[int] = deque(maxlen=DELAY)
        self._previous: int | None = None
        self.reset(0)

    def add_beat(self, sample: int, number: int = -1) -> None:
        """Take a beat that is conducted from the atria. The detector has its waveform under `number`."""
        seconds = math.inf if self._previous is None else (sample - self._previous) / self._rate
        self._previous = sample
        self._recent.append(sample)
        if SHORTEST < seconds < LONGEST:
            enough, by_intervals, by_atria = _classify_beat(self._history, sample, seconds, number)
            if enough:
                self._weigh(atrial_evidence(by_intervals, by_atria, self._threshold), by_intervals)

    def skip_beat(self) -> None:
        """A ventricular or doubtful beat has come, and the intervals beside it say nothing of the atria."""
        self._previous = None

    def reset(self, sample: int) -> None:
        self._cusum, self._change_point = Cusum(RAISING_ODDS, HIGHEST_ODDS), sample
        self._previous, self._history.count = None, 0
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


@brief_kernel
def _classify_beat(
    history: AtrialHistory, sample: int, seconds: float, number: int
) -> tuple[bool, float, float]:
    """Whether there are enough beats by now, and the log odds by their intervals and by their P waves."""
    logs, row, atria, detector = history.logs, history.interval_rows[0], history.atria, history.detector
    copy(logs[1:], 1, logs[:-1])
    logs[-1] = math.log(seconds)
    history.count += 1
    for i in range(len(detector.leads) if number >= 0 else 0):
        atria.usable[i] = detector.usable[number, i]
        _describe_atria(history, i, detector.leads[i], detector.slopes[number, i], history.atrial_rows[i])
    if history.count < FEWEST_INTERVALS:
        return False, 0.0, 0.0
    history.intervals.sample = atria.sample = sample
    _irregularity(logs[-min(history.count, SPANS[0]) :], SPANS[0], row.last_8)
    _irregularity(logs[-min(history.count, SPANS[1]) :], SPANS[1], row.last_16)
    _irregularity(logs[-min(history.count, SPANS[2]) :], SPANS[2], row.last_40)
    classify(history.intervals)
    if number < 0:
        return True, history.intervals.log_odds[1], 0.0
    for atrial_row in history.atrial_rows:
        atrial_row.rr = row.last_8.mean
    classify(atria)
    return True, history.intervals.log_odds[1], atria.log_odds[1]


@routine
def _irregularity(logs: Floats, span: int, row: Any) -> None:
    count, product = len(logs), 0.0
    row.filled, row.mean, spread = count / span, mean(logs), std(logs) + 0.004
    for i in range(1, count):
        product += (logs[i] - row.mean) * (logs[i - 1] - row.mean)
    row.spread, row.correlation = math.log(spread), product / (count * spread**2)
    for lag in range(1, LAGS + 1):
        roots = 0.0
        for i in range(lag, count):  # roots, so that a few large changes count little
            roots += math.sqrt(min(abs(logs[i] - logs[i - lag]), 0.4))
        row.steps[lag - 1] = roots / (count - lag)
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


@routine
def _describe_atria(history: AtrialHistory, number: int, lead: Traces, slope: Floats, row: Any) -> None:
    """Add the `slope` of a beat to the ring of the lead with this `number`, and describe what that holds."""
    held, usable = history.before_qrs[number, : history.count], history.atria.usable[number]
    for i in range(ATRIAL_POINTS):
        held[(history.count - 1) % ATRIAL_BEATS, i] = slope[i] * usable
    qrs = std(slope[QRS_START:QRS_END])
    _p_wave(held, 0, qrs, lead.millivolt, row.early)
    _p_wave(held, ATRIAL_POINTS - 2 - P_POINTS, qrs, lead.millivolt, row.late)
    row.filled, row.weight = len(held) / ATRIAL_BEATS, log_ratio(lead.weight, 10.0)
    row.excess_atoms, row.agreement = lead.excess, lead.agreement


@routine
def _p_wave(beats: Floats, start: int, qrs: float, millivolt: float, row: Any) -> None:
    """How much of the P_POINTS from `start` all `beats` share."""
    sums = last = zero = splat(beats, 0)
    energy, last_energy, likeness = TINY, 0.0, 0.0
    for k in range(len(beats)):
        wave = load_or(beats[k, : start + P_POINTS], start, zero)
        own_energy = total(wave * wave)
        if k:  # the likeness of each to the one before, which one artefact cannot spoil
            likeness += (TINY + 2 * total(wave * last)) / (TINY + own_energy + last_energy)
        sums, energy, last, last_energy = sums + wave, energy + own_energy, wave, own_energy
    shared, points = TINY + total(sums * sums) / len(beats), len(beats) * P_POINTS
    size, residual = math.sqrt(shared / points), math.sqrt(max(energy - shared, 0.0) / points)
    row.coherence, row.pair_likeness = shared / energy, likeness / max(len(beats) - 1, 1)
    row.size, row.residual = log_ratio(size, 0.1 * qrs), log_ratio(residual, 0.1 * qrs)
    row.size_mv = log_ratio(size, 0.03 * millivolt)
