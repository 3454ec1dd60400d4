"""The header of EDF, EDF+ and BDF files, as fields of text."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

from streamcoder.formats.recording import utf8_or_latin1

BLOCK = 256  # bytes, of the file's part and of each signal's
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
VERSIONS = {16: "0", 24: "\xffBIOSEMI"}  # by the bits of a sample

_FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_size": 8,
    "variant": 44,
    "records": 8,
    "duration": 8,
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
    "samples": 8,
    "reserved": 32,
}

Fields = dict[str, str]


def read_header(file: BinaryIO) -> tuple[Fields, list[Fields]]:
    """The file's fields and each signal's. Raises ValueError if they are not there."""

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
    """The header with these fields, each cut or padded to its size."""
    fields = {**fields, "signals": len(signals), "header_size": BLOCK * (len(signals) + 1)}
    parts = [(fields.get(name, ""), size) for name, size in _FILE_FIELDS.items()]
    parts += [(signal.get(name, ""), size) for name, size in _SIGNAL_FIELDS.items() for signal in signals]
    return "".join(str(value)[:size].ljust(size) for value, size in parts).encode("latin-1")
