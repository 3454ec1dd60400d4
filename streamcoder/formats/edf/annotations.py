"""EDF+ annotations, which lie in time-stamped annotation lists (TALs).

A TAL is an onset, perhaps a duration, and any number of texts. With its separating bytes in angle brackets:

    +12.5<21>0.8<20>a text<20>another<20><0>

The onset is in seconds from the time in the header. It is handled as a decimal, so that one which is read
and written again keeps its digits. A TAL whose only text is empty tells the time of its data record.
"""

import logging
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from streamcoder.annotation import Annotation, AsWritten
from streamcoder.formats.recording import utf8_or_latin1

_NUMBER = rb"(?:\d{1,10}(?:\.\d*)?|\.\d+)"
_TAL = re.compile(
    rb"(?P<onset>[-+]%b)(?:\x15(?P<duration>%b)?)?\x14(?P<texts>.*)" % (_NUMBER, _NUMBER), re.DOTALL
)

log = logging.getLogger(__name__)


class Note(NamedTuple):
    """One text of a TAL. Its `onset` is in seconds from the first sample, and its `duration` in seconds."""

    onset: float
    duration: float | None
    text: str

    def placed(self, rate: float) -> Annotation:
        """Return an annotation at the nearest sample, which remembers the exact onset and duration."""
        sample = round(self.onset * rate)
        length = round((self.duration or 0) * rate)
        written = AsWritten(shift=self.onset - sample / rate, duration=self.duration)
        return Annotation(sample, length, text=self.text, _written=written)

    @classmethod
    def of(cls, annotation: Annotation, first: int, rate: float) -> "Note":
        """Return the note for an annotation, in a file that begins at sample `first`."""
        written = annotation._written
        duration = written.duration
        if duration is None and annotation.length:
            duration = annotation.length / rate
        onset = (annotation.sample - first) / rate + written.shift
        is_as_read = written.shift != 0 and first == 0
        if not is_as_read:  # a computed onset has more digits than mean anything
            onset = round(onset, 9)
        return cls(onset, duration, annotation._words)

    def tal(self, origin: Decimal) -> bytes:
        """Write this as a TAL, where the first sample is `origin` seconds after the time in the header."""
        onset = (origin + Decimal(repr(self.onset))).normalize()
        timing = f"{onset:+f}"
        if self.duration is not None:
            timing += f"\x15{Decimal(repr(self.duration)).normalize():f}"
        text = re.sub("[\0\x14\x15]", " ", self.text)  # any of which would end it
        return f"{timing}\x14{text}\x14\0".encode(errors="replace")


def read_notes(name: str, signals: Iterable[bytes], origin: Decimal) -> Iterator[Note]:
    """Yield the notes in the bytes of the annotation `signals` of file `name`.

    The first sample is `origin` seconds after the time in the header.
    """
    garbled = 0
    for data in signals:
        for tal in re.findall(rb"[^\0]+", data):
            only_tells_time = tal.endswith(b"\x14\x14") and tal.count(b"\x14") == 2
            if only_tells_time:
                continue
            if match := _TAL.fullmatch(tal):
                yield from _notes_in(match, origin)
            elif tal.strip():  # spaces alone are only padding
                garbled += 1
    if garbled:
        log.warning("%s: %d annotation(s) are garbled, and left out", name, garbled)


def _notes_in(tal: re.Match[bytes], origin: Decimal) -> list[Note]:
    onset = float(Decimal(tal["onset"].decode()) - origin)
    duration = None
    if tal["duration"]:
        duration = float(tal["duration"])
    return [Note(onset, duration, utf8_or_latin1(text)) for text in tal["texts"].split(b"\x14") if text]
