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
NO_SIGNAL = 255  # as WFDB's `chan`
_MASKED_SIGNALS = 4  # that the subtype of WFDB's noise label has bits for
_SAMPLE_LIMIT = 2**53  # below this, a float holds every whole number

by_sample = attrgetter("sample")  # the key by which annotations are sorted


class AsWritten(NamedTuple):
    """What a file says beyond an Annotation's own fields, so that it can be written again as it was."""

    zero_ended: bool = False  # WFDB's note is the text and a zero byte
    aux: bytes | None = None  # WFDB's note, if it is neither the text nor the text and a zero byte
    definition: str = ""  # of a WFDB label that is not standard: "CODE LABEL DESCRIPTION"
    shift: float = 0.0  # seconds from the sample to the time that the file gives
    duration: float | None = None  # EDF's, in seconds
    resolution: float = 0.0  # WFDB's ticks a second, if its time lies between the samples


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
        """The label and the text together, for a format that has only a text."""
        if self.label and self.text:
            return f"{self.label} {self.text}"
        return self.label or self.text


Annotations = tuple[Annotation, ...]  # in the order of their samples


def within(annotations: Sequence[Annotation], start: int | None, end: int | None) -> Annotations:
    """Return those of the sorted `annotations` that begin from `start` up to `end`. None is no limit."""
    first = 0
    if start is not None:
        first = bisect_left(annotations, start, key=by_sample)
    last = len(annotations)
    if end is not None:
        last = bisect_left(annotations, end, key=by_sample)
    return tuple(annotations[first:last])


def share(annotations: Sequence[Annotation], part: tuple[int, int], whole: tuple[int, int]) -> Annotations:
    """Return the annotations that belong to a `part` of a `whole`. Each is given as its start and end.

    A part at an edge of the whole also takes those that lie beyond that edge, so that none is lost.
    """
    start: int | None
    end: int | None
    start, end = part
    whole_start, whole_end = whole
    if start <= whole_start:
        start = None
    if end >= whole_end:
        end = None
    return within(annotations, start, end)


def at_rate(annotation: Annotation, own_rate: float, rate: float) -> Annotation:
    """Move an annotation to the nearest sample of another `rate`. It remembers its exact time."""
    written = annotation._written
    seconds = annotation.sample / own_rate + written.shift
    sample = round(seconds * rate)
    length = round(annotation.length * rate / own_rate)
    written = written._replace(shift=round(seconds - sample / rate, 9))
    return replace(annotation, sample=sample, length=length, _written=written)


def for_channels(annotation: Annotation, kept: Sequence[int], count: int) -> Annotation:
    """Renumber the signals in a WFDB annotation, when of `count` channels only those `kept` are left.

    One of a channel that has gone stays, as a beat is the heart's and not a lead's. It names no signal then.
    """
    if not annotation.annotator or list(kept) == list(range(count)):
        return annotation
    chan = annotation.chan
    if chan in kept:
        chan = kept.index(chan)
    elif chan < count:
        chan = NO_SIGNAL
    subtype = annotation.subtype
    if annotation.label == "~" and subtype != -1:  # which says that all are unreadable
        subtype = _noise_mask(subtype, kept)
    if (chan, subtype) == (annotation.chan, annotation.subtype):
        return annotation
    return replace(annotation, chan=chan, subtype=subtype)


def _noise_mask(subtype: int, kept: Sequence[int]) -> int:
    """Renumber the bits in the subtype of WFDB's noise label, for the channels that are `kept`.

    Its four low bits say which signals are noisy, and the four high ones which are unreadable.
    """
    mask = 0
    for new, old in enumerate(kept[:_MASKED_SIGNALS]):
        if old < _MASKED_SIGNALS:
            noisy_and_unreadable = (subtype >> old) & 0x11
            mask |= noisy_and_unreadable << new
    return (mask + 128) % 256 - 128  # as a signed byte


class Inbox:
    """Annotations that any thread posts on a live stream. Each waits for the samples that it marks."""

    def __init__(self) -> None:
        self.waiting: list[Annotation] = []  # in the order of their samples
        self._lock = threading.Lock()

    def post(self, sample: int, length: int, label: str, text: str) -> Annotation:
        """Check a user's values, and add them as an annotation."""
        sample = plain(sample)
        length = plain(length)
        if not all(isinstance(words, str) and len(words) <= MAX_TEXT for words in (label, text)):
            raise UsageError(f"an annotation's label and text are text of at most {MAX_TEXT} characters")
        if not (label or text):
            raise UsageError("an annotation needs a label or a text")
        if not all(type(number) is int and 0 <= number < _SAMPLE_LIMIT for number in (sample, length)):
            raise UsageError("an annotation's sample and length are whole numbers of samples, from 0")
        with self._lock:
            if len(self.waiting) >= MAX_WAITING:
                raise UsageError(f"{MAX_WAITING} annotations are waiting for their samples already")
            annotation = Annotation(sample, length, str(label), str(text))
            insort(self.waiting, annotation, key=by_sample)
        return annotation

    def take(self, start: int, end: int | None) -> Annotations:
        """Remove and return those before sample `end`. Any whose samples have gone by move up to `start`."""
        with self._lock:
            due = within(self.waiting, None, end)
            del self.waiting[: len(due)]
        return tuple(replace(annotation, sample=max(annotation.sample, start)) for annotation in due)
