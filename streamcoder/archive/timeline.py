"""The files of a journal, and those of one timeline read as one recording."""

import contextlib
import re
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.reader import Archive, Recorded
from streamcoder.archive.waiting import waiting_in
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Gap, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, ReadError, is_shortage, reading

NOT_HELD = "not in the journal"

_FILE_NAME = re.compile(r"(\d{8}T\d{6}Z-[0-9a-f]{4})_(\d{16})\.ecgz")


class JournalFile(NamedTuple):
    timeline: str
    first: int
    path: Path


def journal_files(folder: Path) -> list[JournalFile]:
    """Oldest first. What is no folder has none."""
    if not folder.is_dir():
        return []
    with reading(folder):
        matches = [_FILE_NAME.fullmatch(path.name) for path in folder.iterdir()]
    return sorted(JournalFile(match[1], int(match[2]), folder / match[0]) for match in matches if match)


def open_held(file: JournalFile) -> Archive | None:
    """None if nothing is held there: it has just expired, or has no header, as after a power cut.

    If the system cannot read it, its samples may well be there. That is an error, and no gap.
    """
    try:
        return Archive(file.path)
    except ReadError:
        if file.path.exists():
            raise
    except DataError:
        pass
    return None


def open_newest(files: list[JournalFile]) -> tuple[Archive, list[JournalFile]] | None:
    """The newest of `files` that can be read, and the bad ones after it."""
    for index in reversed(range(len(files))):
        if archive := _open_unless_bad(files[index]):
            return archive, files[index + 1 :]
    return None


def _open_unless_bad(file: JournalFile) -> Archive | None:
    """For what the other files can answer as well. Only a fault of the whole process is raised."""
    try:
        return open_held(file)
    except ReadError as error:
        if is_shortage(error):
            raise
        return None


def files_from(files: list[JournalFile], start: int) -> list[JournalFile]:
    """Those of one timeline from the one that has sample `start`."""
    before = sum(file.first <= start for file in files)
    return files[max(before - 1, 0) :]


def knots_of(files: list[JournalFile]) -> list[Knot]:
    """Of each file's clock map, or else from the start time and the rate."""
    knots: list[Knot] = []
    for archive in filter(None, map(_open_unless_bad, files)):
        with archive:
            signal = archive.header.signal
            if archive.clock and archive.clock.knots:
                knots += archive.clock.knots
            elif start := signal.time_of(archive.first):
                knots.append(Knot(archive.first, start.timestamp(), 1 / signal.rate))
            if not archive.header.stamped:  # then one knot dates all
                break
    return knots


class Timeline(Recorded):
    """The `files` of one timeline, as far as they reach now. `written` is from when to when, in Unix time.

    With `waiting`, it ends in a gap that carries the annotations whose samples never came.
    """

    def __init__(self, files: list[JournalFile], waiting: bool = False) -> None:
        self.id = files[0].timeline
        self.first = files[0].first
        self.name = str(files[0].path.parent)
        newest = open_newest(files)
        if newest is None:
            raise DataError(f"{self.name} has no file of timeline {self.id} that can be read")
        last, self.bad_newest = newest
        self._files = files[: len(files) - len(self.bad_newest)]
        with reading(last.name), last:
            self.header = last.header
            self.finished = last.finished
            self._stored_end = last.end
            self.written = _begun(self.id), self._files[-1].path.stat().st_mtime
        self._last_gap = waiting_in(Path(self.name), self.id, self._stored_end) if waiting else None
        self.size = sum(map(_size_of, files))
        # An empty one is what a power cut leaves of a file that was just begun.
        self.damaged = any(map(_size_of, self.bad_newest))

    @property
    def end(self) -> int:
        return self._last_gap.end if self._last_gap else self._stored_end

    @property
    def clock(self) -> ClockMap | None:
        return ClockMap(self.header.signal.rate, self.knots) if self.header.stamped else None

    @cached_property
    def knots(self) -> list[Knot]:
        return knots_of(self._files)

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        position = max(start, self.first)
        for message in self._held(start, warn, end):
            if message.start >= self._stored_end:  # written since
                break
            if message.start > position:
                yield self._loss(position, message.start, NOT_HELD, warn)
            yield message
            position = message.end
        if self._stored_end > position:
            yield self._loss(position, self._stored_end, NOT_HELD, warn)
        if self._last_gap:
            yield self._last_gap

    def _held(self, start: int, warn: bool, end: int) -> Iterator[Segment | Gap]:
        """From a restart point at or before `start`. Lost files leave holes."""
        cut_at = None  # where the file before ends, if it lacks its own end
        for file in files_from(self._files, start):
            self.damaged |= cut_at is not None and cut_at < file.first
            archive = open_held(file)
            if archive is None:
                self.damaged |= file.path.exists()
                continue
            with archive:
                for message in archive.messages(start, warn, end):
                    self.damaged |= archive.damaged
                    yield message
                cut_at = None if archive.finished else archive.end


def _size_of(file: JournalFile) -> int:
    with contextlib.suppress(OSError):  # it has expired just now
        return file.path.stat().st_size
    return 0


def _begun(timeline: str) -> float:
    try:
        return datetime.fromisoformat(timeline.partition("-")[0]).timestamp()
    except ValueError:
        return 0.0
