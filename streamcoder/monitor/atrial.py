"""Raise the `af` event when the RR intervals have no pattern and no P wave repeats.

For each beat that is conducted from the atria:

1. Keep its interval, unless the beat before was ventricular or doubtful. Such beats make any rhythm look
   irregular.
2. Describe the last 8, 16 and 40 intervals for one network. The share of intervals that match is the idea
   of the coefficient of sample entropy (Lake and Moorman 2011, doi:10.1152/ajpheart.00561.2010).
   Differences at longer lags tell fibrillation from bigeminy and trigeminy.
3. Describe what lies before the last ten QRS complexes for a second network. A P wave is the same before
   each beat, and the waves of fibrillation are not.
4. Add the two networks' log odds, or those that the waves are flutter, to a cumulative sum, so that no
   single beat decides. The event begins when the sum reaches RAISING_ODDS and ends when it is back at zero.
   Both times are dated back, to the beat at which the intervals change most plainly.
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

SPANS = (8, 16, 40)  # each feature is taken over these numbers of intervals
FEWEST_INTERVALS = 6  # before the networks are asked
SHORTEST = 0.2  # seconds; only intervals between these two are kept
LONGEST = 3.0
TOLERANCES = np.array([0.015, 0.04, 0.1])  # shares of an interval, within which two intervals match
LAGS = 4  # each interval is compared with up to this many before it
ATRIAL_BEATS = 10  # in which a common P wave is sought
ATRIAL_POINTS = CENTRE - 9  # the points of a beat from 0.28 to 0.07 s before its centre
P_POINTS = 15  # the width of a window among those, in which a P wave is sought; at most LANES
LATE_P_START = ATRIAL_POINTS - 2 - P_POINTS  # where the second window begins; the first does at 0
DELAY = 7  # beats by which the log odds trail a change of rhythm
EARLIEST = 2 * DELAY  # beats by which they may trail it further
SIDE = 8  # intervals before a beat and after it, which are compared to date a change
KEPT_BEATS = 64  # among which that is done

# These are log odds.
MOST_ATRIAL_ODDS = 3.0  # that P waves add either way, so that they cannot overrule a plainly irregular rhythm
MOST_ODDS = 3.0  # that one beat adds either way
FLUTTER_ODDS = 1.0  # above which the waves of flutter count, however regular the beats
MOST_FLUTTER_ODDS = 1.5  # that they add for each beat; less, since several beats share a window
RAISING_ODDS = 12.0
HIGHEST_ODDS = 45.0  # the sum's ceiling, which bounds how long the event outlasts its cause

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
    """Return what one beat adds to the cumulative sum, given the log odds of the two networks."""
    log_odds = intervals + limited(atria, MOST_ATRIAL_ODDS)
    return limited(log_odds - threshold, MOST_ODDS)


def plainest_change(beats: list[int], guess: int) -> int:
    """Return the beat near the one at `guess` that best parts the intervals, by their length and spread."""
    if guess not in beats[1:]:  # it is too long ago, or the rhythm has been so from the first beat
        return guess
    logs = np.log(np.diff(beats))
    middle = beats.index(guess)

    def misfit(intervals: Floats) -> float:
        return len(intervals) * math.log(intervals.std() + 0.02)

    first = max(middle - EARLIEST - SIDE, 0)
    end = min(middle + DELAY + SIDE, len(logs))
    splits = range(max(middle - EARLIEST, first + 3), min(middle + DELAY, end - 3) + 1)
    best = min(splits, key=lambda at: misfit(logs[first:at]) + misfit(logs[at:end]), default=middle)
    return beats[best]


class AtrialHistory(Struct):
    """The latest beats that were conducted from the atria, and the two networks' inputs."""

    detector: QrsDetector
    logs: Floats  # the logs of the last SPANS[-1] intervals in seconds, the latest last
    before_qrs: Floats  # slopes: leads x a ring of ATRIAL_BEATS x ATRIAL_POINTS
    intervals: Features
    interval_rows: NDArray[Any]  # the same values, as one record of INTERVAL_FEATURES
    atria: Features
    atrial_rows: NDArray[Any]  # the same values, as a record of ATRIAL_FEATURES for each lead
    count: int = 0  # the beats since the last reset


