"""Missing samples in EDF+, which has no value for them.

Readers scale whatever integer they find, and filters spread a wild one over real samples. So a gap is
bridged by a straight line, and only an annotation tells that it is one. The annotation of a gap in a
single lead ends in @@ and the lead's label, as MNE and EDFbrowser write it.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.block import MISSING
from streamcoder.formats.edf.annotations import Note
from streamcoder.signal import distinct_labels

EQUIPMENT = "streamcoder"  # in the recording field of the files whose annotations mean this
MISSING_TEXT = "Signal missing"
END_TEXT = "Recording ends"  # a standard text; what follows only fills up the last data record


@dataclass(frozen=True)
class LeadGaps:
    """One lead's gaps in order: each from a sample in `starts` up to the one in `ends`."""

    starts: Ints
    ends: Ints

    def covers(self, start: int, length: int) -> Ints:
        """Which of `length` samples from `start` are missing, counted from there."""
        samples = np.arange(start, start + length)
        gaps = np.searchsorted(self.starts, samples, "right")
        return np.flatnonzero(gaps > np.searchsorted(self.ends, samples, "right"))


class Bridge:
    """Is shown all of a lead's counts in order. Then it has their `gaps`, and can `fill` them."""

    def __init__(self) -> None:
        self._samples: list[int] = []  # those beside a gap
        self._counts: list[int] = []
        self._edges: list[int] = []
        self._last: tuple[int, int] | None = None  # the latest sample and its count, unless it is missing
        self._length = 0

    def add(self, counts: Ints) -> None:
        absent = counts == MISSING
        for edge in np.flatnonzero(np.diff(absent, prepend=len(self._edges) % 2)).tolist():
            self._edges.append(self._length + edge)
            beside = edge - int(absent[edge])
            point = (self._length + beside, int(counts[beside])) if beside >= 0 else self._last
            if point:
                self._samples.append(point[0])
                self._counts.append(point[1])
        self._length += len(counts)
        self._last = None if absent[-1] else (self._length - 1, int(counts[-1]))

    def gaps(self) -> Iterator[tuple[int, int]]:
        """The start and end of each."""
        return zip(self._edges[::2], [*self._edges[1::2], self._length], strict=False)

    def fill(self, counts: Ints, start: int) -> None:
        """Replace what is missing in `counts`, which begin at sample `start`."""
        if len(absent := np.flatnonzero(counts == MISSING)):
            near = slice(
                max(bisect(self._samples, start) - 1, 0), bisect(self._samples, start + len(counts)) + 1
            )
            line = np.interp(start + absent, self._samples[near] or [0], self._counts[near] or [0])
            counts[absent] = np.rint(line)


def gap_marks(bridges: Sequence[Bridge], labels: Sequence[str]) -> list[tuple[int, int, str]]:
    """The start, end and text of each annotation."""
    leads_of = defaultdict(list)
    for bridge, label in zip(bridges, distinct_labels(labels), strict=True):
        for span in bridge.gaps():
            leads_of[span].append(f"{MISSING_TEXT}@@{label}")
    return [
        (*span, text)
        for span, texts in sorted(leads_of.items())
        for text in ([MISSING_TEXT] if len(texts) == len(labels) else texts)
    ]


def read_marks(
    notes: Iterable[Note], labels: Sequence[str], rate: float
) -> tuple[list[LeadGaps], int | None]:
    """The gaps of each lead, and the sample at which the recording ends, if the annotations tell."""
    spans: dict[str, list[tuple[int, int]]] = {label: [] for label in distinct_labels(labels)}
    end = None
    for mark in (note.placed(rate) for note in notes if is_mark(note)):
        kind, _, label = mark.text.partition("@@")
        if kind == END_TEXT:
            end = mark.sample
            continue
        for lead in [label] if label else spans:
            spans.get(lead, []).append((mark.sample, mark.sample + mark.length))
    return [LeadGaps(*np.sort(np.array(own, int).reshape(-1, 2), axis=0).T) for own in spans.values()], end


def escaped(note: Note) -> Note:
    """A user's annotation that reads like one of our marks gets a space before it."""
    return note._replace(text=f" {note.text}") if is_mark(note._replace(text=note.text.lstrip(" "))) else note


def unescaped(note: Note) -> Note:
    return note if escaped(note) is note else note._replace(text=note.text[1:])


def is_mark(note: Note) -> bool:
    """Whether `note` tells of missing samples, if it is in one of our own files."""
    return bool(note.duration) and note.text.partition("@@")[0] in (MISSING_TEXT, END_TEXT)
