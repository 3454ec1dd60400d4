"""Trains the monitor's networks, and writes streamcoder/monitor/weights.npz.

Run it from the checkout, with the extra `train` and STREAMCODER_DATA set: python -m tools.training.monitor
With --folds FOLDER it writes a set of networks for each fold of patients, trained without that fold.
"""

import argparse
import logging
import math
import multiprocessing
import pickle
import zlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from streamcoder.monitor import qrs_features
from streamcoder.monitor.atrial import ATRIAL_FEATURES
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import NETWORKS, WEIGHTS, Classifiers, Network, column_of
from streamcoder.monitor.qrs import SUPRAVENTRICULAR, VENTRICULAR
from streamcoder.monitor.qrs_features import QRS_FEATURES
from streamcoder.monitor.wave_features import POINTS, WAVE_FEATURES
from tools.training.augmentation import variant
from tools.training.lessons import (
    Examples,
    Lessons,
    annotated_classifiers,
    study,
    study_intervals,
)
from tools.training.network import Recipe, fit
from tools.training.records import FOLDS, fold_of, names_in, read_record
from tools.training.thresholds import af_threshold, vt_thresholds

CONVOLUTIONS = (8, 16), (6, 16), (6, 16), (6, 16)
RECIPES = {
    "qrs": Recipe(48, 32, 6000, 0.03, 0.1, 192, qrs_features.POINTS, CONVOLUTIONS[:3]),
    "beat": Recipe(48, 16, steps=10_000, decay=0.1, jitter=0.4, members=4),
    "waves": Recipe(48, 16, 9000, 0.1, 0.1, 128, POINTS, CONVOLUTIONS),
    "intervals": Recipe(32, 16, steps=3000, decay=0.05, jitter=0.1),
    "atria": Recipe(16, 8, steps=1500, decay=0.05, jitter=0.1),
}
LAYOUTS = {
    "qrs": QRS_FEATURES,
    "beat": BEAT_FEATURES,
    "waves": WAVE_FEATURES,
    "atria": ATRIAL_FEATURES,
}
# The variants that are made of each record.
VARIANTS = {"mitdb": 60, "svdb": 45, "qtdb": 14, "cpsc2021": 8, "cpsc2019": 10, "ludb": 10}
VARIANTS |= {"cudb": 20, "vfdb": 30, "alarms": 1, "af2017": 0, "cinc2011": 1}
# Each database's share of a network's examples.
SHARES = {
    "qrs": {"mitdb": 0.46, "svdb": 0.3, "qtdb": 0.08, "cudb": 0.08, "ludb": 0.04, "cpsc": 0.04},
    "beat": {"mitdb": 0.48, "svdb": 0.35, "qtdb": 0.07, "af2017": 0.03}
    | {"vfdb": 0.02, "cudb": 0.015, "ludb": 0.015, "alarms": 0.01, "cpsc": 0.01},
    "waves": {"mitdb": 0.22, "svdb": 0.14, "qtdb": 0.04, "cudb": 0.2, "vfdb": 0.18, "alarms": 0.14}
    | {"af2017": 0.05, "ludb": 0.01, "cinc2011": 0.01, "cpsc": 0.01},
    "intervals": {"afdb": 0.46, "af2017": 0.24, "mitdb": 0.14, "svdb": 0.14, "cpsc2021": 0.02},
    "atria": {"af2017": 0.55, "mitdb": 0.22, "svdb": 0.18, "qtdb": 0.02, "cpsc2021": 0.03},
}
# On each class, as some are rare.
EMPHASIS = {"beat": (1.0, 1.5, 1.5), "waves": (1.0, 1.0, 1.2, 1.5, 2.5, 1.5)}
WITH_CLASSES = ("mitdb", "svdb", "qtdb")
WHOLE_WEIGHT = 3  # of a beat in such a record as it is, against one in a variant
MANY_ECTOPICS = 500  # the weight of one record's beats of one class, beyond which it grows only as its root