class AtrialFibrillation:
    """The detector of one stream's `af` events."""

    def __init__(
        self, rate: float, detector: QrsDetector, classifiers: Classifiers, events: EventLog
    ) -> None:
        self._rate = rate
        self._threshold = classifiers.af_threshold
        self._events = events
        self.flutter = -math.inf  # the log odds that the latest waves are atrial flutter
        leads = len(detector.leads)
        self._history = AtrialHistory(
            detector,
            np.zeros(SPANS[-1]),
            np.zeros((leads, ATRIAL_BEATS, ATRIAL_POINTS)),
            *make_features(classifiers.intervals, 1, INTERVAL_FEATURES, 2),
            *make_features(classifiers.atria, leads, ATRIAL_FEATURES, 2),
        )
        self._history.intervals.usable[:] = True
        self._recent: deque[int] = deque(maxlen=KEPT_BEATS)  # the samples of the latest beats
        self._previous: int | None = None  # the sample of the beat before, if the interval from it counts
        self.reset(0)

    @property
    def suspected(self) -> bool:
        """Whether the event is open, or may be beginning."""
        return self._cusum.phase is not Phase.ABSENT

    def add_beat(self, sample: int, number: int = -1) -> None:
        """Take a beat that is conducted from the atria.

        The detector has its waveform under `number`. Without a number, only its time is used.
        """
        previous = self._previous
        self._previous = sample
        self._recent.append(sample)
        if previous is None:
            return
        seconds = (sample - previous) / self._rate
        if SHORTEST < seconds < LONGEST:
            enough, by_intervals, by_atria = _classify_beat(self._history, sample, seconds, number)
            if enough:
                evidence = atrial_evidence(by_intervals, by_atria, self._threshold)
                of_flutter = limited(self.flutter - FLUTTER_ODDS, MOST_FLUTTER_ODDS)
                if of_flutter > 0:
                    evidence = max(evidence, of_flutter)
                self._weigh(evidence, max(by_intervals, self.flutter))

    def skip_beat(self) -> None:
        """Pass over a ventricular or doubtful beat: the intervals beside it say nothing of the atria."""
        self._previous = None

    def reset(self, sample: int) -> None:
        """Forget all beats, and end any event at `sample`."""
        self._cusum = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._change_point = sample  # to which the next beginning or end is dated back
        self._previous = None
        self._history.count = 0
        self._recent.clear()
        self._events.end("af", sample)

    def _weigh(self, evidence: float, log_odds: float) -> None:
        """Add one beat's `evidence` to the sum. An event that it raises states the `log_odds`."""
        cusum = self._cusum
        was_raised = cusum.phase is Phase.RAISED
        if was_raised:
            unchanged = evidence > 0
        else:
            unchanged = cusum.total == 0
        if unchanged:
            self._change_point = self._recent[-min(DELAY, len(self._recent))]
        match cusum.add(evidence):
            case Phase.RAISED:
                self._events.begin("af", self._dated_change(), {"log_odds": round(log_odds, 1)})
            case Phase.ABSENT if was_raised:
                self._events.end("af", self._dated_change())

    def _dated_change(self) -> int:
        return plainest_change(list(self._recent), self._change_point)


@brief_kernel
def _classify_beat(
    history: AtrialHistory, sample: int, seconds: float, number: int
) -> tuple[bool, float, float]:
    """Add a beat that came `seconds` after the last one, and ask both networks.

    Returns whether there are enough beats by now, and the log odds by their intervals and by their P waves.
    """
    logs = history.logs
    atria = history.atria
    detector = history.detector
    has_waveform = number >= 0
    copy(logs[1:], 1, logs[:-1])
    logs[-1] = math.log(seconds)
    history.count += 1
    if has_waveform:
        for i in range(len(detector.leads)):
            atria.usable[i] = detector.usable[number, i]
            _describe_atria(history, i, detector.leads[i], detector.slopes[number, i], history.atrial_rows[i])
    if history.count < FEWEST_INTERVALS:
        return False, 0.0, 0.0

    row = history.interval_rows[0]
    history.intervals.sample = sample
    atria.sample = sample
    _describe_intervals(logs[-min(history.count, SPANS[0]) :], SPANS[0], row.last_8)
    _describe_intervals(logs[-min(history.count, SPANS[1]) :], SPANS[1], row.last_16)
    _describe_intervals(logs[-min(history.count, SPANS[2]) :], SPANS[2], row.last_40)
    classify(history.intervals)
    if not has_waveform:
        return True, history.intervals.log_odds[1], 0.0

    for atrial_row in history.atrial_rows:
        atrial_row.rr = row.last_8.mean
    classify(atria)
    return True, history.intervals.log_odds[1], atria.log_odds[1]


