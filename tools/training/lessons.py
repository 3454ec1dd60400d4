"""Examples for the networks: the features that the monitor meets in a record, with what is known of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.monitor.atrial import AtrialFibrillation
from streamcoder.monitor.classifier import NETWORKS, Classifier, Classifiers, Features
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.leads import TICK_RATE, make_traces
from streamcoder.monitor.preprocessing import make_band_pass
from streamcoder.monitor.qrs import make_detector
from streamcoder.monitor.wave_features import WINDOW
from tools.training.records import Record, Rhythm, Samples, read_intervals

MATCH_SECONDS = 0.15
AFDB_RATE = 250
EASY_ODDS, EASY_WEIGHT = 5.0, 0.2  # of examples that the first networks got right with ease

Flags = NDArray[np.bool_]


class Examples(NamedTuple):
    samples: Samples
    values: NDArray[np.float16]  # examples x 2 leads x features
    usable: Flags
    allowed: Flags  # examples x classes: those that the label leaves open
    weights: NDArray[np.float32]  # 0 where it leaves all open

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


Lesson = dict[str, Examples]  # by network


def _table(classes: str, allowed: dict[object, str]) -> Callable[[NDArray], Flags]:  # type: ignore[type-arg]
    """From labels to the `classes` that each allows. One that is not listed allows all."""
    return lambda labels: np.array(
        [[name in allowed.get(label, classes) for name in classes] for label in labels.tolist()], bool
    ).reshape(-1, len(classes))


# An aberrant beat (a) looks ventricular. "s" is a made-up beat without a P wave.
_BY_SYMBOL = _table(
    "NSVQ",
    dict.fromkeys("NLRBejn", "N")
    | dict.fromkeys("AJS", "S")
    | dict.fromkeys("VEr", "V")
    | {"/": "Q", "f": "NQ", "F": "N", "a": "SV", "s": "NS"},
)
_BY_RHYTHM = _table("NSVQ", {Rhythm.AF: "NV", Rhythm.VT_OR_VF: "V", Rhythm.VT: "V"})
_WAVES = _table(
    "otfq",  # other, tachycardia, fibrillation, quiet
    dict.fromkeys([Rhythm.PLAIN, Rhythm.AF, Rhythm.NOT_VENTRICULAR], "o")
    | {Rhythm.NOT_VF: "otq", Rhythm.VT: "t", Rhythm.VF: "f", Rhythm.VT_OR_VF: "tf", Rhythm.QUIET: "q"},
)
_ATRIAL = _table("na", {Rhythm.PLAIN: "n", Rhythm.AF: "a"})


class Recorder:
    """A classifier that keeps the features that it is shown."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier = classifier
        self.seen: list[tuple[int, NDArray[np.float16], Flags, list[float]]] = []

    def __call__(self, features: Features) -> list[float]:
        odds = self._classifier(features)
        self.seen.append((features.sample, features.values.astype(np.float16), features.usable.copy(), odds))
        return odds

    def examples(self, label: Callable[[Samples], Flags]) -> Examples:
        samples, values, usable, odds = map(np.array, zip(*self.seen, strict=True))
        if usable.shape[1] == 1:
            values, usable = values.repeat(2, axis=1), np.column_stack([usable, np.zeros_like(usable)])
        allowed = label(samples)
        weights = usable.any(axis=1) & allowed.any(axis=1) & ~allowed.all(axis=1)
        easy = np.where(allowed, odds, -np.inf).max(axis=1) > EASY_ODDS
        return Examples(
            samples, values, usable, allowed, (weights * np.where(easy, EASY_WEIGHT, 1)).astype(np.float32)
        )


def _nearest(samples: Samples, targets: Samples) -> Samples:
    """The index of the target nearest to each sample."""
    return np.searchsorted((targets[1:] + targets[:-1]) / 2, samples)


def _at(values: NDArray, samples: Samples) -> NDArray:  # type: ignore[type-arg]
    return values[np.clip(samples, 0, len(values) - 1)]


def _label_qrs(record: Record, samples: Samples) -> Flags:
    if not len(record.beats):
        return np.ones((len(samples), 2), bool)
    beat = record.beats[_nearest(samples, record.beats)]
    near = np.abs(samples - beat) < MATCH_SECONDS * record.rate
    is_beat = near & (samples[_nearest(beat, samples)] == samples)
    return np.column_stack([~is_beat, near]) | ~_at(record.marked, samples)[:, None]


