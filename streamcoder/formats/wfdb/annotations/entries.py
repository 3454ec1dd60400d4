"""The bytes of an annotation file.

A file is little-endian words of 16 bits, each a code in its upper 6 bits and a value in the lower 10.

- A code up to MAX_CODE begins an *entry*. It stands for a label, and its value is the time since the entry
  before, in *ticks*. Those are the record's frames, unless the file says otherwise.
- SKIP comes before an entry that is too far for 10 bits. The next four bytes are added to the time.
- SUB, CHN and NUM set a field of the entry before them. `chan` and `num` carry over to later entries.
- AUX gives the entry before it a note. The value is its length, and its bytes follow, padded to a word.
- A word of zeros ends the file.

Notes at time 0 may be a *preface*, which states the length of a tick, or defines labels for free codes.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

NOTE = '"'  # the label of an entry that is only its text
MAX_AUX = 255  # bytes
MAX_CODE = 49
SKIP, NUM, SUB, CHN, AUX = range(59, 64)

# The standard labels. A label's place in the text is its code, and a space stands for a code without one.
LABELS = {
    code: label for code, label in enumerate(' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r') if label != " "
}
CODES = {label: code for code, label in LABELS.items()}

# The notes of a preface.
RESOLUTION = "## time resolution: "  # and the ticks a second
DEFINITIONS_START = "## annotation type definitions"
DEFINITIONS_END = "## end of definitions"
DEFINITION = re.compile(r"(?P<code>\d{1,2}) (?P<label>\S+)(?: .*)?", re.ASCII)


@dataclass(slots=True)
class MitEntry:
    """An annotation as the file has it. One of code 0 is none, and only moves the time."""

    ticks: int = 0
    code: int = 0
    chan: int = 0
    num: int = 0
    subtype: int = 0
    aux: bytes = b""


def parse_entries(data: bytes) -> Iterator[MitEntry]:
    """Yield the entries of a file. At the first fault, raise ValueError after those before it."""
    at = 0  # the next byte
    ticks = 0
    entry = MitEntry()  # the latest, which later words may still add to
    while at + 2 <= len(data):
        word = data[at] | (data[at + 1] << 8)
        code = word >> 10
        value = word & 0x3FF
        at += 2
        if code == SKIP and at + 4 <= len(data):
            high, low = struct.unpack_from("<hH", data, at)
            ticks += (high << 16) + low
            at += 4
        elif code == AUX and value <= MAX_AUX:
            entry.aux = data[at : at + value]
            at += value + value % 2
        elif code == SUB:
            entry.subtype = _signed_byte(value)
        elif code == CHN:
            entry.chan = value & 0xFF
        elif code == NUM:
            entry.num = _signed_byte(value)
        else:
            if entry.code:
                yield entry
            is_end = word == 0
            if code > MAX_CODE or (is_end and data[at:].strip(b"\0")):
                raise ValueError(f"it is damaged at byte {at - 2}")
            if is_end:
                return
            ticks += value
            entry = MitEntry(ticks, code, entry.chan, entry.num)
    aux_is_complete = at <= len(data)
    if entry.code and aux_is_complete:
        yield entry
    raise ValueError("it is cut short")


def _signed_byte(value: int) -> int:
    return (value + 128) % 256 - 128


def pack_word(code: int, value: int) -> bytes:
    """Return the word with this code, and a value from 0 to 1023."""
    return struct.pack("<H", (code << 10) | value)


def aux_bytes(text: str) -> bytes:
    """Encode a note in Latin-1 where that will do, since the wfdb package reads nothing else."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode(errors="replace")
