"""A journal's files, read as one recording."""

import contextlib
import logging
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.reader import Archive, Recorded
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Gap, Segment
from streamcoder.errors import DataError

NOT_HELD = "not in the journal"

_FILE_NAME = re.compile(r"(\d{8}T\d{6}Z-[0-9a-f]{4})_(\d{16})\.ecgz")

log = logging.getLogger(__name__)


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


def held_messages(files: list[JournalFile], start: int, warn: bool) -> Iterator[Segment | Gap]:
    """What one timeline's files hold from a restart point at or before `start`. Lost files leave holes."""
    skipped = max(sum(file.first <= start for file in files) - 1, 0)
    for file in files[skipped:]:
        with contextlib.suppress(DataError), Archive(file.path) as archive:
            yield from archive.messages(start, warn)


class Timeline(Recorded):
    """The timeline in `folder` that was written last, as far as it reaches now."""

    def __init__(self, folder: Path) -> None:
        files = journal_files(folder)
        latest = max(files, key=lambda file: (file.path.stat().st_mtime, file))
        self._files = [file for file in files if file.timeline == latest.timeline]
        if older := len(files) - len(self._files):
            log.warning(
                "%s has %d files of other timelines, which are left out; name one to read it", folder, older
            )
        with Archive(self._files[-1].path) as last:
            self.header, self._end, self.finished = last.header, last.end, last.finished
        self.name, self.first = str(folder), self._files[0].first
        self.size = sum(file.path.stat().st_size for file in self._files)

    @property
    def end(self) -> int:
        return self._end

    @cached_property
    def clock(self) -> ClockMap | None:
        if not self.header.stamped:
            return None
        signal, knots = self.header.signal, []
        for file in self._files:
            with contextlib.suppress(DataError), Archive(file.path) as archive:
                if archive.clock:
                    knots += archive.clock.knots
                elif start := signal.time_of(archive.first):
                    knots.append(Knot(archive.first, start.timestamp(), 1 / signal.rate))
        return ClockMap(signal.rate, knots)

    def messages(self, start: int = 0, warn: bool = True) -> Iterator[Segment | Gap]:
        position = max(start, self.first)
        for message in held_messages(self._files, start, warn):
            if message.start >= self.end:  # written since
                break
            if message.start > position:
                yield self._loss(position, message.start, NOT_HELD, warn)
            yield message
            position = message.end
        if self.end > position:
            yield self._loss(position, self.end, NOT_HELD, warn)
