"""Examples for the networks: the features that the monitor meets in a record, with what is known of each.

Few records say everything. One has rhythms but no beats, and another beats but no classes. So a label is the
set of classes that it *allows*, and a network is only taught to stay within that set.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.monitor import Event, Finding
from streamcoder.monitor.atrial import AtrialFibrillation
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import NETWORKS, Classifier, Classifiers, Features
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.leads import TICK_RATE, make_traces
from streamcoder.monitor.preprocessing import make_band_pass
from streamcoder.monitor.qrs import BEAT_CLASSES, NORMAL, SUPRAVENTRICULAR, VENTRICULAR, make_detector
from streamcoder.monitor.templates import EARLY
from streamcoder.monitor.ventricular import FIBRILLATION, FLUTTER, OTHER, QUIET, TACHYCARDIA, WAVE_CLASSES
from streamcoder.monitor.wave_features import WINDOW
from tools.training.records import ATRIAL, Record, Rhythm, Samples, Span, read_intervals, within

MATCH_SECONDS = 0.15
AFDB_RATE = 250
USUAL_DISTANCE = 0.45  # the feature `distance` of a beat that is like the dominant ones
EASY_ODDS = 5.0  # with which the first networks got an example right
EASY_WEIGHT = 0.2  # of such an example

Flags = NDArray[np.bool_]


class Examples(NamedTuple):
    samples: Samples
    values: NDArray[np.float16]  # examples x 2 leads x features
    usable: Flags  # examples x 2 leads
    allowed: Flags  # examples x classes: those that the label leaves open
    weights: NDArray[np.float32]  # 0 where it leaves all open

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


Lesson = dict[str, Examples]  # by network
# A record's name, its verdict if it is whole and unchanged, and its lesson.
Lessons = list[tuple[str, tuple[str, ...], Lesson]]


def _table(classes: str, allowed: dict[Any, str]) -> Callable[[NDArray[Any]], Flags]:
    """Return a function from labels to the `classes` that each allows. One that is not listed allows all."""

    def look_up(labels: NDArray[Any]) -> Flags:
        rows = [[name in allowed.get(label, classes) for name in classes] for label in labels.tolist()]
        return np.array(rows, bool).reshape(-1, len(classes))

    return look_up


_BY_SYMBOL = _table(
    "NSV",
    dict.fromkeys("NLRBejnF/f", "N")  # paced beats are told by their spikes
    | dict.fromkeys("AaJS", "S")
    | dict.fromkeys("VEr", "V")
    | {"s": "NS"},  # a made-up beat without a P wave
)
_BY_RHYTHM = _table("NSV", dict.fromkeys(ATRIAL, "NV") | {Rhythm.VT_OR_VF: "V", Rhythm.VT: "V"})
_WAVES = _table(
    "otfqar",  # other, tachycardia, fibrillation, quiet, atrial flutter, racing
    {
        Rhythm.UNKNOWN: "otfqa",
        Rhythm.PLAIN: "o",
        Rhythm.AF: "oa",
        Rhythm.FLUTTER: "a",
        Rhythm.NOT_VENTRICULAR: "oa",
        Rhythm.NOT_VF: "otqa",
        Rhythm.VT: "t",
        Rhythm.VF: "f",
        Rhythm.VT_OR_VF: "tf",
        Rhythm.QUIET: "q",
        Rhythm.RACING: "r",
        Rhythm.NEARLY_RACING: "or",
    },
)
_ATRIAL = _table("na", {Rhythm.PLAIN: "n", Rhythm.AF: "a"})  # flutter may be regular


class Recorder:
    """A classifier that keeps the features that it is shown."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier = classifier
        self.seen: list[tuple[int, NDArray[np.float16], Flags, list[float]]] = []

    def __call__(self, features: Features) -> list[float]:
        odds = self._classifier(features)
        self.seen.append((features.sample, features.values.astype(np.float16), features.usable.copy(), odds))
        return odds

    def first_leads(self, layout: np.dtype[np.void]) -> NDArray[np.void]:
        """Return the features of each example's first lead, by their names."""
        return np.array([values[0] for _, values, _, _ in self.seen], float).view(layout)[:, 0]

    def examples(self, label: Callable[[Samples], Flags]) -> Examples:
        samples, values, usable, odds = map(np.array, zip(*self.seen, strict=True))
        if usable.shape[1] == 1:  # it gets a second lead that is never usable
            values = values.repeat(2, axis=1)
            usable = np.column_stack([usable, np.zeros_like(usable)])
        allowed = label(samples)
        teaches = usable.any(axis=1) & allowed.any(axis=1) & ~allowed.all(axis=1)
        is_easy = np.where(allowed, odds, -np.inf).max(axis=1) > EASY_ODDS
        weights = teaches * np.where(is_easy, EASY_WEIGHT, 1)
        return Examples(samples, values, usable, allowed, weights.astype(np.float32))


