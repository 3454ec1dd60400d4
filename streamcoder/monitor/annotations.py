"""Beats and events as a WFDB annotation file, in the MIT format."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from streamcoder.monitor.findings import Beat, Event, Finding
from streamcoder.monitor.text import title
from streamcoder.signal import Signal

NORMAL, VENTRICULAR, NOTE, SKIP, AUX = 1, 5, 22, 59, 63
MAX_STEP = 2**10 - 1
MAX_SKIP = 2**31 - 1
MAX_NOTE = 255


def annotation_file(findings: Iterable[Finding], signal: Signal) -> bytes:
    """Beats as N or V, and each event as two notes, such as "(noise on V1" and "noise on V1)"."""
    marks = [(0, NOTE, f"## time resolution: {signal.rate:.12g}")]
    marks += sorted(_marks(findings), key=lambda mark: mark[0])
    steps = np.diff([sample for sample, _, _ in marks], prepend=0).tolist()
    encoded = (_encode(step, code, note) for step, (_, code, note) in zip(steps, marks, strict=True))
    return b"".join(encoded) + _word(0, 0)


def _marks(findings: Iterable[Finding]) -> Iterator[tuple[int, int, str]]:
    begun = set()
    for finding in findings:
        if isinstance(finding, Beat):
            yield finding.sample, VENTRICULAR if finding.ectopic else NORMAL, ""
        elif isinstance(finding, Event):
            if (key := (finding.kind, finding.index, finding.start)) not in begun:
                begun.add(key)
                yield finding.start, NOTE, f"({title(finding)}"
            if finding.end is not None:
                yield finding.end, NOTE, f"{title(finding)})"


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
