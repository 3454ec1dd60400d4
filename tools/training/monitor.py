"""Trains the monitor's networks, and writes streamcoder/monitor/weights.npz.

Run it from the checkout, with the extra `train` and STREAMCODER_DATA set: python -m tools.training.monitor
With --folds FOLDER it writes a set of networks for each fold of patients, trained without that fold.
"""

import argparse
import logging
import multiprocessing
import pickle
import zlib
from collections.abc import Iterable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from streamcoder.monitor import atrial, qrs_features
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import NETWORKS, WEIGHTS, Classifiers, Network
from streamcoder.monitor.events import Cusum, Phase
from streamcoder.monitor.findings import LABELS
from streamcoder.monitor.qrs_features import QRS_FEATURES
from streamcoder.monitor.templates import ESTABLISHED
from streamcoder.monitor.ventricular import RunBeat, run_length
from streamcoder.monitor.wave_features import POINTS, WAVE_FEATURES
from tools.training.augmentation import variant
from tools.training.lessons import Examples, Lesson, annotated_classifiers, study, study_intervals
from tools.training.network import Recipe, fit
from tools.training.records import (
    ALARM_RATE,
    ALARM_SECONDS,
    FOLDS,
    SOUNDING_SECONDS,
    fold_of,
    names_in,
    read_record,
)

CONVOLUTIONS = (8, 16), (6, 16), (6, 16), (6, 16)
RECIPES = {
    "qrs": Recipe(48, 32, 6000, 0.03, 0.1, 192, qrs_features.POINTS, CONVOLUTIONS[:3]),
    "beat": Recipe(48, 16, steps=3000, decay=0.1, jitter=0.3, members=4),
    "waves": Recipe(32, 16, 4000, 0.1, 0.1, 128, POINTS, CONVOLUTIONS),
    "intervals": Recipe(32, 16, steps=3000, decay=0.05, jitter=0.1),
    "atria": Recipe(16, 8, steps=1500, decay=0.05, jitter=0.1),
}
LAYOUTS = {
    "qrs": QRS_FEATURES,
    "beat": BEAT_FEATURES,
    "waves": WAVE_FEATURES,
    "atria": atrial.ATRIAL_FEATURES,
}
VARIANTS = {"mitdb": 80, "cudb": 20, "vfdb": 30, "ludb": 12, "alarms": 1, "af2017": 0}  # of each record
# Each database's share of a network's examples.
SHARES = {
    "qrs": {"mitdb": 0.84, "cudb": 0.1, "ludb": 0.06},
    "beat": {"mitdb": 0.86, "vfdb": 0.02, "ludb": 0.03, "af2017": 0.06, "cudb": 0.03},
    "waves": {"mitdb": 0.3, "cudb": 0.25, "vfdb": 0.2, "alarms": 0.17, "af2017": 0.07, "ludb": 0.01},
    "intervals": {"afdb": 0.55, "af2017": 0.28, "mitdb": 0.17},
    "atria": {"af2017": 0.7, "mitdb": 0.3},
}
EMPHASIS = {"beat": (1.0, 1.6, 1.4, 1.0), "waves": (1.0, 1.0, 1.0, 2.0)}  # on each class, as some are rare
FALSE_AF_COST = 6.0  # of `af` on a normal record, against a missed one
MISSED_VT_COST = 5.0  # against a false alarm, as in Challenge 2015

# A record's name, its verdict if it is whole and unchanged, and its lesson.
Lessons = list[tuple[str, tuple[str, ...], Lesson]]