def _nearest(samples: Samples, targets: Samples) -> Samples:
    """Return the index of the target that is nearest to each sample."""
    return np.searchsorted((targets[1:] + targets[:-1]) / 2, samples)


def _at(values: NDArray[Any], samples: Samples) -> NDArray[Any]:
    return values[np.clip(samples, 0, len(values) - 1)]


def _reach(record: Record) -> float:
    """Return the samples within which a peak is a beat's. In a fast heart, the T wave lies closer."""
    reach = MATCH_SECONDS * record.rate
    if len(record.beats) > 1:
        return min(reach, 0.3 * float(np.median(np.diff(record.beats))))
    return reach


def _label_qrs(record: Record, samples: Samples) -> Flags:
    """The peak that is nearest to a beat must be taken for one, and others that are near it may be."""
    if not len(record.beats):
        return np.ones((len(samples), 2), bool)
    beat = record.beats[_nearest(samples, record.beats)]
    near = np.abs(samples - beat) < _reach(record)
    is_beat = near & (samples[_nearest(beat, samples)] == samples)
    is_known = _at(record.marked, samples) & (_at(record.rhythm, samples) != Rhythm.RACING)
    return np.column_stack([~is_beat, near]) | ~is_known[:, None]


def _label_beat(record: Record, samples: Samples, features: NDArray[np.void], af: list[Span]) -> Flags:
    """`af` has the times in which the monitor had that event open."""
    rhythm = _at(record.rhythm, samples)
    allowed = _BY_RHYTHM(rhythm)
    # Where beats have no labels and the rhythm is not ventricular, those of the usual shape are not either.
    is_usual = (features["distance"] < USUAL_DISTANCE) & (features["rr_ratio"] > EARLY)
    allowed[is_usual & (rhythm == Rhythm.NOT_VENTRICULAR), VENTRICULAR] = False
    if record.name.startswith("vfdb"):
        allowed[is_usual & (rhythm == Rhythm.NOT_VENTRICULAR), SUPRAVENTRICULAR] = False
    if record.verdict == ("N",):
        allowed[:, SUPRAVENTRICULAR:] = False

    if len(record.beats):
        nearest = _nearest(samples, record.beats)
        near = np.abs(samples - record.beats[nearest]) < _reach(record)
        typed = near & (record.symbols[nearest] != "?")
        allowed[typed] = _BY_SYMBOL(record.symbols[nearest][typed])
        is_false = ~near & _at(record.marked, samples)
        allowed[is_false] = _BY_SYMBOL(np.array(["N"]))  # so that it is no ectopic

    # During `af` the monitor turns S into N, so the network need not learn to pass over early beats there.
    allowed[allowed[:, NORMAL] & within(samples, af), SUPRAVENTRICULAR] = True
    return allowed