def _lessons_of(classifiers: Classifiers | None, name: str) -> Lessons:
    """Study a record and its variants. Without `classifiers`, its annotations drive the monitor."""
    logging.disable(logging.WARNING)  # of unknown scales
    database = name.partition("/")[0]
    random = np.random.default_rng([zlib.crc32(name.encode()), bool(classifiers)])
    if database == "afdb":
        return [(name, (), study_intervals(name, random))]
    record = read_record(name)
    count = VARIANTS[database]
    if not classifiers:
        count = math.ceil(count / 8)
    lessons: Lessons = []
    for _ in range(count):
        changed = variant(record, random)
        lessons.append((name, (), study(changed, classifiers or annotated_classifiers(changed))))
    if classifiers and record.block.counts.shape[1] <= 2:
        whole = study(record, classifiers)
        if "beat" in whole and database in WITH_CLASSES:
            whole["beat"].weights[:] *= WHOLE_WEIGHT
        lessons.append((name, record.verdict, whole))
    _even_out([lesson["beat"] for _, _, lesson in lessons if "beat" in lesson])
    return lessons


def _even_out(of_one_record: list[Examples]) -> None:
    """Weigh down the ectopic beats of a patient who has very many, since they are much alike."""
    for column in (SUPRAVENTRICULAR, VENTRICULAR):
        chosen = [one.allowed[:, column] & (one.allowed.sum(axis=1) == 1) for one in of_one_record]
        total = sum(one.weights[own].sum() for one, own in zip(of_one_record, chosen, strict=True))
        for one, own in zip(of_one_record, chosen, strict=True):
            one.weights[own] *= min(1, math.sqrt(MANY_ECTOPICS / (total + 1)))


def _gather(databases: Iterable[str], classifiers: Classifiers | None) -> Lessons:
    names = [name for database in databases for name in names_in(database)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        return [lesson for some in pool.imap(partial(_lessons_of, classifiers), names) for lesson in some]


def gather_lessons() -> Lessons:
    """Study all records. A first set of networks drives the monitor, so that the next meets its mistakes."""
    first = _gather(["mitdb", "svdb", "cudb", "ludb"], None)
    networks: dict[str, Network] = {}
    for name in NETWORKS:
        networks[name] = fit(_examples(first, name), RECIPES[name]._replace(steps=1500, members=1))
    return _gather([*VARIANTS, "afdb"], Classifiers(**networks, vt_threshold=-1.0))


def _examples(lessons: Lessons, network: str) -> Examples:
    """Return a network's examples, weighted by their database's share and their class's emphasis."""
    parts: list[Examples] = []
    for database, share in SHARES[network].items():
        own = [lesson for name, _, lesson in lessons if name.startswith(database) and network in lesson]
        if not own:
            continue
        examples = Examples.joined([lesson[network] for lesson in own])
        teaches = examples.weights > 0
        if teaches.any():
            examples = Examples(*(part[teaches] for part in examples))
            parts.append(examples._replace(weights=examples.weights * share / examples.weights.sum()))
    examples = Examples.joined(parts)
    emphasis = np.where(examples.allowed, EMPHASIS.get(network, 1.0), np.inf).min(axis=1)
    return examples._replace(weights=examples.weights * emphasis)


def teach(lessons: Lessons, without_sr: bool) -> Classifiers:
    """Fit all networks, and choose their thresholds."""
    networks: dict[str, Network] = {}
    for name, recipe in RECIPES.items():
        unseen: list[int] = []
        if without_sr and name in LAYOUTS:
            unseen.append(column_of(LAYOUTS[name], "excess_atoms"))
        networks[name] = fit(_examples(lessons, name), recipe, unseen)
    of_vt = vt_thresholds(lessons, networks["beat"], without_sr)
    of_af = af_threshold(lessons, networks["intervals"], networks["atria"])
    return Classifiers._make([*networks.values(), *of_vt, of_af])


def save(classifiers: Classifiers, path: Path) -> None:
    """Write what `trained_classifiers` reads."""
    parts = {}
    for name in NETWORKS:
        for key, part in vars(getattr(classifiers, name)).items():
            parts[f"{name}.{key}"] = part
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
        with options.cache.open("rb") as file:
            lessons = pickle.load(file)
    else:
        lessons = gather_lessons()
        if options.cache:
            with options.cache.open("wb") as file:
                pickle.dump(lessons, file)
    if not options.folds:
        save(teach(lessons, options.without_sr), WEIGHTS)
        return
    options.folds.mkdir(parents=True, exist_ok=True)
    for fold in range(FOLDS):
        others = [lesson for lesson in lessons if fold_of(lesson[0]) != fold]
        save(teach(others, options.without_sr), options.folds / f"{fold}.npz")


if __name__ == "__main__":
    main()
