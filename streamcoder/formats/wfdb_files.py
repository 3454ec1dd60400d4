"""The files that make up a WFDB record, found without the slow wfdb package."""

import contextlib
from pathlib import Path


def parts_of(header: Path, nested: bool = False) -> list[Path]:
    """The signal files that a header names, or its segments' headers and their signal files."""
    with contextlib.suppress(OSError, ValueError):
        lines = map(str.split, header.read_text("latin-1").splitlines())
        record, *names = (fields[0] for fields in lines if fields and not fields[0].startswith("#"))
        if nested or "/" not in record:
            return [header.parent / name for name in names]
        segments = [header.parent / f"{name}.hea" for name in names]
        return segments + [part for segment in segments for part in parts_of(segment, nested=True)]
    return []
