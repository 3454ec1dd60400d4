"""The files of a journal, and those of one timeline read as one recording."""

import contextlib
import re
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.reader import Archive, Recorded
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Gap, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import DataError, reading

NOT_HELD = "not in the journal"

_FILE_NAME = re.compile(r"(\d{8}T\d{6}Z-[0-9a-f]{4})_(\d{16})\.ecgz")


class JournalFile(NamedTuple):
    timeline: str
    first: int
    path: Path


def journal_files(folder: Path) -> list[JournalFile]:
    """Oldest first. A folder that cannot be listed has none."""
    try:
        matches = [_FILE_NAME.fullmatch(path.name) for path in folder.iterdir()]
    except OSError:
        return []
    return sorted(JournalFile(match[1], int(match[2]), folder / match[0]) for match in matches if match)


def held_messages(
    files: list[JournalFile], start: int, warn: bool, end: int = MAX_POSITION
) -> Iterator[Segment | Gap]:
    """What one timeline's files hold from a restart point at or before `start`. Lost files leave holes."""
    skipped = max(sum(file.first <= start for file in files) - 1, 0)
    for file in files[skipped:]:
        with contextlib.suppress(DataError), Archive(file.path) as archive:
            yield from archive.messages(start, warn, end)


class Timeline(Recorded):
    """The `files` of one timeline, as far as they reach now. `written` is from when to when, in Unix time."""

    def __init__(self, files: list[JournalFile]) -> None:
        self._files, self.id = files, files[0].timeline
        with reading(files[-1].path), Archive(files[-1].path) as last:
            self.header, self._end, self.finished = last.header, last.end, last.finished
            self.written = _begun(files[0].timeline), files[-1].path.stat().st_mtime
        self.name, self.first, self.size = str(files[0].path.parent), files[0].first, 0
        for file in files:
            with contextlib.suppress(OSError):  # it has expired just now
                self.size += file.path.stat().st_size

    @property
    def end(self) -> int:
        return self._end

    @property
    def clock(self) -> ClockMap | None:
        return ClockMap(self.header.signal.rate, self.knots) if self.header.stamped else None

    @cached_property
    def knots(self) -> list[Knot]:
        """Of each file's clock map, or else from the start time and the rate."""
        signal, knots = self.header.signal, []
        for file in self._files if self.header.stamped else self._files[:1]:
            with contextlib.suppress(DataError), Archive(file.path) as archive:
                if archive.clock and archive.clock.knots:
                    knots += archive.clock.knots
                elif start := signal.time_of(archive.first):
                    knots.append(Knot(archive.first, start.timestamp(), 1 / signal.rate))
        return knots

    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        position = max(start, self.first)
        for message in held_messages(self._files, start, warn, end):
            if message.start >= self.end:  # written since
                break
            if message.start > position:
                yield self._loss(position, message.start, NOT_HELD, warn)
            yield message
            position = message.end
        if self.end > position:
            yield self._loss(position, self.end, NOT_HELD, warn)


def _begun(timeline: str) -> float:
    try:
        return datetime.fromisoformat(timeline.partition("-")[0]).timestamp()
    except ValueError:
        return 0.0