def _label_waves(record: Record, ends: Samples) -> Flags:
    """A window may be taken for any rhythm that it holds."""
    window = record.rate * WINDOW / TICK_RATE
    each = [_WAVES(_at(record.rhythm, ends - round(share * window))) for share in (0.05, 0.35, 0.65, 0.95)]
    allowed = np.any(each, axis=0)
    if len(record.beats):
        # It is quiet if it has no beat, and may be if its beats lie at its edges.
        has_beats = _beats_between(record, ends - window, ends) > 0
        has_inner_beats = _beats_between(record, ends - 0.85 * window, ends - 0.1 * window) > 0
        allowed[:, QUIET] = ~has_inner_beats & allowed[:, [OTHER, QUIET, FLUTTER]].any(axis=1)
        known_empty = ~has_beats & _at(record.marked, ends) & (ends > window)
        allowed[known_empty & ~allowed[:, [TACHYCARDIA, FIBRILLATION]].any(axis=1), OTHER] = False
    is_unfilled = ends < window
    allowed[is_unfilled, QUIET] = True
    allowed[is_unfilled & allowed[:, FLUTTER], OTHER] = True
    return allowed


def _beats_between(record: Record, starts: NDArray[Any], ends: NDArray[Any]) -> Samples:
    return np.searchsorted(record.beats, ends) - np.searchsorted(record.beats, starts)


def _label_atrial(rhythm: NDArray[np.int8], rate: float, samples: Samples) -> Flags:
    """The features look back some seconds, so near a change either rhythm is allowed."""
    return _ATRIAL(_at(rhythm, samples - round(2 * rate))) | _ATRIAL(_at(rhythm, samples - round(8 * rate)))


def annotated_classifiers(record: Record) -> Classifiers:
    """Return classifiers that read the annotations, to drive the monitor before there are networks."""

    def qrs(features: Features) -> list[float]:
        seconds = np.abs(record.beats - features.sample).min(initial=10**9) / record.rate
        return [0.0, 4 - 40 * seconds]

    def always_the_first_of(classes: int) -> Classifier:
        return lambda _: [3.0] + [-3.0] * (classes - 1)

    return Classifiers(qrs, *map(always_the_first_of, (BEAT_CLASSES, WAVE_CLASSES, 2, 2)))


def _times_of_af(findings: list[Finding]) -> list[Span]:
    events = [one for one in findings if isinstance(one, Event) and one.kind == "af"]
    return [(event.raised, event.end) for event in events if event.end is not None]


def study(record: Record, classifiers: Classifiers) -> Lesson:
    """Return the examples that the monitor meets in a record when `classifiers` drive it."""
    recorders = {name: Recorder(getattr(classifiers, name)) for name in NETWORKS}
    af = _times_of_af(record.findings(classifiers._replace(**recorders)))
    labels: dict[str, Callable[[Samples], Flags]] = {
        "qrs": lambda at: _label_qrs(record, at),
        "beat": lambda at: _label_beat(record, at, recorders["beat"].first_leads(BEAT_FEATURES), af),
        "waves": lambda at: _label_waves(record, at),
        "intervals": lambda at: _label_atrial(record.rhythm, record.rate, at),
        "atria": lambda at: _label_atrial(record.rhythm, record.rate, at),
    }
    return {name: recorder.examples(labels[name]) for name, recorder in recorders.items() if recorder.seen}


def follow_intervals(beats: Samples, classifiers: Classifiers) -> EventLog:
    """Return the `af` events of beats that have no waveform, as in afdb."""
    events = EventLog("", [])
    idle = make_detector(make_band_pass([make_traces()], AFDB_RATE, 0), classifiers)
    detector = AtrialFibrillation(AFDB_RATE, idle, classifiers, events)
    for sample in beats.tolist():
        detector.add_beat(sample)
    detector.reset(int(beats[-1]))
    return events


def study_intervals(name: str, random: np.random.Generator) -> Lesson:
    """Study excerpts of a record of afdb. They are short, so that many examples have few intervals."""
    beats, rhythm = read_intervals(name)
    recorder = Recorder(lambda _: [1.0, -1.0])
    for first in random.integers(len(beats) - 80, size=150):
        follow_intervals(beats[first : first + 80], Classifiers(*[recorder] * 5))
    return {"intervals": recorder.examples(lambda samples: _label_atrial(rhythm, AFDB_RATE, samples))}