def _label_beat(record: Record, samples: Samples) -> Flags:
    allowed = _BY_RHYTHM(_at(record.rhythm, samples))
    if record.verdict == ("N",):
        allowed[:, 1:] = False
    elif record.name.startswith(("af2017", "ludb")):
        allowed[:, 3] = False
    if len(record.beats):
        nearest = _nearest(samples, record.beats)
        near = np.abs(samples - record.beats[nearest]) < MATCH_SECONDS * record.rate
        typed = near & (record.symbols[nearest] != "?")
        allowed[typed] = _BY_SYMBOL(record.symbols[nearest][typed])
        allowed[~near & _at(record.marked, samples)] = _BY_SYMBOL(
            np.array(["N"])
        )  # a false beat is no ectopic
    return allowed


def _label_waves(record: Record, ends: Samples) -> Flags:
    window = record.rate * WINDOW / TICK_RATE
    each = [_WAVES(_at(record.rhythm, ends - round(share * window))) for share in (0.05, 0.35, 0.65, 0.95)]
    allowed = np.any(each, axis=0)
    if len(record.beats):
        beats = np.diff(np.searchsorted(record.beats, [ends - window, ends]), axis=0)[0]
        inner = np.diff(np.searchsorted(record.beats, [ends - 0.85 * window, ends - 0.1 * window]), axis=0)[0]
        allowed[:, 3] = np.where(inner > 0, False, allowed[:, 3] | allowed[:, 0])
        known_empty = (beats == 0) & _at(record.marked, ends) & (ends > window)
        allowed[known_empty & ~allowed[:, 1:3].any(axis=1), 0] = False
    allowed[ends < window, 3] = True
    return allowed


def _label_atrial(rhythm: NDArray[np.int8], rate: float, samples: Samples) -> Flags:
    return _ATRIAL(_at(rhythm, samples - round(2 * rate))) | _ATRIAL(_at(rhythm, samples - round(8 * rate)))


def annotated_classifiers(record: Record) -> Classifiers:
    """Classifiers that read the annotations, to drive the monitor before there are networks."""

    def qrs(features: Features) -> list[float]:
        return [0.0, 4 - 40 * np.abs(record.beats - features.sample).min(initial=10**9) / record.rate]

    return Classifiers(
        qrs, lambda _: [1.0, -1, -1, -1], lambda _: [3.0, -3, -3, -3], *[lambda _: [1.0, -1.0]] * 2
    )


def study(record: Record, classifiers: Classifiers) -> Lesson:
    """The examples that the monitor meets in a record when `classifiers` drive it."""
    recorders = {name: Recorder(getattr(classifiers, name)) for name in NETWORKS}
    record.findings(classifiers._replace(**recorders))
    labels: dict[str, Callable[[Samples], Flags]] = {
        "qrs": lambda samples: _label_qrs(record, samples),
        "beat": lambda samples: _label_beat(record, samples),
        "waves": lambda samples: _label_waves(record, samples),
    }
    labels["intervals"] = labels["atria"] = lambda samples: _label_atrial(record.rhythm, record.rate, samples)
    return {name: recorder.examples(labels[name]) for name, recorder in recorders.items() if recorder.seen}


def follow_intervals(beats: Samples, classifiers: Classifiers) -> EventLog:
    """The `af` events of beats that have no waveform, as in afdb."""
    events = EventLog("", [])
    idle = make_detector(make_band_pass([make_traces()], AFDB_RATE, 0), classifiers)
    detector = AtrialFibrillation(AFDB_RATE, idle, classifiers, events)
    for sample in beats.tolist():
        detector.add_beat(sample)
    detector.reset(int(beats[-1]))
    return events


def study_intervals(name: str, random: np.random.Generator) -> Lesson:
    """Excerpts of a record of afdb, which are short so that many examples have few intervals."""
    beats, rhythm = read_intervals(name)
    recorder = Recorder(lambda _: [1.0, -1.0])
    for first in random.integers(len(beats) - 80, size=150):
        follow_intervals(beats[first : first + 80], Classifiers(*[recorder] * 5))
    return {"intervals": recorder.examples(lambda samples: _label_atrial(rhythm, AFDB_RATE, samples))}
