"""Labels on a recording: beats, rhythms, notes, a patient's button."""

import threading
from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

from streamcoder.arrays import plain
from streamcoder.errors import UsageError

MAX_TEXT = 1000  # characters of a label or a text that is pushed
MAX_WAITING = 1000  # pushed annotations whose samples have not come

by_sample = attrgetter("sample")


class AsWritten(NamedTuple):
    """What a file says beyond an Annotation's own fields, so that it can be written again as it was."""

    zero_ended: bool = False  # WFDB's note is the text and a zero byte
    aux: bytes | None = None  # the note, if it is something else again
    definition: str = ""  # of a WFDB label that is not standard: "CODE LABEL DESCRIPTION"
    shift: float = 0.0  # seconds from the sample to the onset
    duration: float | None = None  # seconds


@dataclass(frozen=True, slots=True)
class Annotation:
    """Marks `length` samples from `sample`, numbered as blocks are, or an instant if `length` is 0.

    `label` is a short code, such as WFDB's N for a normal beat, and `text` is free. `annotator` is the
    extension of the WFDB file that it came from, and `subtype`, `chan` and `num` are that format's fields.
    """

    sample: int
    length: int = 0
    label: str = ""
    text: str = ""
    annotator: str = ""
    subtype: int = 0
    chan: int = 0
    num: int = 0
    _written: AsWritten = field(default=AsWritten(), compare=False, repr=False)

    @property
    def _words(self) -> str:
        """For a format that has text alone."""
        return f"{self.label} {self.text}" if self.label and self.text else self.label or self.text


Annotations = tuple[Annotation, ...]  # in the order of their samples


def within(annotations: Sequence[Annotation], start: int | None, end: int | None) -> Annotations:
    """Those that begin from sample `start` up to `end`. None is no limit."""
    first, last = (at if at is None else bisect_left(annotations, at, key=by_sample) for at in (start, end))
    return tuple(annotations[first:last])


def share(annotations: Sequence[Annotation], part: tuple[int, int], whole: tuple[int, int]) -> Annotations:
    """Those of a part, given as start and end. At an edge of the whole it takes any that lie beyond, too."""
    start, end = part
    return within(annotations, start if start > whole[0] else None, end if end < whole[1] else None)


class Inbox:
    """Annotations that any thread posts on a live stream. Each waits for the samples that it marks."""

    def __init__(self) -> None:
        self.waiting: list[Annotation] = []
        self._lock = threading.Lock()

    def post(self, sample: int, length: int, label: str, text: str) -> Annotation:
        sample, length = plain(sample), plain(length)
        if not all(isinstance(words, str) and len(words) <= MAX_TEXT for words in (label, text)):
            raise UsageError(f"an annotation's label and text are text of at most {MAX_TEXT} characters")
        if not (label or text):
            raise UsageError("an annotation needs a label or a text")
        if not all(type(number) is int and 0 <= number < 2**53 for number in (sample, length)):
            raise UsageError("an annotation's sample and length are whole numbers of samples, from 0")
        with self._lock:
            if len(self.waiting) >= MAX_WAITING:
                raise UsageError(f"{MAX_WAITING} annotations are waiting for their samples already")
            annotation = Annotation(sample, length, str(label), str(text))
            insort(self.waiting, annotation, key=by_sample)
        return annotation

    def take(self, start: int, end: int | None) -> Annotations:
        """Those before sample `end`. Any that just missed their samples move up to `start`."""
        with self._lock:
            due = within(self.waiting, None, end)
            del self.waiting[: len(due)]
        return tuple(replace(one, sample=max(one.sample, start)) for one in due)
