"""Whose a journal's samples are. A *stay* is one subject's time on a stream, and has whole timelines.

Each file's header has the id of its stay, so files that are copied or sent on still tell their stays apart.
The *ledger*, `stays.json`, adds what may not travel: the subject, and when the stay began and ended.

Releases before stays wrote no id. All that they have left in a folder is the one stay EARLIER.
"""

import contextlib
import secrets
from datetime import UTC, datetime
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec

from streamcoder.archive.notes import read_note
from streamcoder.archive.timeline import EARLIER, JournalFile, journal_files, open_newest, time_of
from streamcoder.errors import reading, writing
from streamcoder.formats.disk import sync_folder

LEDGER_FILE = "stays.json"
MAX_SUBJECT = 1000  # characters

_known: dict[Path, str] = {}  # the stay of each timeline whose files have been opened; it never changes


class Stay(msgspec.Struct, frozen=True):
    """`start` and `end` are Unix times. `source` stands for where its samples come from, if that is known."""

    id: str
    start: float
    end: float | None = None
    subject: str | None = None
    source: str = ""
    stands_in: bool = False  # for one that was deleted, in case more of its samples arrive

    def as_json(self) -> dict[str, Any]:
        return {"id": self.id, "subject": self.subject, "start": _iso(self.start), "end": _iso(self.end)}


class Stays(msgspec.Struct):
    """What the ledger's file holds, oldest first."""

    stays: list[Stay] = []


def new_stay_id() -> str:
    """It is random, so that it tells nothing of the subject or the date."""
    return secrets.token_hex(6)


def files_by_stay(folder: Path) -> dict[str, list[JournalFile]]:
    """The journal's files, with the stay that was written last at the end. Some may be unreadable."""
    stays: dict[str, list[JournalFile]] = {}
    for _, group in groupby(journal_files(folder), key=attrgetter("timeline")):
        files = list(group)
        # A timeline without any header counts with the one before, whose reader then warns of it.
        stay = _stay_of(files) or next(reversed(stays), EARLIER)
        stays[stay] = stays.pop(stay, []) + files
    return stays


def read_ledger(folder: Path) -> list[Stay]:
    noted = read_note(folder / LEDGER_FILE, Stays)
    return noted.stays if noted else []


def stays_in(folder: Path, noted: list[Stay]) -> list[Stay]:
    """Oldest first: those `noted` in the ledger, and any others that have files."""
    held = files_by_stay(folder)
    known = {stay.id for stay in noted}
    stays = [stay for stay in noted if stay.id in held or not _only_stands_ready(stay)]
    for stay, files in held.items():
        if stay not in known:
            with reading(folder), contextlib.suppress(FileNotFoundError):  # it has just expired
                stays.append(Stay(stay, time_of(files[0].timeline), files[-1].path.stat().st_mtime))
    return sorted(stays, key=attrgetter("start"))


def delete_files(folder: Path, stay: str) -> None:
    """All of a stay's timelines, with whatever lies beside their archives under their names."""
    timelines = {file.timeline for file in files_by_stay(folder).get(stay, [])}
    with writing(folder):
        for timeline in timelines:
            # The archives go last, since only they say whose the rest is.
            for path in sorted(folder.glob(f"{timeline}*"), key=lambda path: path.suffix == ".ecgz"):
                path.unlink(missing_ok=True)
            _known.pop(folder / timeline, None)
        if timelines:
            sync_folder(folder)


def _only_stands_ready(stay: Stay) -> bool:
    """For samples that may yet come."""
    return stay.stands_in or (stay.start == stay.end and not stay.subject)


def _stay_of(files: list[JournalFile]) -> str | None:
    """Of one timeline's files. None if no header of theirs can be read."""
    timeline = files[0].path.parent / files[0].timeline
    if timeline not in _known and (newest := open_newest(files)):
        with newest[0] as archive:
            _known[timeline] = archive.header.signal.stay or EARLIER
    return _known.get(timeline)


def _iso(time: float | None) -> str | None:
    if time is None:
        return None
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
