"""The patient's notes, and the rhythm at each."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from streamcoder.annotation import Annotation
from streamcoder.monitor.findings import KINDS
from streamcoder.record.writing import place_of
from streamcoder.views.holter.figures import HolterFigures, indices_between
from streamcoder.views.holter.strips import STRIP_SECONDS
from streamcoder.views.text import note_text

MOST_NOTES = 100  # each has a strip of about 40 kB


class PatientNote(NamedTuple):
    sample: int  # within the recording
    text: str
    rhythm: str


def chosen_notes(annotations: Sequence[Annotation], figures: HolterFigures) -> list[PatientNote]:
    """Of too many, those with the rarest words are kept: a symptom says more than each stage of sleep."""
    counts = Counter(annotation._words for annotation in annotations)
    rarest = sorted(annotations, key=lambda annotation: counts[annotation._words])[:MOST_NOTES]
    span = range(figures.start, figures.end)
    notes: list[PatientNote] = []
    for annotation in sorted(rarest, key=lambda annotation: annotation.sample):
        sample = place_of(annotation, span)
        text = note_text(annotation, span, figures.signal.rate)
        notes.append(PatientNote(sample, text, _rhythm_at(sample, figures)))
    return notes


def _rhythm_at(sample: int, figures: HolterFigures) -> str:
    """Describe the strip that has `sample` in its middle."""
    start = figures.clamped(sample - figures.samples_in(STRIP_SECONDS / 2), STRIP_SECONDS)
    end = start + figures.samples_in(STRIP_SECONDS)
    parts: list[str] = []
    for kind, (title, urgency, _) in KINDS.items():
        if urgency != "technical" and figures.episodes[kind].within(start, end):
            parts.append(title.lower())
    if figures.unusable.holds(sample):
        return ", ".join([*parts, "the rhythm cannot be judged"])

    inside = indices_between(figures.samples, start, end)
    between = slice(inside.start, max(inside.stop - 1, 0))
    intervals = figures.intervals[between][figures.usable[between]]
    if len(intervals):
        parts.append(f"{60 / intervals.mean():.0f} bpm")
    labels = figures.labels[inside].tolist()
    for label, word in {"V": "ventricular", "S": "supraventricular", "Q": "paced"}.items():
        if label in labels:
            parts.append(f"{labels.count(label)} of {len(labels)} beats {word}")
    if not labels:
        parts.append("no beats")
    elif set(labels) == {"N"} and len(parts) == 1:
        parts.append("no ectopic beats")
    return ", ".join(parts)
