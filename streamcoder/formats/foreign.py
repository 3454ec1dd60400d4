"""Kinds of file that are known but not read, so that a refusal can name them."""

import re
from pathlib import Path

from streamcoder.errors import DataError
from streamcoder.formats.text.files import DECOMPRESSORS
from streamcoder.formats.text.lines import encoding_of

_BY_BYTES = {
    rb".{16}SCPECG": "an SCP-ECG file",
    rb"XDF:": "an XDF file",
    rb"\x89HDF": "an HDF5 file",
    rb"PK\x03\x04.*(?:xl/|Content_Types)": "an Excel workbook",
    rb"PK\x03\x04.*opendocument": "a spreadsheet",
    rb"PK\x03\x04": "a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"RIFF....WAVE": "a WAV file",
    rb"PAR1": "a Parquet file",
    rb"SQLite format": "an SQLite database",
    rb"TDSm": "a TDMS file",
    rb"GDF \d": "a GDF file",
    rb"@  MFR ": "an MFER file",
}
_BY_TEXT = {
    r"<.*<restingecgdata|<restingecgdata": "a Philips XML file",
    r"<[?!]|<[a-z][\w:.-]*(?:\s+[\w:.-]+\s*=|\s*>\s*<)": "XML",
    r'\{\s*"|\[\s*[{\[]': "JSON",
}
# For those whose first bytes could be anything.
_BY_SUFFIX = {".acq": "an AcqKnowledge file", ".scp": "an SCP-ECG file", ".adicht": "a LabChart file"}
_BY_SUFFIX |= {".h5": "an HDF5 file", ".xls": "an Excel workbook"}
_RECORDING = re.compile("SCP|XDF|HDF5|TDMS|GDF|MFER|Philips|AcqKnowledge|LabChart")


def check_kind(path: Path, start: bytes) -> None:
    """Raise if the file that begins with `start` is of such a kind."""
    if kind := _kind_of(path, start):
        raise DataError(f"{path} is {kind}, which cannot be read; export the samples as CSV, EDF or WFDB")


def is_foreign_recording(path: Path, start: bytes) -> bool:
    """Whether it is of a kind that devices record in, unlike a picture or a report."""
    return bool(_RECORDING.search(_kind_of(path, start)))


def _kind_of(path: Path, start: bytes) -> str:
    text = start.decode(encoding_of(start), "replace").lstrip("\ufeff \t\r\n")
    kinds = [kind for form, kind in _BY_BYTES.items() if re.match(form, start, re.DOTALL)]
    kinds += [kind for form, kind in _BY_TEXT.items() if re.match(form, text, re.DOTALL | re.IGNORECASE)]
    kinds += [
        kind for suffix, kind in _BY_SUFFIX.items() if path.suffix.lower() == suffix and is_binary(start)
    ]
    return kinds[0] if kinds else ""


def is_binary(start: bytes) -> bool:
    """Whether a file that begins so is no text, plain or compressed."""
    text = start.decode(encoding_of(start), "replace")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text))
    is_wide_noise = len(text) < len(start) and not re.search(r"\d", text)
    return (controls > 0.02 * len(text) or is_wide_noise) and not start.startswith(tuple(DECOMPRESSORS))
