"""A stream's journal: a folder of archives that rotate, expire, and go on after a crash.

Files are named TIMELINE_FIRST.ecgz. Sample numbers run on through all files of one timeline, across
restarts; a new one begins when the signal or its coding changes. While nothing can be written, the name of
an empty file TIMELINE_END.sent, which takes no room, tells the next start how far the numbers have run.
"""

import contextlib
import logging
import math
import os
import secrets
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from streamcoder.annotation import Annotation, Annotations, within
from streamcoder.archive.reader import Archive
from streamcoder.archive.timeline import JournalFile, files_from, journal_files, knots_of, open_held
from streamcoder.archive.waiting import WaitingAnnotations
from streamcoder.archive.writer import ArchiveWriter, closing
from streamcoder.clockmap import Knot
from streamcoder.clocks import Epoch, wall_offset
from streamcoder.codec import End, Gap, Header, Segment, is_restart
from streamcoder.codec.annotations import pack_annotations
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.descriptors import patiently
from streamcoder.errors import DataError, OutputError, ReadError, is_shortage
from streamcoder.formats.disk import (
    file_name_for,
    make_private_folder,
    open_private,
    sync_file,
    sync_folder,
    withdraw_from_public,
)

NOT_WRITTEN = "the journal could not be written"
RETRY_SECONDS = 2.0
CLOCK_STEP = 0.1  # seconds by which the wall clock must be set for a new file to begin

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Retention:
    """A file holds `rotate` seconds of signal, and goes `max_age` seconds after it was last written.

    Nothing is deleted but by a limit that the user has set.
    """

    rotate: float = 3600.0
    max_age: float = math.inf
    max_bytes: float = math.inf

    @property
    def is_limited(self) -> bool:
        return min(self.max_age, self.max_bytes) < math.inf


class Resumption(NamedTuple):
    """Where a journal stops: its header and its next sample. Sample `dated` was taken `ago` seconds ago."""

    header: Header
    position: int
    dated: int
    ago: float


