"""Annotation files in the MIT format of annot(5). The wfdb package is slow to import, and not atomic."""

import contextlib
import logging
import os
import re
import struct
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from streamcoder.annotation import Annotation, AsWritten, by_sample
from streamcoder.formats.recording import utf8_or_latin1

# A file's extension, but for those of other files and of backups.
ANNOTATOR = re.compile(r"(?!(?i:hea|dat|mat|ecgz|bak|old|orig)$)[A-Za-z0-9][\w-]{0,31}(?<!-)", re.ASCII)
REFERENCE = "atr"  # the annotator of labels that have no other
NOTE = '"'
MAX_AUX = 255  # bytes

_LABELS = dict(enumerate(' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'))
_CODES = {label: code for code, label in _LABELS.items() if label != " "}
_MAX_CODE = 49
_SKIP, _NUM, _SUB, _CHN, _AUX = range(59, 64)
_MAX_STEP = 2**10 - 1  # samples from one annotation to the next; more needs a SKIP
_MAX_SKIP = 2**31 - 1
_RESOLUTION = "## time resolution: "
_DEFINITIONS = "## annotation type definitions", "## end of definitions"
_DEFINITION = re.compile(r"(\d{1,2}) (\S+)(?: .*)?", re.ASCII)
_USUAL_ANNOTATORS = ("atr", "qrs", "ann", "ari", "man", "apn", "pu", "q1c", "qt1", "wqrs", "gqrs", "xqrs")
_MAX_FILE = 2**26  # bytes: a year of beats
_SETTLED = 2.0  # seconds after which any further change to a folder shows in its time

log = logging.getLogger(__name__)


# Finding


def annotation_paths(header: Path, others: Collection[Path]) -> list[Path]:
    """The files beside `header` that have its record's name, but for the `others`. They may be anything."""
    with contextlib.suppress(OSError):
        changed = header.parent.stat().st_mtime
        listing = _extensions if time.time() - changed > _SETTLED else _extensions.__wrapped__
        extensions = sorted(listing(header.parent.absolute(), changed).get(header.stem, ()))
        paths = (header.with_suffix(f".{one}") for one in extensions if ANNOTATOR.fullmatch(one))
        return [path for path in paths if path not in others and path.is_file()]
    return []


@lru_cache(maxsize=4)
def _extensions(folder: Path, changed: float) -> dict[str, list[str]]:
    """By stem. Listing a database's folder anew for each record would take quadratic time."""
    found = defaultdict(list)
    for name in os.listdir(folder):  # noqa: PTH208
        stem, _, extension = name.rpartition(".")
        found[stem].append(extension)
    return found


def is_annotation_file(path: Path) -> bool:
    try:
        data = _content(path)
        return data.endswith(b"\0\0") and all(True for _ in _entries(data))
    except (OSError, ValueError):
        return False


def holds_annotations(path: Path) -> bool:
    """By its name, or else by its content."""
    return path.suffix[1:].lower() in _USUAL_ANNOTATORS or is_annotation_file(path)


# Reading


def read_annotations(path: Path, frequency: float, per_frame: int) -> list[Annotation]:
    """Those of a record with `frequency` frames a second, at `per_frame` samples a frame.

    A file of another kind has none. If its name says that it should have, what is readable is kept.
    """
    annotator, entries = path.suffix[1:], []
    if not holds_annotations(path):
        return []
    try:
        for entry in _entries(_content(path)):
            entries.append(entry)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        log.warning("%s: %s; only %d annotations could be read", path.name, reason, len(entries))
    annotations: list[Annotation] = []
    defined, defining, scale = {}, False, float(per_frame)
    for ticks, code, subtype, chan, num, aux in entries:
        text, written = _text(aux)
        if ticks == 0 and code == _CODES[NOTE] and not annotations:
            if (resolution := _resolution(text)) and 1e-3 < resolution / frequency < 1e6:
                scale = per_frame * frequency / resolution
            defining = text == _DEFINITIONS[0] or (defining and text != _DEFINITIONS[1])
            # WFDB's C library writes bare definitions, but "1 mg given" is not to rename the normal beats.
            if (definition := _DEFINITION.fullmatch(text)) and (
                defining or int(definition[1]) not in _CODES.values()
            ):
                defined[int(definition[1])] = definition
                continue
            if text.startswith("## "):
                continue
        if definition := defined.get(code):
            label, written = definition[2], written._replace(definition=definition[0])
        else:
            label = _LABELS.get(code, "").strip() or f"[{code}]"
        annotations.append(
            Annotation(round(ticks * scale), 0, label, text, annotator, subtype, chan, num, written)
        )
    return annotations


def _content(path: Path) -> bytes:
    if path.stat().st_size > _MAX_FILE:
        raise ValueError(f"it is larger than {_MAX_FILE >> 20} MiB")
    return path.read_bytes()


