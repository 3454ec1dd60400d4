"""Trains the monitor's networks on mitdb and vfdb, and writes streamcoder/monitor/weights.json.

Run it from the checkout, with STREAMCODER_DATA set: python -m tools.training.monitor
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamcoder.monitor.classifier import WEIGHTS, Classifier, Classifiers, Features
from streamcoder.monitor.fibrillation import WINDOW
from streamcoder.monitor.preprocessing import TICK_RATE
from tools.recordings import data_folder
from tools.training.augmentation import variant
from tools.training.network import Examples, Recipe, fit
from tools.training.records import Record, read_record, records, within

RECIPES = {
    "beat": Recipe(lead_units=24, pooled_units=12, steps=6000, decay=0.03, jitter=0.1),
    "ectopic": Recipe(lead_units=12, pooled_units=6, steps=5000, decay=0.1, jitter=0.2),
    "fibrillation": Recipe(lead_units=10, pooled_units=6, steps=1500, decay=0.1, jitter=0.2),
}
VARIANTS = 21  # of each record
VFDB_WEIGHT = 3.0  # real fibrillation is scarce
MATCH_SECONDS = 0.15
FLUTTER_MARGIN = 30  # seconds around an episode of vfdb, in which a "normal" rhythm is often much like it

Lesson = dict[str, Examples]  # by network
Samples = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Recorder:
    """A classifier that keeps the features that it is shown."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier = classifier
        self._seen: list[tuple[int, NDArray[np.float32], Flags]] = []

    def __call__(self, features: Features) -> float:
        self._seen.append((features.sample, features.values.astype(np.float32), features.usable.copy()))
        return self._classifier(features)

    def examples(self, record: Record, label: Callable[[Record, Samples], tuple[Flags, Flags]]) -> Examples:
        samples, values, usable = map(np.array, zip(*self._seen, strict=True))
        if usable.shape[1] == 1:
            values, usable = values.repeat(2, axis=1), np.column_stack([usable, np.zeros_like(usable)])
        labels, clear = label(record, samples)
        clear &= usable.any(axis=1)
        weight = 1.0 if len(record.beats) else VFDB_WEIGHT
        return Examples(values[clear], usable[clear], labels[clear], np.full(clear.sum(), weight, np.float32))


def _nearest(samples: Samples, targets: Samples) -> Samples:
    """The index of the target nearest to each sample."""
    return np.searchsorted((targets[1:] + targets[:-1]) / 2, samples)


def _label_beats(record: Record, samples: Samples) -> tuple[Flags, Flags]:
    beat = record.beats[_nearest(samples, record.beats)]
    near = np.abs(samples - beat) < MATCH_SECONDS * record.rate
    labels = near & (samples[_nearest(beat, samples)] == samples)
    return labels, (labels | ~near) & ~within(samples, record.fibrillation)


def _label_ectopic(record: Record, samples: Samples) -> tuple[Flags, Flags]:
    nearest = _nearest(samples, record.beats)
    near = np.abs(samples - record.beats[nearest]) < MATCH_SECONDS * record.rate
    symbols = record.symbols[nearest]
    return np.isin(symbols, ["V", "E"]), near & (symbols != "Q")


def _label_fibrillation(record: Record, ends: Samples) -> tuple[Flags, Flags]:
    moments = [ends - round(share * record.rate * WINDOW / TICK_RATE) for share in (0.05, 0.5, 0.95)]
    inside = np.sum([within(moment, record.fibrillation) for moment in moments], axis=0)
    unclear = np.any([within(moment, record.unclear) for moment in moments], axis=0)
    margin = round(FLUTTER_MARGIN * record.rate) * (not len(record.beats))
    beside = within(ends, [(start - margin, end + margin) for start, end in record.fibrillation])
    labels = inside == len(moments)
    return labels, labels | ((inside == 0) & ~unclear & ~beside)


LABELS = {"beat": _label_beats, "ectopic": _label_ectopic, "fibrillation": _label_fibrillation}


def _annotated_classifiers(record: Record) -> Classifiers:
    """Classifiers that read the annotations, to drive the monitor before there are networks."""

    def beat(features: Features) -> float:
        return 0.1 - np.abs(record.beats - features.sample).min(initial=10**9) / record.rate

    return Classifiers(beat, lambda _: -1.0, lambda _: -1.0)


def study(record: Record, classifiers: Classifiers | None) -> Lesson:
    """The examples that the monitor meets in a record when `classifiers` drive it."""
    recorders = dict(
        zip(Classifiers._fields, map(Recorder, classifiers or _annotated_classifiers(record)), strict=True)
    )
    record.findings(Classifiers(**recorders))
    names = Classifiers._fields if len(record.beats) else ["fibrillation"]
    return {name: recorders[name].examples(record, LABELS[name]) for name in names}


def teach(lessons: list[Lesson]) -> Classifiers:
    examples = {name: Examples.joined([each[name] for each in lessons if name in each]) for name in RECIPES}
    return Classifiers(**{name: fit(examples[name], recipe) for name, recipe in RECIPES.items()})


def electrode_motion() -> NDArray[np.float64]:
    """The noise that nstdb added to record 118, at unit RMS."""
    noisy, clean = (read_record(data_folder() / name, "original") for name in ("nstdb/118e00", "mitdb/118"))
    seconds = np.arange(len(clean.block)) / clean.rate
    added = (noisy.block.samples - clean.block.samples)[(seconds > 300) & ((seconds - 300) % 240 < 120)]
    return ((added - added.mean(axis=0)) / added.std(axis=0)).T.ravel()


def gather_lessons(
    cache: Path | None, profiles: tuple[str, ...] = ("original", "plain", "adaptive")
) -> list[tuple[str, Lesson]]:
    """Lessons by record name. A first set of networks drives the monitor, so the next meets its mistakes."""
    random, motion = np.random.default_rng(0), electrode_motion()
    versions = [[*records("mitdb", profile, cache), *records("vfdb", profile, cache)] for profile in profiles]

    def variants(count: int) -> list[Record]:
        return [
            variant(record, motion, random) for i in range(count) for record in versions[i % len(profiles)]
        ]

    classifiers = teach([study(record, None) for record in variants(2)])
    return [(record.name, study(record, classifiers)) for record in [*versions[1], *variants(VARIANTS)]]


def save(classifiers: Classifiers, path: Path) -> None:
    networks = {
        name: [part.tolist() for part in vars(network).values()]
        for name, network in classifiers._asdict().items()
    }
    path.write_text(json.dumps(networks, separators=(",", ":")) + "\n", encoding="ascii")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep decoded records")
    save(teach([lesson for _, lesson in gather_lessons(parser.parse_args().cache)]), WEIGHTS)


if __name__ == "__main__":
    main()
