"""EDF+ annotations, which lie in time-stamped annotation lists (TALs): +onset[21 duration]20 text 20 … 0."""

import logging
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from streamcoder.annotation import Annotation, AsWritten
from streamcoder.formats.recording import utf8_or_latin1

_NUMBER = rb"(?:\d{1,10}(?:\.\d*)?|\.\d+)"
_TAL = re.compile(rb"([-+]%b)(?:\x15(%b)?)?\x14(.*)" % (_NUMBER, _NUMBER), re.DOTALL)

log = logging.getLogger(__name__)


class Note(NamedTuple):
    """In seconds from the first sample."""

    onset: float
    duration: float | None
    text: str

    def placed(self, rate: float) -> Annotation:
        sample = round(self.onset * rate)
        written = AsWritten(shift=self.onset - sample / rate, duration=self.duration)
        return Annotation(sample, round((self.duration or 0) * rate), text=self.text, _written=written)

    @classmethod
    def of(cls, annotation: Annotation, first: int, rate: float) -> "Note":
        """For a file that begins at sample `first`."""
        onset, duration = (annotation.sample - first) / rate, annotation._written.duration
        if duration is None and annotation.length:
            duration = annotation.length / rate
        onset += annotation._written.shift
        as_read = annotation._written.shift and not first
        return cls(onset if as_read else round(onset, 9), duration, annotation._words)

    def tal(self, origin: Decimal) -> bytes:
        """The first sample is `origin` seconds after the time in the header."""
        duration = "" if self.duration is None else f"\x15{Decimal(repr(self.duration)).normalize():f}"
        text = re.sub("[\0\x14\x15]", " ", self.text)  # which would end it
        onset = (origin + Decimal(repr(self.onset))).normalize()
        return f"{onset:+f}{duration}\x14{text}\x14\0".encode(errors="replace")


def read_notes(name: str, signals: Iterable[bytes], origin: Decimal) -> Iterator[Note]:
    """All in the bytes of the annotation `signals` of file `name`, whose first sample is at `origin`."""
    garbled = 0
    for tal in (tal for data in signals for tal in re.findall(rb"[^\0]+", data)):
        if tal.endswith(b"\x14\x14") and tal.count(b"\x14") == 2:  # only a data record's time
            continue
        if not (match := _TAL.fullmatch(tal)):
            garbled += bool(tal.strip())
            continue
        onset, duration = float(Decimal(match[1].decode()) - origin), float(match[2]) if match[2] else None
        yield from (Note(onset, duration, utf8_or_latin1(text)) for text in match[3].split(b"\x14") if text)
    if garbled:
        log.warning("%s: %d annotation(s) are garbled, and left out", name, garbled)