class Journal:
    """Each message goes to the operating system at once, so only a power cut can lose one before `flush`.

    A failure of the disk never reaches the caller: it is logged, counted in `errors`, and shown by `problem`.
    """

    def __init__(self, root: Path, stream: str, retention: Retention) -> None:
        self.folder = root / file_name_for(stream)
        self.timeline = ""
        self.errors = 0
        self._failing = self._undeletable = False
        self._busy_since: dict[int, float] = {}  # by thread
        self._sent_mark: Path | None = None
        self.retention = retention
        self._lock = threading.Lock()
        self._header: Header | None = None
        self._open: ArchiveWriter | None = None
        self._clock_was_set = False
        self._position = 0
        self._retry_at = 0.0
        self._finished: list[Path] = []  # which `flush` has yet to sync
        self._unsynced = self._renamed = False
        self._waiting: WaitingAnnotations | None = None
        self._finished_bytes = 0
        self._unwritten_bytes = 0  # the size of the folder, less what this run has written
        self._full_at = 0.0  # `expire` is due when this many bytes have been written,
        self._expires_at = -math.inf  # or at this time

    @property
    def busy_for(self) -> float:
        """The seconds for which the longest call to the disk has not returned."""
        return time.monotonic() - min(self._busy_since.copy().values(), default=time.monotonic())

    @property
    def problem(self) -> str | None:
        if self._failing:
            return "the journal cannot be written"
        return "the journal's old files cannot be deleted" if self._undeletable else None

    @property
    def written(self) -> int:
        """The bytes that this run has written."""
        writer = self._open
        return self._finished_bytes + (writer.size if writer else 0)

    def room_to_grow(self, bytes_a_second: float, besides: int) -> float:
        """The bytes that it adds at this pace until a limit holds it. Those `besides` count as its own."""
        retention = self.retention
        largest = min(retention.max_bytes, bytes_a_second * (retention.max_age + retention.rotate))
        return max(largest - (self._unwritten_bytes + self.written + besides), 0)

    def resume(self, header: Header) -> Resumption | None:
        """Seal what a crash left open. Go on from there if `header` codes alike, or else begin anew."""
        self._header = header
        self.timeline = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime()) + secrets.token_hex(2)
        withdraw_from_public(self.folder)
        try:
            with self._at_disk():
                last = self._go_on(header)
        except (OSError, DataError) as error:
            if is_shortage(error):  # it will work in a moment
                raise
            log.warning("cannot go on in %s, so the sample numbers begin anew: %s", self.folder, error)
            last = None
        self._waiting = WaitingAnnotations(self.folder, self.timeline)
        return last

    def _go_on(self, header: Header) -> Resumption | None:
        if not (files := self._files()):
            return None
        timeline = files[-1].timeline
        newest = _newest_sound([file for file in files if file.timeline == timeline])
        last = _seal(newest.path)
        if not last.header.codes_like(header):
            log.warning(
                "the signal or coding in %s has changed, so the sample numbers begin anew", self.folder
            )
            return None
        self._sent_mark = max(self.folder.glob(f"{timeline}_*[0-9].sent"), default=None)
        sent = int(self._sent_mark.stem[-16:]) if self._sent_mark else 0
        began = last.header.signal.start_time
        self._header = replace(header, signal=replace(header.signal, start_time=began))
        self.timeline = timeline
        self._position = last.position
        return last._replace(header=self._header, position=max(last.position, sent, files[-1].first))

    def keep_until_written(self, annotation: Annotation) -> None:
        """Make it safe from a crash until the message that carries it is. Raises if that fails."""
        assert self._waiting
        self._waiting.add(annotation)

    def waiting_from(self, sample: int) -> Annotations:
        """The annotations that an earlier run accepted, and whose samples it never wrote."""
        return within(self._waiting.annotations, sample, None) if self._waiting else ()

    def append(self, message: Segment | Gap) -> None:
        with self._at_disk(), self._lock:
            try:
                self._write(message)
            except Exception as error:
                self._fail(error)
            if self._sent_mark or not self._open:
                self._mark_sent(message.end)

    def flush(self) -> None:
        """Make what was appended safe from a power cut. A slow disk does not hold up `append` meanwhile."""
        with self._lock:
            finished = self._finished[:]
            if self._open and self._unsynced:
                finished.append(self._path_for(self._open.first))
            position, renamed = self._position, self._renamed
            self._finished = []
            self._renamed = self._unsynced = False
        try:
            with self._at_disk():
                for path in finished:
                    with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
                        sync_file(file.fileno())
                if renamed:
                    sync_folder(self.folder)
                if self._waiting:
                    self._waiting.forget_before(position)
        except (OSError, OutputError) as error:
            with self._lock:
                if is_shortage(error):  # nothing is wrong with the disk, so the next flush does it
                    self._finished += finished
                    self._renamed |= renamed
                else:
                    self._fail(error)

    def close(self) -> None:
        with self._at_disk(), self._lock:
            try:
                self._finish()
            except OSError as error:
                self._fail(error)
        self.flush()

    def retain(self, retention: Retention) -> None:
        if retention != self.retention:
            self.retention, self._expires_at = retention, -math.inf

    def expire(self, besides: int = 0) -> dict[str, int] | None:
        """Delete the oldest files while the limits on age or size are passed. The newest always stays.

        So many bytes `besides` count towards the size. It looks at the folder only when a limit can have been
        reached, and then returns the first sample that is left of each timeline.
        """
        if not self.retention.is_limited:
            return None
        with self._lock:
            written = besides + self.written
        if written <= self._full_at and time.time() < self._expires_at:
            return None
        try:
            with self._at_disk(), contextlib.suppress(FileNotFoundError):  # someone else has deleted it
                self._delete_oldest(written, besides)
            self._undeletable = False
        except (OSError, ReadError, OutputError) as error:
            self._expires_at = -math.inf
            if is_shortage(error):
                return None
            if not self._undeletable:
                log.error("cannot delete old files in %s: %s", self.folder, error)
            self.errors += 1
            self._undeletable = True
        with contextlib.suppress(ReadError):
            if held := {file.timeline: file.first for file in reversed(self._files())}:
                return {self.timeline: 0} | held
        return None

    def messages(self, start: int) -> Iterator[Segment | Gap]:
        """What is held, from a restart point at or before sample `start`. Lost files leave holes."""
        for archive in filter(None, map(open_held, files_from(self._own_files(), start))):
            with archive:
                yield from archive.messages(start, warn=False)

    def knots(self) -> list[Knot]:
        """The clock map of what is held."""
        return knots_of(self._own_files())

    def _own_files(self) -> list[JournalFile]:
        return [file for file in journal_files(self.folder) if file.timeline == self.timeline]

    def _files(self) -> list[JournalFile]:
        """Oldest first, and the present timeline last even if the clock has gone back."""
        return sorted(journal_files(self.folder), key=lambda file: file.timeline == self.timeline)

    def _path_for(self, first: int) -> Path:
        return self.folder / f"{self.timeline}_{first:016}.ecgz"

    def _is_full(self, writer: ArchiveWriter) -> bool:
        assert self._header
        long = writer.position - writer.first >= self.retention.rotate * self._header.signal.rate
        return long or self._clock_was_set or writer.size >= self.retention.max_bytes / 4

    def _begin(self, message: Segment | Gap) -> None:
        assert self._header
        make_private_folder(self.folder)
        # A file gets its name only once it has a header, so that a crash never leaves one unreadable.
        draft = self.folder / "next.part"
        with patiently(lambda: open_private(draft, "wb")) as file:
            writer = ArchiveWriter(file, self._header, self._position, epoch=Epoch.now())
            if message.start > self._position:
                marks = within(self.waiting_from(self._position), None, message.start)
                packed = pack_annotations(marks, self._position)
                writer.append(Gap(self._position, message.start - self._position, NOT_WRITTEN, packed))
            writer.append(message)
        path = draft.replace(self._path_for(self._position))  # Windows cannot rename an open file
        self._position, self._renamed = message.end, True
        writer.file = patiently(lambda: open_private(path, "ab"))
        self._open = writer

    def _finish(self) -> None:
        if self._open:
            file, writer = self._open.file, self._open
            written = os.fstat(file.fileno()).st_mtime
            writer.finish()
            self._finished_bytes += writer.size
            file.close()  # Windows cannot delete an open file
            _backdate(path := self._path_for(writer.first), written)
            self._finished.append(path)
            self._open = None

    @contextlib.contextmanager
    def _at_disk(self) -> Iterator[None]:
        self._busy_since[thread := threading.get_ident()] = time.monotonic()
        try:
            yield
        finally:
            del self._busy_since[thread]

    def _write(self, message: Segment | Gap) -> None:
        if self._open and is_restart(message) and self._is_full(self._open):
            self._finish()
        if self._open:
            self._open.append(message)
        elif is_restart(message) and time.monotonic() >= self._retry_at:
            self._begin(message)
        else:
            return
        self._position, self._unsynced = message.end, True
        # After the write, since this message was stamped before the step.
        epoch = self._open and self._open.epoch
        self._clock_was_set = bool(epoch and abs(epoch.wall_offset - wall_offset()) > CLOCK_STEP)
        if self._failing:
            self._failing = False
            log.info("the journal in %s is being written again", self.folder)

    def _mark_sent(self, end: int) -> None:
        old, new = self._sent_mark, None if self._open else self._path_for(end).with_suffix(".sent")
        with contextlib.suppress(OSError):  # then the next start goes by the time that has passed
            if new:
                new.touch(0o600)
            self._sent_mark = new
            if old:
                old.unlink()

    def _delete_oldest(self, written: int, besides: int) -> None:
        files = [(file, file.path.stat()) for file in self._files()]
        size = sum(status.st_size for _, status in files)
        self._unwritten_bytes = size - self.written
        self._full_at = written + self.retention.max_bytes - besides - size
        for index, (file, status) in enumerate(files):
            self._expires_at = status.st_mtime + self.retention.max_age
            is_due = written > self._full_at or time.time() >= self._expires_at
            if not is_due or index == len(files) - 1:
                return
            file.path.unlink()
            self._full_at += status.st_size
            self._unwritten_bytes -= status.st_size
            if files[index + 1][0].timeline != file.timeline:
                WaitingAnnotations(self.folder, file.timeline).forget_before(MAX_POSITION)

    def _fail(self, error: Exception) -> None:
        self.errors += 1
        self._retry_at = time.monotonic() + RETRY_SECONDS
        if not self._failing:
            self._failing = True  # first, so that health agrees with the log
            reason = getattr(error, "strerror", None) or repr(error)
            log.error("cannot write the journal in %s: %s; live delivery goes on", self.folder, reason)
        if self._open:
            self._finished_bytes += self._open.size
            with contextlib.suppress(OSError):
                self._open.file.close()
            self._open = None


