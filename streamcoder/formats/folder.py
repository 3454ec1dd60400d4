"""The recordings in a folder."""

import os
from pathlib import Path

from streamcoder.formats.sources import ARCHIVE, WFDB, format_by_name
from streamcoder.formats.wfdb_files import parts_of

_DATABASE_NOTES = ("readme", "license", "licence", "sha256sums", "md5sums", "records", "annotators")


def recordings_in(folder: str | os.PathLike[str]) -> list[Path]:
    """The files under `folder` that are recordings by their extension, sorted, without archives.

    A WFDB record is listed once, by its header. Hidden files and a database's notes are passed over.
    """
    found = [
        path
        for path in Path(folder).rglob("*")
        if format_by_name(path) not in (None, ARCHIVE)
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not (path.suffix.lower() == ".txt" and path.stem.lower() in _DATABASE_NOTES)
    ]
    parts = {part for path in found if format_by_name(path) is WFDB for part in parts_of(path)}
    return sorted(set(found) - parts)
