"""List the files of a journal, and read those of one timeline as one recording.

A file is named TIMELINE_FIRST.ecgz. FIRST is the number of its first sample, and the names of timelines sort
by age. So the names alone put the files in order, and tell which one has a given sample. Each file has its
own header, and begins at a restart point. The headers differ only if an earlier release wrote the first files
(upgrading.py).

The daemon may be writing and deleting files while they are read. A file that has vanished or has no header
costs only its own samples, which become a gap.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from streamcoder import timelines
from streamcoder.archive.reader import Archive
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.upgrading import common_bounds, in_version
from streamcoder.archive.waiting import waiting_in
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, ReadError, is_shortage, reading

NOT_HELD = "not in the journal"
EARLIER = "earlier"  # the stay of all that was written before there were stays

_FILE_NAME = re.compile(rf"(?P<timeline>{timelines.PATTERN})_(?P<first>\d{{16}})\.ecgz")


class JournalFile(NamedTuple):
    """A file of a journal, with what its name says."""

    timeline: str
    first: int
    path: Path


def journal_files(folder: Path) -> list[JournalFile]:
    """The journal's files in `folder`, oldest first. If that is no folder, there are none."""
    if not folder.is_dir():
        return []
    with reading(folder):
        paths = list(folder.iterdir())
    files: list[JournalFile] = []
    for path in paths:
        match = _FILE_NAME.fullmatch(path.name)
        if match:
            files.append(JournalFile(match["timeline"], int(match["first"]), path))
    return sorted(files)


def files_from(files: list[JournalFile], start: int) -> list[JournalFile]:
    """Of one timeline's `files`, the one that has sample `start` and all after it."""
    begun_by_then = sum(file.first <= start for file in files)
    return files[max(begun_by_then - 1, 0) :]


def stored_messages(files: list[JournalFile], start: int) -> Iterator[Segment | Gap]:
    """Yield what one timeline's `files` hold, from a restart point at or before `start`, with any holes."""
    for file in files_from(files, start):
        if archive := open_held(file):
            with archive:
                yield from archive.messages(start, warn=False)


def messages_in_version(version: int, files: list[JournalFile], start: int) -> Iterator[Segment | Gap]:
    """As `stored_messages`, but all for a decoder of `version`, whichever release wrote them."""
    for file in files_from(files, start):
        if archive := open_held(file):
            with archive:
                yield from in_version(version, archive.header, archive.messages(start, warn=False))


def open_held(file: JournalFile) -> Archive | None:
    """Open a file. Returns None if it holds nothing: it has just expired, or has no header after a power cut.

    If the system cannot read it, its samples may well be there. That raises ReadError, and is no gap.
    """
    try:
        return Archive(file.path)
    except ReadError:
        if file.path.exists():
            raise
        return None
    except DataError:
        return None


def open_newest(files: list[JournalFile]) -> tuple[Archive, list[JournalFile]] | None:
    """Open the newest of `files` that can be read. Returns it with the bad ones after it, or None."""
    for index in reversed(range(len(files))):
        archive = _open_unless_bad(files[index])
        if archive:
            return archive, files[index + 1 :]
    return None


def _open_unless_bad(file: JournalFile) -> Archive | None:
    """Like `open_held`, but None also for a file that the system cannot read.

    This is for questions that the other files can answer as well. A shortage in this process, as of file
    descriptors, would hit every file, and is still raised.
    """
    try:
        return open_held(file)
    except ReadError as error:
        if is_shortage(error):
            raise
        return None


def knots_of(files: list[JournalFile]) -> list[Knot]:
    """The clock map of one timeline's `files`: each file's own, or else its start time and its rate."""
    knots: list[Knot] = []
    for file in files:
        archive = _open_unless_bad(file)
        if archive is None:
            continue
        with archive:
            signal = archive.header.signal
            if archive.clock and archive.clock.knots:
                knots += archive.clock.knots
            elif began := signal.time_of(archive.first):
                knots.append(Knot(archive.first, began.timestamp(), 1 / signal.rate))
            if not archive.header.stamped:  # then one knot dates all of the timeline
                break
    return knots


def _oldest_header(files: list[JournalFile]) -> Header | None:
    """The header of the first of `files` that can be read."""
    for file in files:
        archive = _open_unless_bad(file)
        if archive:
            with archive:
                return archive.header
    return None