@routine
def _describe_intervals(logs: Floats, span: int, row: Any) -> None:
    """Fill a record of _IRREGULARITY from the `logs` of up to `span` intervals."""
    count = len(logs)
    spread = std(logs) + 0.004  # the constant keeps its log finite for an exactly regular rhythm
    row.filled = count / span
    row.mean = mean(logs)
    row.spread = math.log(spread)
    product = 0.0
    for i in range(1, count):
        product += (logs[i] - row.mean) * (logs[i - 1] - row.mean)
    row.correlation = product / (count * spread**2)

    for lag in range(1, LAGS + 1):
        roots = 0.0  # of the changes, so that a few large ones count little
        for i in range(lag, count):
            roots += math.sqrt(min(abs(logs[i] - logs[i - lag]), 0.4))
        row.steps[lag - 1] = roots / (count - lag)

    for k in range(len(TOLERANCES)):
        steady = 0
        matches = 0
        repeats = 0
        for i in range(1, count):
            steady += abs(logs[i] - logs[i - 1]) < TOLERANCES[k]
            for j in range(1, i):
                match = abs(logs[i] - logs[j]) < TOLERANCES[k]
                predecessors_match = abs(logs[i - 1] - logs[j - 1]) < TOLERANCES[k]
                matches += match
                repeats += match & predecessors_match
        pairs = (count - 1) * (count - 2) / 2
        row.steady[k] = steady / (count - 1)
        row.matches[k] = math.sqrt(matches / pairs)
        row.repeats[k] = math.sqrt(repeats / pairs)


@routine
def _describe_atria(history: AtrialHistory, number: int, lead: Traces, slope: Floats, row: Any) -> None:
    """Add a beat's `slope` (POINTS) to the ring of the lead with this `number`, and fill ATRIAL_FEATURES."""
    held = history.before_qrs[number, : history.count]
    usable = history.atria.usable[number]
    newest = (history.count - 1) % ATRIAL_BEATS
    for i in range(ATRIAL_POINTS):
        held[newest, i] = slope[i] * usable  # an unusable lead adds zeros
    qrs = std(slope[QRS_START:QRS_END])
    _describe_p_wave(held, 0, qrs, lead.millivolt, row.early)
    _describe_p_wave(held, LATE_P_START, qrs, lead.millivolt, row.late)
    row.filled = len(held) / ATRIAL_BEATS
    row.weight = log_ratio(lead.weight, 10.0)
    row.excess_atoms = lead.excess
    row.agreement = lead.agreement


@routine
def _describe_p_wave(beats: Floats, start: int, qrs: float, millivolt: float, row: Any) -> None:
    """Fill a record of _P_WAVE with what all `beats` (beats x ATRIAL_POINTS) share in a window.

    The window has P_POINTS from `start`. Sizes are compared with `qrs`, the size of the QRS complex's slope.
    """
    zero = splat(beats, 0)
    sums = zero
    last = zero
    energy = TINY
    last_energy = 0.0
    likeness = 0.0  # of each beat to the one before, which one artefact cannot spoil
    for k in range(len(beats)):
        wave = load_or(beats[k, : start + P_POINTS], start, zero)
        own_energy = total(wave * wave)
        if k > 0:
            likeness += (TINY + 2 * total(wave * last)) / (TINY + own_energy + last_energy)
        sums = sums + wave
        energy += own_energy
        last = wave
        last_energy = own_energy
    shared = TINY + total(sums * sums) / len(beats)  # the part of the energy that the mean wave explains
    points = len(beats) * P_POINTS
    size = math.sqrt(shared / points)
    residual = math.sqrt(max(energy - shared, 0.0) / points)
    row.coherence = shared / energy
    row.pair_likeness = likeness / max(len(beats) - 1, 1)
    row.size = log_ratio(size, 0.1 * qrs)
    row.residual = log_ratio(residual, 0.1 * qrs)
    row.size_mv = log_ratio(size, 0.03 * millivolt)
