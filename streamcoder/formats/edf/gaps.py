"""Missing samples in EDF+, which has no value for them.

Readers scale whatever integer they find, and filters spread a wild one over real samples. So a gap is
bridged by a straight line, and only an annotation, its *mark*, tells that it is one. The mark of a gap in a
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

Mark = tuple[float, float, str]  # its start and its end in frames, and its text


@dataclass(frozen=True)
class LeadGaps:
    """One lead's gaps in order: each from a sample in `starts` up to the one in `ends`."""

    starts: Ints
    ends: Ints

    def covers(self, start: int, length: int) -> Ints:
        """Return which of `length` samples from `start` are missing, as indices counted from there."""
        samples = np.arange(start, start + length)
        gaps_begun = np.searchsorted(self.starts, samples, "right")
        gaps_ended = np.searchsorted(self.ends, samples, "right")
        return np.flatnonzero(gaps_begun > gaps_ended)


class Bridge:
    """Finds one lead's gaps, and fills them by straight lines.

    A line needs the sample after its gap, which may lie many pieces later. So call `add` with all of the
    lead's counts in order, and only then `gaps` and `fill`.
    """

    def __init__(self) -> None:
        self._edges: list[int] = []  # a gap's start, its end, the next one's start, and so on
        self._samples: list[int] = []  # those beside a gap, between which the lines run
        self._counts: list[int] = []  # of those samples
        self._last_count: int | None = None  # of the latest sample, unless that is missing
        self._length = 0

    def add(self, counts: Ints) -> None:
        """Take the next counts into account."""
        is_missing = counts == MISSING
        was_in_gap = len(self._edges) % 2
        for edge in np.flatnonzero(np.diff(is_missing, prepend=was_in_gap)).tolist():
            sample = self._length + edge
            self._edges.append(sample)
            if not is_missing[edge]:  # a gap ends
                self._anchor(sample, int(counts[edge]))
            elif edge > 0:
                self._anchor(sample - 1, int(counts[edge - 1]))
            elif self._last_count is not None:  # a gap begins with this piece
                self._anchor(sample - 1, self._last_count)
        self._length += len(counts)
        self._last_count = None
        if not is_missing[-1]:
            self._last_count = int(counts[-1])

    def _anchor(self, sample: int, count: int) -> None:
        self._samples.append(sample)
        self._counts.append(count)

    def gaps(self) -> Iterator[tuple[int, int]]:
        """Return the start and the end of each gap. The last may be open until the lead ends."""
        starts = self._edges[::2]
        ends = [*self._edges[1::2], self._length]
        return zip(starts, ends, strict=False)

    def fill(self, counts: Ints, start: int) -> None:
        """Replace what is missing in `counts`, which begin at sample `start`."""
        missing = np.flatnonzero(counts == MISSING)
        if not len(missing):
            return
        if not self._samples:  # the whole lead is missing
            counts[missing] = 0
            return
        # Only the anchors in this piece matter, and the nearest on each side of it.
        first = max(bisect(self._samples, start) - 1, 0)
        last = bisect(self._samples, start + len(counts)) + 1
        line = np.interp(start + missing, self._samples[first:last], self._counts[first:last])
        counts[missing] = np.rint(line)


def gap_marks(bridges: Sequence[Bridge], labels: Sequence[str], per_frame: Sequence[int]) -> list[Mark]:
    """Return the marks of channels with so many samples `per_frame`. A gap that all share has one."""
    labels_by_gap: dict[tuple[float, float], list[str]] = defaultdict(list)
    for bridge, label, samples in zip(bridges, distinct_labels(labels), per_frame, strict=True):
        for first, last in bridge.gaps():
            labels_by_gap[first / samples, last / samples].append(label)

    marks: list[Mark] = []
    for (start, end), affected in sorted(labels_by_gap.items()):
        if len(affected) == len(labels):
            marks.append((start, end, MISSING_TEXT))
        else:
            marks += [(start, end, f"{MISSING_TEXT}@@{label}") for label in affected]
    return marks


def read_marks(
    notes: Iterable[Note], labels: Sequence[str], rate: float
) -> tuple[list[LeadGaps], int | None]:
    """Return the gaps of each lead, and the sample at which the recording ends, if the marks tell it."""
    gaps_by_label: dict[str, list[tuple[int, int]]] = {label: [] for label in distinct_labels(labels)}
    recording_end = None
    for note in filter(is_mark, notes):
        mark = note.placed(rate)
        gap = (mark.sample, mark.sample + mark.length)
        kind, _, label = mark.text.partition("@@")
        if kind == END_TEXT:
            recording_end = mark.sample
        elif not label:
            for gaps in gaps_by_label.values():
                gaps.append(gap)
        elif label in gaps_by_label:
            gaps_by_label[label].append(gap)

    by_lead: list[LeadGaps] = []
    for gaps in gaps_by_label.values():
        starts, ends = np.array(gaps, int).reshape(-1, 2).T
        by_lead.append(LeadGaps(np.sort(starts), np.sort(ends)))
    return by_lead, recording_end


def escaped(note: Note) -> Note:
    """Put a space before a user's annotation that would read as a mark, or as one that was escaped."""
    if _resembles_mark(note):
        return note._replace(text=f" {note.text}")
    return note


def unescaped(note: Note) -> Note:
    """Undo `escaped`, for a note that is no mark."""
    if _resembles_mark(note):
        return note._replace(text=note.text[1:])
    return note


def _resembles_mark(note: Note) -> bool:
    return is_mark(note._replace(text=note.text.lstrip(" ")))


def is_mark(note: Note) -> bool:
    """Tell whether `note` stands for missing samples, if it is in one of our own files."""
    kind = note.text.partition("@@")[0]
    return bool(note.duration) and kind in (MISSING_TEXT, END_TEXT)
