"""Kinds of file that are known but not read, so that a refusal can name them."""

import re
from pathlib import Path

from streamcoder.errors import DataError
from streamcoder.formats.text.files import DECOMPRESSORS
from streamcoder.formats.text.lines import encoding_of, whole_characters

_WEB_PAGE = "a web page"

# Patterns for the start of a file, as bytes and then as text. The first that fits names its kind.
_BY_BYTES = {
    rb".{16}SCPECG": "an SCP-ECG file",
    rb"ALIVE\0": "a Kardia .atc file",
    rb"RD[AX]\d\n": "a file of R",
    rb"\x89HDF": "an HDF5 file",
    rb"PK\x03\x04": "a zip archive",
    rb"\xd0\xcf\x11\xe0": "a document of Microsoft Office",
    rb"%PDF": "a PDF",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"RIFF....WAVE": "a WAV file",
    rb"SQLite format": "an SQLite database",
    rb"TDSm": "a TDMS file",
    rb"GDF \d": "a GDF file",
    rb"@  MFR ": "an MFER file",
}
_BY_TEXT = {
    r"(?:<\?xml.*?\?>\s*|<!--.*?-->\s*)*<(?:!doctype html|html|head|body)[\s>]": _WEB_PAGE,
    r"<[?!]|<[a-z][\w:.-]*(?:\s+[\w:.-]+\s*=|\s*>\s*<)": "XML",
    r'\{\s*"|\[\s*[{\[]': "JSON",
}
# For those whose first bytes could be anything.
_BY_SUFFIX = {
    ".rdata": "a file of R",
    ".rda": "a file of R",
    ".rds": "a file of R",
    ".scp": "an SCP-ECG file",
    ".adicht": "a LabChart file",
    ".h5": "an HDF5 file",
}
# The kinds that devices record in.
_RECORDING = re.compile("SCP|HDF5|TDMS|GDF|MFER|LabChart|Kardia")

# Control characters, other than tabs, line ends, DOS's end of file and the escape of terminals.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROLS = 0.02  # as a share of a text
_LEAST_LATIN = 0.8  # the share of a table that is digits, separators and Latin letters


def check_kind(path: Path, start: bytes) -> None:
    """Raise if the file that begins with `start` is of a kind that is known but not read."""
    kind = _kind_of(path, start)
    if kind == _WEB_PAGE:
        raise DataError(
            f"{path} is a web page, as a failed download or a login leaves; fetch the file itself"
        )
    if kind:
        raise DataError(f"{path} is {kind}, which cannot be read; export the samples as CSV, EDF or WFDB")


def is_foreign_recording(path: Path, start: bytes) -> bool:
    """Whether the file is of an unread kind that devices record in, unlike a picture or a report."""
    return bool(_RECORDING.search(_kind_of(path, start)))


def is_binary(start: bytes) -> bool:
    """Whether a file that begins with `start` is no text, plain or compressed."""
    if start.startswith(tuple(DECOMPRESSORS)):
        return False
    encoding = encoding_of(whole_characters(start))
    text = start.decode(encoding, "replace")
    if len(_CONTROL.findall(text)) > _MOST_CONTROLS * len(text):
        return True

    # Raw 16-bit integers pass for UTF-16, but then read as letters of many scripts, and not as a table.
    has_wide_characters = len(text) < len(start)
    if has_wide_characters and not re.search(r"\d", text):
        return True
    is_unmarked_utf16 = encoding in ("utf_16_le", "utf_16_be")
    is_mostly_latin = len(text.encode("latin-1", "ignore")) > _LEAST_LATIN * len(text)
    return is_unmarked_utf16 and not is_mostly_latin


def _kind_of(path: Path, start: bytes) -> str:
    """Return the name of the file's kind, or "" if it is none of those above."""
    for magic, kind in _BY_BYTES.items():
        if re.match(magic, start, re.DOTALL):
            return kind
    text = start.decode(encoding_of(whole_characters(start)), "replace").lstrip("\ufeff \t\r\n")
    for form, kind in _BY_TEXT.items():
        if re.match(form, text, re.DOTALL | re.IGNORECASE):
            return kind
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX and (is_binary(start) or start.startswith(tuple(DECOMPRESSORS))):
        return _BY_SUFFIX[suffix]
    return ""
