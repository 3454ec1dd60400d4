"""The header of EDF, EDF+ and BDF files, as fields of text.

Each field has a fixed size, and is padded with spaces. The file's own fields come first. Those of the signals
follow field by field: all labels, then all transducers, and so on.
"""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

from streamcoder.formats.recording import utf8_or_latin1

BLOCK = 256  # bytes, of the file's part and of each signal's
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
VERSIONS = {16: "0", 24: "\xffBIOSEMI"}  # by the bits of a sample
KINDS = {16: "EDF", 24: "BDF"}
YEARS = range(1985, 2085)  # that the two digits in the date field stand for

# The name and the bytes of each field, in the order of the file.
_FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_size": 8,
    "variant": 44,  # the specification's "reserved", which begins with EDF+C or EDF+D
    "records": 8,
    "duration": 8,  # seconds of a data record
    "signals": 4,
}
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples": 8,  # in a data record
    "reserved": 32,
}

Fields = dict[str, str]


def read_header(file: BinaryIO) -> tuple[Fields, list[Fields]]:
    """Return the file's fields and each signal's. Raises ValueError if they are not there."""

    def field(size: int) -> str:
        data = file.read(size)
        if len(data) < size:
            raise ValueError("its header is cut short")
        return utf8_or_latin1(data).strip(" \0")

    fields = {name: field(size) for name, size in _FILE_FIELDS.items()}
    signals: list[Fields] = [{} for _ in range(int(fields["signals"]))]
    for name, size in _SIGNAL_FIELDS.items():
        for signal in signals:
            signal[name] = field(size)
    return fields, signals


def header_bytes(fields: Mapping[str, object], signals: Sequence[Mapping[str, object]]) -> bytes:
    """Return the header with these fields, each cut or padded to its size. One that is absent is blank."""
    fields = {**fields, "signals": len(signals), "header_size": BLOCK * (len(signals) + 1)}
    texts: list[str] = []
    for name, size in _FILE_FIELDS.items():
        texts.append(_fitted(fields.get(name, ""), size))
    for name, size in _SIGNAL_FIELDS.items():
        for signal in signals:
            texts.append(_fitted(signal.get(name, ""), size))
    return "".join(texts).encode("latin-1")


def _fitted(value: object, size: int) -> str:
    return str(value)[:size].ljust(size)


def storable_range(bits: int) -> range:
    """Return the integers that a sample of so many bits can be."""
    return range(-(2 ** (bits - 1)), 2 ** (bits - 1))
