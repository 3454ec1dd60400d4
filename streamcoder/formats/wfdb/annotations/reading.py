"""Read an annotation file, whose format entries.py describes.

The preface is read first, since it says how to take the times and codes of the rest. Each annotation keeps
enough of how it was written for writing.py to give the same bytes again.
"""

import logging
import math
import re
from functools import lru_cache
from pathlib import Path

from streamcoder.annotation import Annotation, AsWritten
from streamcoder.formats.recording import utf8_or_latin1
from streamcoder.formats.wfdb.annotations.entries import (
    CODES,
    DEFINITION,
    DEFINITIONS_END,
    DEFINITIONS_START,
    LABELS,
    NOTE,
    RESOLUTION,
    MitEntry,
    aux_bytes,
    parse_entries,
)
from streamcoder.formats.wfdb.annotations.files import file_content, holds_annotations

# In a frame. A stated resolution beyond these is ignored.
_FEWEST_TICKS = 1e-3
_MOST_TICKS = 1e6

log = logging.getLogger(__name__)


class _Preface:
    """What the notes at the start of a file say about its other entries."""

    def __init__(self, frequency: float, per_frame: int) -> None:
        self.samples_per_tick = float(per_frame)
        self.resolution = 0.0  # ticks a second, if they fall between the samples
        self.definitions: dict[int, re.Match[str]] = {}  # by their code
        self._frequency = frequency
        self._per_frame = per_frame
        self._in_definitions = False

    def takes(self, text: str) -> bool:
        """Take a note at time 0 into account. Return False if it is an ordinary annotation."""
        resolution = _resolution(text)
        if resolution and _FEWEST_TICKS < resolution / self._frequency < _MOST_TICKS:
            self.samples_per_tick = self._per_frame * self._frequency / resolution
            is_on_samples = math.isclose(self.samples_per_tick, round(self.samples_per_tick))
            self.resolution = 0.0 if is_on_samples else resolution

        if text == DEFINITIONS_START:
            self._in_definitions = True
        elif text == DEFINITIONS_END:
            self._in_definitions = False
        elif definition := DEFINITION.fullmatch(text):
            # WFDB's C library writes bare definitions, but "1 mg given" is not to rename the normal beats.
            code = int(definition["code"])
            if self._in_definitions or code not in LABELS:
                self.definitions[code] = definition
                return True
        return text.startswith("## ")


def read_annotations(path: Path, frequency: float, per_frame: int) -> list[Annotation]:
    """Read the annotations of a record with `frequency` frames a second, at `per_frame` samples a frame.

    A file of another kind has none. If its name says that it should have, what is readable is kept.
    """
    if not holds_annotations(path):
        return []
    annotator = path.suffix[1:]
    preface = _Preface(frequency, per_frame)
    annotations: list[Annotation] = []
    for entry in _readable_entries(path):
        text, written = _note(entry.aux)
        may_be_preface = not annotations and entry.ticks == 0 and entry.code == CODES[NOTE]
        if may_be_preface and preface.takes(text):
            continue
        if definition := preface.definitions.get(entry.code):
            label = definition["label"]
            written = written._replace(definition=definition[0])
        else:
            label = LABELS.get(entry.code) or f"[{entry.code}]"
        sample = round(entry.ticks * preface.samples_per_tick)
        if preface.resolution:
            shift = entry.ticks / preface.resolution - sample / (frequency * per_frame)
            if shift := round(shift, 9):
                written = written._replace(shift=shift, resolution=preface.resolution)
        annotations.append(
            Annotation(sample, 0, label, text, annotator, entry.subtype, entry.chan, entry.num, written)
        )
    return annotations


def _readable_entries(path: Path) -> list[MitEntry]:
    """Return the entries before a file's first fault, and warn of that."""
    entries: list[MitEntry] = []
    try:
        for entry in parse_entries(file_content(path)):
            entries.append(entry)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        log.warning("%s: %s; only %d annotations could be read", path.name, reason, len(entries))
    return entries


@lru_cache(maxsize=256)
def _note(aux: bytes) -> tuple[str, AsWritten]:
    """Return a note's text, and what else is needed to write the same bytes.

    The text ends at a zero byte, which most notes have. The format names no encoding.
    """
    text = utf8_or_latin1(aux.partition(b"\0")[0])
    encoded = aux_bytes(text)
    if aux == encoded:
        return text, AsWritten()
    if aux == encoded + b"\0":
        return text, AsWritten(zero_ended=True)
    return text, AsWritten(aux=aux)


def _resolution(text: str) -> float | None:
    """Return the ticks a second that a note states, if it does."""
    if not text.startswith(RESOLUTION):
        return None
    try:
        return float(text.removeprefix(RESOLUTION))
    except ValueError:
        return None
