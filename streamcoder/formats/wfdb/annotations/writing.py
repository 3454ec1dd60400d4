"""Write an annotation file, whose format entries.py describes.

An annotation whose label has no code becomes a NOTE, with the label and the text as its note. The format has
no place for a length.
"""

import re
import struct
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

from streamcoder.annotation import Annotation, by_sample
from streamcoder.formats.wfdb.annotations.entries import (
    AUX,
    CHN,
    CODES,
    DEFINITION,
    DEFINITIONS_END,
    DEFINITIONS_START,
    MAX_AUX,
    MAX_CODE,
    NOTE,
    NUM,
    RESOLUTION,
    SKIP,
    SUB,
    aux_bytes,
    pack_word,
)

_MAX_STEP = 2**10 - 1  # samples from one annotation to the next; more needs a SKIP
_MAX_SKIP = 2**31 - 1
_BARE_CODE = re.compile(r"\[(?P<code>[0-9]{1,2})\]")  # the label that reading gives a code without one


def annotation_file(annotations: Iterable[Annotation], first: int = 0, rate: float | None = None) -> bytes:
    """Return the file for a record that begins at sample `first`.

    A `rate` is stated in it as the ticks a second. It is needed if those are not the frames of a header.
    """
    entries = sorted((_storable(annotation, first) for annotation in annotations), key=by_sample)
    preface: list[str] = []
    if rate:
        preface.append(f"{RESOLUTION}{rate:.12g}")
    definitions = sorted({entry._written.definition for entry in entries} - {""})
    if definitions:
        preface += [DEFINITIONS_START, *definitions, DEFINITIONS_END]
    notes = [Annotation(0, label=NOTE, text=text) for text in preface]

    # Each is written relative to the one before, and the first to one that is all zeros.
    pairs = pairwise([Annotation(0), *notes, *entries])
    return b"".join(_encode(before, annotation) for before, annotation in pairs) + pack_word(0, 0)


def aux_of(annotation: Annotation) -> bytes:
    """Return the note for its text, and for its label too if that has no code. It may exceed MAX_AUX."""
    if not _code(annotation):
        return aux_bytes(annotation._words)
    if annotation._written.aux:
        return annotation._written.aux
    aux = aux_bytes(annotation.text)
    if annotation._written.zero_ended:
        aux += b"\0"
    return aux


def _code(annotation: Annotation) -> int | None:
    """Return the code of its label: the one that its file defined, the one in brackets, or the standard."""
    stated = DEFINITION.fullmatch(annotation._written.definition) or _BARE_CODE.fullmatch(annotation.label)
    if not stated:
        return CODES.get(annotation.label)
    code = int(stated["code"])
    if 0 < code <= MAX_CODE:
        return code
    return None


def _storable(annotation: Annotation, first: int) -> Annotation:
    """Return the annotation with a label that has a code, and its sample counted from `first`."""
    if not _code(annotation):
        annotation = Annotation(annotation.sample, label=NOTE, text=annotation._words)
    sample = annotation.sample - first
    # Readers take a note at sample 0 for a definition, and drop it.
    if annotation.label == NOTE:
        sample = max(sample, 1)
    if sample == annotation.sample:
        return annotation
    return replace(annotation, sample=sample)


def _encode(before: Annotation, annotation: Annotation) -> bytes:
    """Return the words of one annotation."""
    encoded = b""
    step = annotation.sample - before.sample
    while not 0 <= step <= _MAX_STEP:
        skip = max(min(step, _MAX_SKIP), -_MAX_SKIP)
        encoded += pack_word(SKIP, 0) + struct.pack("<hH", skip >> 16, skip & 0xFFFF)
        step -= skip
    encoded += pack_word(_code(annotation) or 0, step)

    if annotation.subtype != 0:
        encoded += pack_word(SUB, annotation.subtype & 0x3FF)
    if annotation.chan != before.chan:
        encoded += pack_word(CHN, annotation.chan & 0x3FF)
    if annotation.num != before.num:
        encoded += pack_word(NUM, annotation.num & 0x3FF)
    aux = aux_of(annotation)[:MAX_AUX]
    if aux:
        padding = bytes(len(aux) % 2)
        encoded += pack_word(AUX, len(aux)) + aux + padding
    return encoded
