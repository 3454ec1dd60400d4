"""Chooses the thresholds of `vt` and `af` that cost least on records with a verdict."""

import math
from itertools import product

import numpy as np

from streamcoder.monitor import atrial
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import Network
from streamcoder.monitor.events import Cusum, Phase
from streamcoder.monitor.qrs import VENTRICULAR
from streamcoder.monitor.templates import ESTABLISHED
from streamcoder.monitor.ventricular import RunBeat, run_length
from tools.training.lessons import Examples, Lessons
from tools.training.records import ALARM_RATE, ALARM_SECONDS, SOUNDING_SECONDS

FALSE_AF_COST = 6.0  # of `af` on a normal record, against a missed one
MISSED_VT_COST = 5.0  # against a false alarm, as in Challenge 2015
LEAST_RUN_ODDS = -2.0  # below these, aberrant and fusion beats make runs in Holter recordings


def _log_odds(network: Network, examples: Examples, column: int) -> list[float]:
    return [network.log_odds(*one)[column] for one in zip(examples.values, examples.usable, strict=True)]


def _as_run(examples: Examples, network: Network) -> list[RunBeat]:
    """Return an alarm's beats as the detector of runs would be told of them."""
    named = examples.values.astype(float).view(BEAT_FEATURES)[..., 0]
    is_known = named["cluster_youth"][:, 0] < (ESTABLISHED - 0.5) ** -0.5
    excess = named["excess_atoms"].min(axis=1, where=examples.usable, initial=9)
    excess[is_known] = 0
    seconds = examples.samples / ALARM_RATE
    return list(map(RunBeat, seconds.tolist(), _log_odds(network, examples, VENTRICULAR), excess.tolist()))


def vt_thresholds(lessons: Lessons, network: Network, without_sr: bool) -> tuple[float, float]:
    """Return those at which runs best tell the true ventricular alarms from the false."""
    excesses = np.arange(0.8, 0, -0.1).tolist()
    if without_sr:
        excesses = [math.inf]
    costs = dict.fromkeys(product(np.arange(0, LEAST_RUN_ODDS - 0.1, -0.5).tolist(), excesses), 0.0)
    for _, verdict, lesson in lessons:
        if not verdict or not verdict[0].startswith("Ventricular") or "beat" not in lesson:
            continue
        beats = _as_run(lesson["beat"], network)
        ends = [end for end, beat in enumerate(beats, 1) if beat.seconds > ALARM_SECONDS - SOUNDING_SECONDS]
        is_true = verdict[1] == "1"
        for limits in costs:
            sounded = any(run_length(beats[:end], *limits) for end in ends)
            if is_true and not sounded:
                costs[limits] += MISSED_VT_COST
            elif sounded and not is_true:
                costs[limits] += 1
    return min(costs, key=costs.__getitem__)


def af_threshold(lessons: Lessons, intervals: Network, atria: Network) -> float:
    """Return the one at which `af` best tells af2017's records of fibrillation from its normal ones."""
    costs = dict.fromkeys(np.arange(-2, 3.1, 0.25).tolist(), 0.0)
    for _, verdict, lesson in lessons:
        if verdict not in (("A",), ("N",)) or "atria" not in lesson:
            continue
        by_intervals = _log_odds(intervals, lesson["intervals"], 1)
        by_atria = _log_odds(atria, lesson["atria"], 1)
        is_true = verdict == ("A",)
        for threshold in costs:
            cusum = Cusum(atrial.RAISING_ODDS, atrial.HIGHEST_ODDS)
            evidence = [
                atrial.atrial_evidence(*pair, threshold) for pair in zip(by_intervals, by_atria, strict=True)
            ]
            raised = any(cusum.add(one) is Phase.RAISED for one in evidence)
            if is_true and not raised:
                costs[threshold] += 1
            elif raised and not is_true:
                costs[threshold] += FALSE_AF_COST
    return min(costs, key=costs.__getitem__)