def _newest_sound(files: list[JournalFile]) -> JournalFile:
    """The last of a timeline's `files` that has a header. Those after it make way for their successor."""
    for index in reversed(range(len(files))):
        if archive := open_held(files[index]):
            archive.close()
            break
    else:
        raise DataError(f"no file of timeline {files[0].timeline} has a header")
    for _, _, path in files[index + 1 :]:
        if path.stat().st_size:
            aside = path.rename(path.with_suffix(".damaged"))
            log.warning("%s has no header; it is now %s, and its time a gap", path, aside.name)
        else:  # as a power cut leaves one that was just begun
            path.unlink()
    return files[index]


def _backdate(path: Path, written: float) -> None:
    """A file's time stays that of its last samples, from which its age counts."""
    with contextlib.suppress(OSError):
        os.utime(path, (written, written))


def _seal(path: Path) -> Resumption:
    """Give an unfinished archive its end, in place of any half-written frame."""
    written = path.stat().st_mtime
    with Archive(path) as archive:
        if archive.finished:
            return _resumption(archive, archive.end, written)
        size, position = archive.size, archive.first
        for frame, message in archive.stored():
            if not isinstance(message, End):
                size, position = frame.end, message.end
        ending = closing(archive.opening, archive.rebuilt_index, position)
        resumption = _resumption(archive, position, written)
    # A full disk leaves it readable.
    with contextlib.suppress(OSError), path.open("r+b", buffering=0) as file:
        file.truncate(file.seek(size))
        file.write(ending)
    _backdate(path, written)
    return resumption


def _resumption(archive: Archive, position: int, written: float) -> Resumption:
    dated, moment = position, written
    for message in archive.messages(position - 1, warn=False):
        if isinstance(message, Segment) and message.time is not None:
            dated, moment = message.start, message.time
    ago = archive.epoch.seconds_since(moment) if archive.epoch else time.time() - moment
    return Resumption(archive.header, position, dated, ago)
