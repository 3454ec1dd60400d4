"""What a folder holds: its recordings, and for every other file the reason why it is none."""

import logging
import os
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from streamcoder.api.sources import ARCHIVE, MATLAB, WFDB, format_by_content, format_by_name, start_of
from streamcoder.archive.timeline import journal_files
from streamcoder.errors import DataError, reading
from streamcoder.formats.foreign import is_foreign_recording
from streamcoder.formats.policy import permissions_like
from streamcoder.formats.wfdb.annotations import annotation_paths, holds_annotations
from streamcoder.formats.wfdb.header import parts_of

_DATABASE_NOTES = ("readme", "license", "licence", "sha256sums", "md5sums", "records", "annotators")

log = logging.getLogger(__name__)


@dataclass
class Listing:
    """Each file is in one of these, or is a part of a WFDB record whose header is."""

    recordings: list[Path] = field(default_factory=list)  # also those that will turn out to be unreadable
    archives: list[Path] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)  # with the reason


def list_folder(folder: Path) -> Listing:
    """Everything under `folder`, also behind links, in the order of the paths."""
    listing = Listing()
    files = sorted(_files_under(folder, listing, visited={}))
    headers = [path for path in files if format_by_name(path) is WFDB]
    parts = {part for header in headers for part in _record_files(header)}
    unnamed = []  # recordings that only their content shows, and MATLAB files
    for path in files:
        if path in parts:
            continue
        kind = format_by_name(path)
        if path.stem.lower() in _DATABASE_NOTES and path.suffix.lower() in ("", ".txt", ".md"):
            listing.passed_over[path] = "it is a database's note"
        elif kind is ARCHIVE:
            listing.archives.append(path)
        elif kind not in (None, MATLAB):
            listing.recordings.append(path)
        elif kind is MATLAB or _may_be_recording(path):
            unnamed.append(path)
        else:
            listing.passed_over[path] = "it is of no known kind"
    _add_unless_labels(listing, unnamed, headers)
    listing.recordings.sort()
    return listing


def is_folder_of_recordings(source: str) -> bool:
    """A journal's folder is one recording."""
    with reading(source):
        return Path(source).is_dir() and not journal_files(Path(source))


def recordings_in(folder: str, besides: Path | None = None) -> dict[str, Path]:
    """Its recordings, archives and journals, by their places in it. It warns of all other files.

    The folder `besides` is an output's, and so has none.
    """
    root = Path(folder)
    with reading(folder):
        listing = list_folder(root)
        journals = set(filter(journal_files, {path.parent for path in listing.archives}))

    def is_input(path: Path) -> bool:
        if besides is None or root.resolve().is_relative_to(besides.resolve()):
            return True
        return not path.resolve().is_relative_to(besides.resolve())

    archives = [path for path in listing.archives if path.parent not in journals]
    for path, reason in sorted(listing.passed_over.items()):
        if is_input(path):
            log.warning("%s is passed over: %s", path, reason)
    paths = sorted(filter(is_input, [*listing.recordings, *journals, *archives]))
    if not paths:
        raise no_recordings_in(folder)
    return {path.relative_to(root).as_posix(): path.absolute() for path in paths}


def output_names(places: Collection[Path], suffix: str) -> list[Path]:
    """Each place with the new `suffix`. It keeps its own too, if only that tells it from another."""
    stems = Counter(place.with_suffix("") for place in places)
    names = []
    for place in places:
        name = place.with_suffix("")
        if stems[name] > 1:
            name = place
        names.append(Path(f"{name}{suffix}"))
    return names


def looks_like_file(output: str) -> bool:
    """Whether a name that does not exist yet is probably not meant for a new folder."""
    has_extension = bool(Path(output).suffix) and not output.endswith("/")
    return output == "-" or has_extension


def make_folder(folder: Path, like: Path) -> None:
    """No more open than the recordings' own folder, as their names may be patients'."""
    if not folder.exists():
        make_folder(folder.parent, like.parent)
        folder.mkdir(mode=permissions_like([like], folder.parent), exist_ok=True)


def no_recordings_in(folder: str) -> DataError:
    return DataError(f"{folder} holds no recordings of a known kind; name other files one by one")


def _files_under(folder: Path, listing: Listing, visited: dict[Path, Path]) -> Iterator[Path]:
    """`visited` has the name under which each real folder was met, since links can form a loop."""
    visited[folder.resolve()] = folder
    # Links come last, so that a folder is met under its own name if it has one here.
    for path in sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path)):
        if path.name.startswith("."):
            listing.passed_over[path] = "it is hidden"
        elif path.is_file():
            yield path
        elif not path.exists():  # a link to nothing, such as a disk that is not mounted
            listing.recordings.append(path)
        elif not path.is_dir():
            listing.passed_over[path] = "it is a pipe or a device"
        elif path.resolve() in visited:
            listing.passed_over[path] = f"it is the same folder as {visited[path.resolve()]}"
        elif not os.access(path, os.R_OK | os.X_OK):
            listing.recordings.append(path)
        else:
            yield from _files_under(path, listing, visited)


def _record_files(header: Path) -> list[Path]:
    signal_files = parts_of(header)
    return [*signal_files, *filter(holds_annotations, annotation_paths(header, [header, *signal_files]))]


def _may_be_recording(path: Path) -> bool:
    try:
        start = start_of(path)
    except OSError:
        return True  # so that the failure to read it is reported
    return format_by_content(start) not in (None, ARCHIVE) or is_foreign_recording(path, start)


def _add_unless_labels(listing: Listing, candidates: list[Path], headers: list[Path]) -> None:
    """A MATLAB file beside a recording of its name, or among WFDB records, mostly holds labels or a copy."""
    stems = {path.with_suffix("") for path in listing.recordings}
    record_folders = {header.parent for header in headers}
    for path in candidates:
        is_beside = path.with_suffix("") in stems or path.parent in record_folders
        if is_beside and format_by_name(path) is MATLAB:
            listing.passed_over[path] = "beside other recordings it is taken for labels; name it to read it"
        else:
            listing.recordings.append(path)