def _lessons_of(classifiers: Classifiers | None, name: str) -> Lessons:
    logging.disable(logging.WARNING)  # of unknown scales
    database = name.partition("/")[0]
    random = np.random.default_rng([zlib.crc32(name.encode()), bool(classifiers)])
    if database == "afdb":
        return [(name, (), study_intervals(name, random))]
    record = read_record(name)
    count = VARIANTS[database] if classifiers else -(-VARIANTS[database] // 6)
    versions = [variant(record, random) for _ in range(count)]
    if classifiers and record.block.counts.shape[1] <= 2:
        versions.append(record)
    return [(name, one.verdict, study(one, classifiers or annotated_classifiers(one))) for one in versions]


def _gather(databases: Iterable[str], classifiers: Classifiers | None) -> Lessons:
    names = [name for database in databases for name in names_in(database)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        return [lesson for some in pool.imap(partial(_lessons_of, classifiers), names) for lesson in some]


def gather_lessons() -> Lessons:
    """A first set of networks drives the monitor, so that the next meets its mistakes."""
    first = _gather(["mitdb", "cudb", "ludb"], None)
    networks = {
        name: fit(_examples(first, name), RECIPES[name]._replace(steps=1500, members=1)) for name in NETWORKS
    }
    return _gather([*VARIANTS, "afdb"], Classifiers(**networks, vt_threshold=-1.0))


def _examples(lessons: Lessons, network: str) -> Examples:
    parts = []
    for database, share in SHARES[network].items():
        own = [
            lesson[network] for name, _, lesson in lessons if name.startswith(database) and network in lesson
        ]
        if own and (examples := Examples.joined(own)).weights.any():
            examples = Examples(*(part[examples.weights > 0] for part in examples))
            parts.append(examples._replace(weights=examples.weights * share / examples.weights.sum()))
    examples = Examples.joined(parts)
    emphasis = np.where(examples.allowed, EMPHASIS.get(network, 1.0), np.inf).min(axis=1)
    return examples._replace(weights=examples.weights * emphasis)


def _log_odds(network: Network, examples: Examples, column: int) -> list[float]:
    return [network.log_odds(*one)[column] for one in zip(examples.values, examples.usable, strict=True)]


def _vt_thresholds(lessons: Lessons, network: Network, without_sr: bool) -> tuple[float, float]:
    """Those at which runs tell the true ventricular alarms from the false at the least cost."""
    excesses = [np.inf] if without_sr else np.arange(0.8, 0, -0.1).tolist()
    costs = dict.fromkeys(product(np.arange(0, -4.1, -0.5).tolist(), excesses), 0.0)
    for _, verdict, lesson in lessons:
        if verdict and verdict[0].startswith("Ventricular") and (examples := lesson.get("beat")):
            named = examples.values.astype(float).view(BEAT_FEATURES)[..., 0]
            known = named["cluster_youth"][:, 0] < (ESTABLISHED - 0.5) ** -0.5
            excess = np.where(known, 0, named["excess_atoms"].min(axis=1, where=examples.usable, initial=9))
            odds = _log_odds(network, examples, LABELS.index("V"))
            beats = list(map(RunBeat, (examples.samples / ALARM_RATE).tolist(), odds, excess.tolist()))
            ends = [
                end for end, beat in enumerate(beats, 1) if beat.seconds > ALARM_SECONDS - SOUNDING_SECONDS
            ]
            for limits in costs:
                sounded = any(run_length(beats[:end], *limits) for end in ends)
                costs[limits] += MISSED_VT_COST * (not sounded) if verdict[1] == "1" else sounded
    return min(costs, key=costs.__getitem__)


def _af_threshold(lessons: Lessons, intervals: Network, atria: Network) -> float:
    """The same for `af` on the records of af2017 that are fibrillation or normal."""
    costs = dict.fromkeys(np.arange(-2, 3.1, 0.25).tolist(), 0.0)
    for _, verdict, lesson in lessons:
        if verdict in (("A",), ("N",)) and "atria" in lesson:
            by_intervals = _log_odds(intervals, lesson["intervals"], 1)
            odds = list(zip(by_intervals, _log_odds(atria, lesson["atria"], 1), strict=True))
            for threshold in costs:
                cusum = Cusum(atrial.RAISING_ODDS, atrial.HIGHEST_ODDS)
                raised = any(
                    cusum.add(atrial.atrial_evidence(*pair, threshold)) is Phase.RAISED for pair in odds
                )
                costs[threshold] += (not raised) if verdict == ("A",) else FALSE_AF_COST * raised
    return min(costs, key=costs.__getitem__)


def teach(lessons: Lessons, without_sr: bool) -> Classifiers:
    networks = {}
    for name, recipe in RECIPES.items():
        unseen = [LAYOUTS[name].fields["excess_atoms"][1] // 8] if without_sr and name in LAYOUTS else []
        networks[name] = fit(_examples(lessons, name), recipe, unseen)
    vt_thresholds = _vt_thresholds(lessons, networks["beat"], without_sr)
    af_threshold = _af_threshold(lessons, networks["intervals"], networks["atria"])
    return Classifiers._make([*networks.values(), *vt_thresholds, af_threshold])


def save(classifiers: Classifiers, path: Path) -> None:
    parts = {
        f"{name}.{key}": part for name in NETWORKS for key, part in vars(getattr(classifiers, name)).items()
    }
    np.savez_compressed(path, thresholds=classifiers[len(NETWORKS) :], **parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=Path, metavar="FOLDER", help="for tools.benchmarks.monitor")
    parser.add_argument("--without-sr", action="store_true", help="hide local sr from the networks")
    parser.add_argument(
        "--cache", type=Path, metavar="FILE", help="keeps the examples; delete it if a feature changes"
    )
    options = parser.parse_args()
    if options.cache and options.cache.exists():
        lessons = pickle.loads(options.cache.read_bytes())
    else:
        lessons = gather_lessons()
        if options.cache:
            options.cache.write_bytes(pickle.dumps(lessons))
    if not options.folds:
        save(teach(lessons, options.without_sr), WEIGHTS)
    for fold in range(FOLDS) if options.folds else ():
        options.folds.mkdir(parents=True, exist_ok=True)
        others = [lesson for lesson in lessons if fold_of(lesson[0]) != fold]
        save(teach(others, options.without_sr), options.folds / f"{fold}.npz")


if __name__ == "__main__":
    main()