def _entries(data: bytes) -> Iterator[list[Any]]:
    """Each [time, code, subtype, chan, num, aux]. Raises ValueError at the first fault."""
    at = ticks = chan = num = 0
    entry: list[Any] = [0] * 6
    while at + 2 <= len(data):
        code, value = data[at + 1] >> 2, (data[at + 1] & 3) << 8 | data[at]
        at += 2
        if code == _SKIP and at + 4 <= len(data):
            high, low = struct.unpack_from("<hH", data, at)
            ticks, at = ticks + (high << 16) + low, at + 4
        elif code == _AUX and value <= MAX_AUX:
            entry[5], at = data[at : at + value], at + value + value % 2
        elif code == _SUB:
            entry[2] = _signed(value)
        elif code == _CHN:
            entry[3] = chan = value & 0xFF
        elif code == _NUM:
            entry[4] = num = _signed(value)
        else:
            if entry[1]:  # code 0 only moves the time
                yield entry
            if code > _MAX_CODE or (code == value == 0 and data[at:].strip(b"\0")):
                raise ValueError(f"it is damaged at byte {at - 2}")
            if code == value == 0:
                return
            ticks += value
            entry = [ticks, code, 0, chan, num, b""]
    if entry[1] and at <= len(data):
        yield entry
    raise ValueError("it is cut short")


def _signed(value: int) -> int:
    return (value + 128) % 256 - 128


@lru_cache(maxsize=256)
def _text(aux: bytes) -> tuple[str, AsWritten]:
    """A note ends at a zero byte, which most have. The format names no encoding."""
    text = utf8_or_latin1(aux.partition(b"\0")[0])
    rest = aux.removeprefix(_aux_bytes(text))
    usual = aux.startswith(_aux_bytes(text)) and rest in (b"", b"\0")
    return text, AsWritten(zero_ended=bool(rest)) if usual else AsWritten(aux=aux)


def _resolution(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(text.removeprefix(_RESOLUTION)) if text.startswith(_RESOLUTION) else None
    return None


# Writing


def annotation_file(annotations: Iterable[Annotation], first: int = 0, rate: float | None = None) -> bytes:
    """The file for a record that begins at sample `first`. A `rate` is stated, for one without a header."""
    entries = sorted((_storable(one, first) for one in annotations), key=by_sample)
    definitions = sorted({one._written.definition for one in entries} - {""})
    preface = [f"{_RESOLUTION}{rate:.12g}"] if rate else []
    preface += [_DEFINITIONS[0], *definitions, _DEFINITIONS[1]] if definitions else []
    notes = [Annotation(0, label=NOTE, text=text) for text in preface]
    return b"".join(_encode(*pair) for pair in pairwise([Annotation(0), *notes, *entries])) + _word(0, 0)


def aux_of(annotation: Annotation) -> bytes:
    """The note that stands for its text, and for its label too if WFDB has no such code. It may be long."""
    if not _code(annotation):
        return _aux_bytes(annotation._words)
    return annotation._written.aux or _aux_bytes(annotation.text) + b"\0" * annotation._written.zero_ended


def _aux_bytes(text: str) -> bytes:
    """In Latin-1 where that will do, since the wfdb package reads nothing else."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode(errors="replace")


def _code(annotation: Annotation) -> int | None:
    named = _DEFINITION.fullmatch(annotation._written.definition)
    if own := named or re.fullmatch(r"\[([0-9]{1,2})\]", annotation.label):
        return int(own[1]) if 0 < int(own[1]) <= _MAX_CODE else None
    return _CODES.get(annotation.label)


def _storable(annotation: Annotation, first: int) -> Annotation:
    if not _code(annotation):
        annotation = Annotation(annotation.sample, label=NOTE, text=annotation._words)
    sample = annotation.sample - first
    # Readers take a note at sample 0 for a definition, and drop it.
    if annotation.label == NOTE:
        sample = max(sample, 1)
    return annotation if sample == annotation.sample else replace(annotation, sample=sample)


def _encode(before: Annotation, annotation: Annotation) -> bytes:
    encoded, step = b"", annotation.sample - before.sample
    while not 0 <= step <= _MAX_STEP:
        skip = max(min(step, _MAX_SKIP), -_MAX_SKIP)
        encoded += _word(_SKIP, 0) + struct.pack("<hH", skip >> 16, skip & 0xFFFF)
        step -= skip
    encoded += _word(_code(annotation) or 0, step)
    for code, value, implied in (
        (_SUB, annotation.subtype, 0),
        (_CHN, annotation.chan, before.chan),
        (_NUM, annotation.num, before.num),
    ):
        if value != implied:
            encoded += _word(code, value & 0x3FF)
    if aux := aux_of(annotation)[:MAX_AUX]:
        encoded += _word(_AUX, len(aux)) + aux + b"\0" * (len(aux) % 2)
    return encoded


def _word(code: int, value: int) -> bytes:
    return struct.pack("<H", code << 10 | value)
