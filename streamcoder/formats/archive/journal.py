"""A stream's journal: a folder of archives that rotate, expire, and go on after a crash.

Files are named TIMELINE_FIRST.ecgz. Sample numbers run on through all files of one timeline, across
restarts; a new one begins when the signal or its coding changes.
"""

import contextlib
import hashlib
import logging
import os
import re
import secrets
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart
from streamcoder.errors import DataError
from streamcoder.formats.archive.reader import Archive
from streamcoder.formats.archive.writer import ArchiveWriter, closing

NOT_WRITTEN = "the journal could not be written"
RETRY_SECONDS = 2.0

_FILE_NAME = re.compile(r"(\d{8}T\d{6}Z-[0-9a-f]{4})_(\d{16})\.ecgz")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Retention:
    """A file holds `rotate` seconds of signal, and goes `max_age` seconds after it was last written."""

    rotate: float = 3600.0
    max_age: float = 7 * 86400.0
    max_bytes: float = 1e9


class Resumption(NamedTuple):
    """Where a journal stops: its header, its next sample, and the clock time of that."""

    header: Header
    position: int
    time: float


def file_name_for(stream: str) -> str:
    """A name that is safe in any folder, and that differs for different streams."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", stream)[:64].lstrip("-")
    if plain == stream and plain:
        return plain
    return f"{plain}~{hashlib.sha256(stream.encode(errors='replace')).hexdigest()[:12]}"


class Journal:
    """Each message goes to the operating system at once, so only a power cut can lose one before `flush`.

    A failure to write never reaches the caller: it is logged, counted in `errors`, and shown by `failing`.
    """

    def __init__(self, root: Path, stream: str, retention: Retention) -> None:
        self.folder = root / file_name_for(stream)
        self.timeline = ""
        self.errors = 0
        self.failing = False
        self._retention = retention
        self._lock = threading.Lock()
        self._header: Header | None = None
        self._open: tuple[BinaryIO, ArchiveWriter, int] | None = None  # with its first sample
        self._position = 0
        self._retry_at = 0.0

    def resume(self, header: Header) -> Resumption | None:
        """Seal what a crash left open. Go on from there if `header` codes alike, or else begin anew."""
        self._header = header
        self.timeline = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime()) + secrets.token_hex(2)
        for timeline, _, path in sorted(self._files(), key=self._age_order, reverse=True):
            try:
                last = _seal(path)
            except (OSError, DataError) as error:
                log.warning("cannot go on from %s: %s", path, error)
                continue
            if not last.header.codes_like(header):
                return None
            self._header, self.timeline, self._position = last.header, timeline, last.position
            return last
        return None

    def append(self, message: Body) -> None:
        if isinstance(message, End):
            return self.close()
        with self._lock, self._surviving():
            if self._open and is_restart(message) and self._is_full(self._open[1], self._open[2]):
                self._finish()
            if not self._open and is_restart(message) and time.monotonic() >= self._retry_at:
                self._begin(message.start)
            if self._open:
                self._open[1].append(message)
                self._position, self.failing = message.end, False
        return None

    def flush(self) -> None:
        """Make what was appended safe from a power cut."""
        with self._lock:
            descriptor = os.dup(self._open[0].fileno()) if self._open else None
        if descriptor is not None:
            try:
                os.fsync(descriptor)  # outside the lock, so that a slow disk does not hold up delivery
            except OSError as error:
                with self._lock:
                    self._fail(error)
            finally:
                os.close(descriptor)

    def close(self) -> None:
        with self._lock, self._surviving():
            self._finish()

    def expire(self) -> None:
        """Delete the oldest files while the limits on age or size are passed. The newest always stays."""
        with contextlib.suppress(OSError):
            files = [(path, path.stat()) for *_, path in sorted(self._files(), key=self._age_order)]
            total = sum(status.st_size for _, status in files)
            for path, status in files[:-1]:
                if (
                    total <= self._retention.max_bytes
                    and time.time() - status.st_mtime <= self._retention.max_age
                ):
                    break
                path.unlink()
                total -= status.st_size

    def messages(self, start: int) -> Iterator[Segment | Gap]:
        """What is held, from a restart point at or before sample `start`. Lost files leave holes."""
        files = sorted((first, path) for timeline, first, path in self._files() if timeline == self.timeline)
        skipped = max(sum(first <= start for first, _ in files) - 1, 0)
        for _, path in files[skipped:]:
            with contextlib.suppress(DataError), Archive(path) as archive:
                yield from archive.messages(start, warn=False)

    def _files(self) -> list[tuple[str, int, Path]]:
        matches = (_FILE_NAME.fullmatch(path.name) for path in self.folder.glob("*.ecgz"))
        return [(match[1], int(match[2]), self.folder / match[0]) for match in matches if match]

    def _age_order(self, file: tuple[str, int, Path]) -> tuple[bool, str, int]:
        return file[0] == self.timeline, file[0], file[1]

    def _is_full(self, writer: ArchiveWriter, first: int) -> bool:
        assert self._header
        long = writer.position - first >= self._retention.rotate * self._header.signal.rate
        return long or writer.size >= self._retention.max_bytes / 4

    def _begin(self, start: int) -> None:
        assert self._header
        self.folder.mkdir(parents=True, exist_ok=True)
        # A file gets its name only once it has a header, so that a crash never leaves one unreadable.
        draft = self.folder / "next.part"
        file = draft.open("wb", buffering=0)
        try:
            writer = ArchiveWriter(file, self._header, self._position)
            draft.replace(self.folder / f"{self.timeline}_{self._position:016}.ecgz")
        except OSError:
            file.close()
            raise
        self._open = file, writer, start
        if start > self._position:
            writer.append(Gap(self._position, start - self._position, NOT_WRITTEN))

    def _finish(self) -> None:
        if self._open:
            file, writer, _ = self._open
            writer.finish()
            os.fsync(file.fileno())
            file.close()
            self._open = None

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        if not self.failing:
            log.error(
                "cannot write the journal in %s: %s; live delivery goes on", self.folder, error.strerror
            )
        self.errors += 1
        self.failing, self._retry_at = True, time.monotonic() + RETRY_SECONDS
        if self._open:
            with contextlib.suppress(OSError):
                self._open[0].close()
            self._open = None


def _seal(path: Path) -> Resumption:
    """Give an unfinished archive its end, in place of any half-written frame."""
    written = path.stat().st_mtime
    with Archive(path) as archive:
        size, position = None, archive.first
        for frame, message in archive.stored():
            if not isinstance(message, End):
                size, position = frame.end, message.end
        if not archive.finished:
            ending = closing(archive.opening, archive.rebuilt_index(), position)
            with contextlib.suppress(OSError), path.open("r+b") as file:  # on a full disk it stays as it is
                file.truncate(file.seek(archive.size if size is None else size))
                file.write(ending)
            os.utime(path, (written, written))  # which tells the next start how long the downtime was
        return Resumption(archive.header, position, written)
