"""WFDB headers, and the files that they name."""

import codecs
import contextlib
import importlib
import re
import tempfile
import warnings
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from streamcoder.errors import DataError

_EXPONENT = re.compile(rb"^(\S+\s+\S+\s+)(-?[\d.]+[eE][-+]?\d+)")  # in a line's third field


@cache
def import_wfdb() -> ModuleType:
    """The wfdb package, which is slow to import and uses deprecated parts of pandas meanwhile."""
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module("wfdb")


def read_header(path: Path) -> Any:
    """The wfdb package's record for header file `path`."""
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    wide = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = text.decode("utf-16", "replace").encode() if wide else text
    lines = [line for line in map(bytes.strip, text.splitlines()) if line and not line.startswith(b"#")]
    if not lines:
        raise DataError(f"{path} is no valid WFDB header: it describes no record")
    try:
        plain = [_EXPONENT.sub(_without_exponent, line) for line in lines]
        as_it_is = plain == lines and not wide and path.suffix == ".hea"
        header = _parse(path) if as_it_is else _parse_copy(b"\n".join(plain))
    except Exception as error:  # its parser raises many kinds
        raise DataError(f"{path} is no valid WFDB header: {error}") from error
    if isinstance(header, import_wfdb().MultiRecord):
        return header
    del lines[0]
    if not header.n_sig or len(lines) != header.n_sig:
        raise DataError(f"{path} announces {header.n_sig} signals and describes {len(lines)}")
    for index, line in enumerate(lines):  # the package drops what is not ASCII, which turns µV into V
        if re.match(rb"\S+\s+\S+\s+\S+/[\x80-\xff]+V\b", line):
            header.units[index] = "uV"
        if not line.isascii() and len(fields := line.decode(errors="replace").split(maxsplit=8)) == 9:
            header.sig_name[index] = fields[8]
    header.sig_name = [name or f"ch{index}" for index, name in enumerate(header.sig_name)]
    return header


def _without_exponent(match: re.Match[bytes]) -> bytes:
    """The package reads a rate of 3.6e2 as 3.6, and a gain of 2E2 as 2."""
    return match[1] + np.format_float_positional(float(match[2])).encode()


def _parse(path: Path) -> Any:
    return import_wfdb().rdheader(str(path.absolute().with_suffix("")))  # an absolute path is never remote


def _parse_copy(text: bytes) -> Any:
    """The package reads only 8-bit files whose names end in .hea."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.hea")
        copy.write_bytes(text)
        return _parse(copy)


def parts_of(header: Path, nested: bool = False) -> list[Path]:
    """The signal files that a header names, or its segments' headers and their signal files.

    They are found without the wfdb package, which is slow to import.
    """
    with contextlib.suppress(OSError, ValueError):
        lines = map(str.split, header.read_text("latin-1").splitlines())
        record, *names = (fields[0] for fields in lines if fields and not fields[0].startswith("#"))
        if nested or "/" not in record:
            return [header.parent / name for name in names]
        segments = [header.parent / f"{name}.hea" for name in names]
        return segments + [part for segment in segments for part in parts_of(segment, nested=True)]
    return []