class Timeline(Recorded):
    """The `files` of one timeline, as far as they reach now. What is written later is not read.

    `header` is that of the newest file, with bounds that hold in all files.
    With `waiting`, it ends in a gap that carries the annotations whose samples never came.
    """

    def __init__(self, files: list[JournalFile], waiting: bool = False) -> None:
        folder = files[0].path.parent
        self.id = files[0].timeline
        self.first = files[0].first
        self.name = str(folder)

        found = open_newest(files)
        if found is None:
            raise DataError(f"{self.name} has no file of timeline {self.id} that can be read")
        newest, self.bad_newest = found
        self._files = files[: len(files) - len(self.bad_newest)]
        with reading(newest.name), newest:
            self.header = newest.header.in_stay(newest.header.signal.stay or EARLIER)
            self.finished = newest.finished
            self._stored_end = newest.end
            last_written = self._files[-1].path.stat().st_mtime
        self.written = (time_of(self.id), last_written)  # from when to when, in Unix time

        self._headers = [self.header]
        oldest = _oldest_header(self._files[:-1])
        if oldest and (oldest.version, oldest.bounds) != (self.header.version, self.header.bounds):
            self._headers.insert(0, oldest)
            self.header = replace(self.header, bounds=common_bounds(oldest, self.header))

        self._last_gap: Gap | None = None
        if waiting:
            self._last_gap = waiting_in(folder, self.id, self._stored_end)
        self.size = sum(_size_of(file) for file in files)
        # An empty file is what a power cut leaves of one that was just begun, and does not count as damage.
        self.damaged = any(_size_of(file) > 0 for file in self.bad_newest)

    @property
    def end(self) -> int:
        if self._last_gap:
            return self._last_gap.end
        return self._stored_end

    @property
    def clock(self) -> ClockMap | None:
        if not self.header.stamped:
            return None
        return ClockMap(self.header.signal.rate, self.knots)

    @property
    def headers(self) -> list[Header]:
        return self._headers

    @cached_property
    def knots(self) -> list[Knot]:
        """The knots of its clock map. In a stamped timeline, this opens every file."""
        return knots_of(self._files)

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        """Each payload is as its file has it."""
        for _, message in self._versioned_messages(start, warn, end):
            yield message

    def _versioned_messages(self, start: int, warn: bool, end: int) -> Iterator[tuple[int, Segment | Gap]]:
        position = max(start, self.first)
        version = self.header.version  # a gap has no payload, so any version will do for one
        for version, message in self._held(start, warn, end):
            if message.start >= self._stored_end:  # written since this timeline was opened
                break
            if message.start > position:
                yield version, self._loss(position, message.start, NOT_HELD, warn)
            yield version, message
            position = message.end
        if self._stored_end > position:
            yield version, self._loss(position, self._stored_end, NOT_HELD, warn)
        if self._last_gap:
            yield version, self._last_gap

    def _held(self, start: int, warn: bool, end: int) -> Iterator[tuple[int, Segment | Gap]]:
        """Yield the files' messages from a restart point at or before `start`, each with its file's version.

        Lost files leave holes.
        """
        cut_at: int | None = None  # the sample at which the file before stops, if it lacks its end
        for file in files_from(self._files, start):
            # A file may lack its end after a full disk. It is damaged only if the next does not join it.
            if cut_at is not None and cut_at < file.first:
                self.damaged = True
            archive = open_held(file)
            if archive is None:
                if file.path.exists():  # or else it has expired, which is no damage
                    self.damaged = True
                continue
            with archive:
                for message in archive.messages(start, warn, end):
                    if archive.damaged:
                        self.damaged = True
                    yield archive.header.version, message
                cut_at = None
                if not archive.finished:
                    cut_at = archive.end


def _size_of(file: JournalFile) -> int:
    """In bytes, and 0 if it has expired just now."""
    with contextlib.suppress(OSError):
        return file.path.stat().st_size
    return 0


def time_of(timeline: str) -> float:
    """The Unix time in a timeline's id, or 0 if its digits are no date."""
    try:
        return timelines.time_begun(timeline).timestamp()
    except ValueError:
        return 0.0
