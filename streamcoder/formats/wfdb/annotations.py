"""Annotation files in the MIT format. The wfdb package writes them only to a path, and not atomically."""

import struct
from collections.abc import Iterable

import numpy as np

NORMAL, VENTRICULAR, NOTE, SKIP, AUX = 1, 5, 22, 59, 63
MAX_STEP = 2**10 - 1  # samples from one annotation to the next; more needs a SKIP
MAX_SKIP = 2**31 - 1
MAX_NOTE = 255  # bytes


def annotation_file(marks: Iterable[tuple[int, int, str]], rate: float) -> bytes:
    """The file of `marks`, each a sample number, a code and a note."""
    # Readers take a note at sample 0 for a definition, and drop it.
    placed = [(max(sample, int(code == NOTE)), code, note) for sample, code, note in marks]
    ordered = [(0, NOTE, f"## time resolution: {rate:.12g}"), *sorted(placed, key=lambda mark: mark[0])]
    steps = np.diff([sample for sample, _, _ in ordered], prepend=0).tolist()
    encoded = (_encode(step, code, note) for step, (_, code, note) in zip(steps, ordered, strict=True))
    return b"".join(encoded) + _word(0, 0)


def _encode(step: int, code: int, note: str) -> bytes:
    encoded = b""
    while step > MAX_STEP:
        skip = min(step, MAX_SKIP)
        encoded += _word(SKIP, 0) + struct.pack("<HH", skip >> 16, skip & 0xFFFF)
        step -= skip
    encoded += _word(code, step)
    if text := note.encode("ascii", "replace")[:MAX_NOTE]:
        encoded += _word(AUX, len(text)) + text + b"\0" * (len(text) % 2)
    return encoded


def _word(code: int, value: int) -> bytes:
    return struct.pack("<H", code << 10 | value)
