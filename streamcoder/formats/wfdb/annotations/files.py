"""Find a record's annotation files.

The header does not name them, and they may have any extension. So each file beside it with the record's name
is a candidate. It is an annotation file if its extension is a usual one, or if all of it can be parsed.
"""

import os
import re
import time
from collections import defaultdict
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

from streamcoder.formats.wfdb.annotations.entries import parse_entries

# An annotator is a file's extension, but not that of another kind of file or of a backup.
ANNOTATOR = re.compile(r"(?!(?i:hea|dat|mat|ecgz|bak|old|orig)$)[A-Za-z0-9][\w-]{0,31}(?<!-)", re.ASCII)
REFERENCE = "atr"  # the annotator of labels that have no other

_USUAL_ANNOTATORS = ("atr", "qrs", "ann", "ari", "man", "apn", "pu", "q1c", "qt1", "wqrs", "gqrs", "xqrs")
_MAX_FILE = 2**26  # bytes: a year of beats
_SETTLED = 2.0  # seconds after which any further change to a folder shows in its time


def annotation_paths(header: Path, others: Collection[Path]) -> list[Path]:
    """Return the files beside `header` that have its record's name, but for the `others`.

    Their content is not looked at, so they may be anything.
    """
    try:
        extensions = sorted(_extensions_by_stem(header.parent.absolute()).get(header.stem, ()))
        paths = [header.with_suffix(f".{name}") for name in extensions if ANNOTATOR.fullmatch(name)]
        return [path for path in paths if path not in others and path.is_file()]
    except OSError:
        return []


def _extensions_by_stem(folder: Path) -> dict[str, list[str]]:
    """List a folder, from memory if it has not changed. Listing it for each record would be quadratic."""
    changed = folder.stat().st_mtime
    if time.time() - changed > _SETTLED:
        return _remembered_listing(folder, changed)
    return _listing(folder)


@lru_cache(maxsize=4)
def _remembered_listing(folder: Path, changed: float) -> dict[str, list[str]]:
    """The time when the folder `changed` is here only to be part of the cache's key."""
    return _listing(folder)


def _listing(folder: Path) -> dict[str, list[str]]:
    extensions: dict[str, list[str]] = defaultdict(list)
    for name in os.listdir(folder):  # noqa: PTH208
        stem, _, extension = name.rpartition(".")
        extensions[stem].append(extension)
    return extensions


def file_content(path: Path) -> bytes:
    """Read a file, or raise ValueError if it is too large to be one of annotations."""
    if path.stat().st_size > _MAX_FILE:
        raise ValueError(f"it is larger than {_MAX_FILE >> 20} MiB")
    return path.read_bytes()


def is_annotation_file(path: Path) -> bool:
    """Tell whether a file is a complete and sound annotation file, whatever its name."""
    try:
        data = file_content(path)
        if not data.endswith(b"\0\0"):
            return False
        for _ in parse_entries(data):
            pass
    except (OSError, ValueError):
        return False
    return True


def holds_annotations(path: Path) -> bool:
    """Tell whether a file is one of annotations, by its extension or else by its content."""
    return path.suffix[1:].lower() in _USUAL_ANNOTATORS or is_annotation_file(path)
