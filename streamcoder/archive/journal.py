"""Write a stream's journal: a folder of archives that rotate, expire, and go on after a crash.

The files are named TIMELINE_FIRST.ecgz (timeline.py). Sample numbers run on through all files of a timeline,
across restarts of the daemon (resuming.py). A new timeline begins with each stay (stays.py), and when the
signal or its coding changes, unless only an upgrade has changed it (upgrading.py). Files are deleted by the
limits of a `Retention` (expiry.py).

The writer is in one of two states:

    no file is open   The next restart point begins a file, since each must be decodable on its own. Other
                      messages are dropped. If any were, the file begins with a gap for them.
    a file is open    Each message is appended. Once the file is full, the next restart point finishes it and
                      begins another. Any failure closes it, and no new one is tried for RETRY_SECONDS.

While nothing can be written, subscribers still get the messages, and a restart must not use their sample
numbers again. So the name of an empty file, TIMELINE_END.sent, tells how far the numbers have run. An empty
file takes no room, even on a full disk.

A journal that `follow`s a timeline of someone else's is *exact*. What it fails to write can be had again, so
it writes no gap for that and leaves no mark. It takes only the message at its own position, and after a
failure it reopens its last file.

Threads:

- The stream's own thread calls `resume` or `follow` before the first message, and `close` after the last.
  The first two alone set the timeline and the header.
- `append` is called by one thread of the journal's pool at a time.
- The daemon's upkeep calls `flush` and `expire`, while messages are being appended.
- Any thread may call `keep_until_written`, `retain`, and the properties that report on health and size.
- Any thread may call `messages`, `bounds_from` and `knots`. They open the files for themselves, as any other
  reader would.

The lock guards the writer's state: the open file, the position, and what has yet to be synced. `append` and
`close` hold it while they write. `flush` and `expire` hold it only to read or note that state, and never
while they sync or delete, so neither holds up `append`.
"""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from streamcoder.annotation import Annotation, Annotations, within
from streamcoder.archive.expiry import FileExpiry, Retention
from streamcoder.archive.resuming import Resumption, backdate, reopen_timeline, seal_timeline
from streamcoder.archive.timeline import (
    EARLIER,
    JournalFile,
    files_from,
    journal_files,
    knots_of,
    messages_in_version,
    open_held,
)
from streamcoder.archive.upgrading import can_continue, common_bounds
from streamcoder.archive.waiting import WaitingAnnotations
from streamcoder.archive.writer import ArchiveWriter
from streamcoder.clockmap import Knot
from streamcoder.clocks import Epoch, wall_offset
from streamcoder.codec import Bound, Gap, Header, Segment, is_restart
from streamcoder.codec.annotations import pack_annotations
from streamcoder.descriptors import patiently
from streamcoder.errors import DataError, OutputError, ReadError, is_shortage, writing
from streamcoder.formats.disk import (
    file_name_for,
    make_private_folder,
    open_private,
    sync_file,
    sync_folder,
    withdraw_from_public,
)
from streamcoder.timelines import new_timeline

NOT_WRITTEN = "the journal could not be written"
RETRY_SECONDS = 2.0  # after a failure, before a new file is tried
CLOCK_STEP = 0.1  # seconds by which the wall clock must be set for a new file to begin
FILES_IN_LIMIT = 4  # at least so many files fit into the size limit, so deleting one leaves most

log = logging.getLogger(__name__)


class Journal:
    """The journal of `stream`, in a folder of its own under `root`.

    Each message goes to the operating system at once, so only a power cut can lose one before `flush`.
    A failure of the disk never reaches the caller: it is logged, counted in `errors`, and shown by `problem`.
    """

    def __init__(self, root: Path, stream: str, retention: Retention) -> None:
        self.folder = root / file_name_for(stream)
        self.errors = 0
        self._expiry = FileExpiry(retention)

        self.synced = 0  # the sample up to which its messages would survive a power cut
        self.delivered: Callable[[JournalFile], bool] = lambda _: True  # a file may expire only if so

        # Set by `resume` or `follow`.
        self.timeline = ""
        self.is_exact = False
        self._header: Header | None = None
        self._waiting: WaitingAnnotations | None = None

        # The writer's state, which the lock guards.
        self._lock = threading.Lock()
        self._writer: ArchiveWriter | None = None  # of the open file
        self._position = 0  # the sample after the last message that was written
        self._closed_bytes = 0  # written in this run, to files that are no longer open
        self._clock_was_set = False  # since the open file began
        self._retry_at = 0.0  # on the monotonic clock
        self._sent_mark: Path | None = None  # the .sent file, while there is one
        self._unsynced_files: list[Path] = []  # finished since the last flush
        self._is_open_file_unsynced = False
        self._is_folder_unsynced = False  # a file has got its name since the last flush

        # Its health.
        self._cannot_write = False
        self._cannot_delete = False
        self._busy_since: dict[int, float] = {}  # by thread: when its present call to the disk began

    @property
    def retention(self) -> Retention:
        return self._expiry.retention

    @property
    def position(self) -> int:
        """The sample after the last message that was written."""
        return self._position

    @property
    def busy_for(self) -> float:
        """The seconds for which the longest call to the disk has not returned."""
        began = self._busy_since.copy().values()
        if not began:
            return 0.0
        return time.monotonic() - min(began)

    @property
    def problem(self) -> str | None:
        """What is wrong with the disk now, if anything."""
        if self._cannot_write:
            return "the journal cannot be written"
        if self._cannot_delete:
            return "the journal's old files cannot be deleted"
        return None

    @property
    def written(self) -> int:
        """The bytes that this run has written."""
        writer = self._writer  # read once, since another thread may close it
        if writer is None:
            return self._closed_bytes
        return self._closed_bytes + writer.size

    # Beginning.

    def resume(self, header: Header, anew: bool = False) -> Resumption | None:
        """Seal what a crash left open, and go on from there if a stream with `header` can, unless `anew`.

        Returns where it goes on, with the header to use. None means that a new timeline begins, at sample 0.
        """
        self._header = header
        self.timeline = new_timeline()
        withdraw_from_public(self.folder)
        try:
            with self._at_disk():
                resumption = self._take_over_last_timeline(header, anew)
        except (OSError, DataError) as error:
            if is_shortage(error):  # it will work in a moment, so the timeline is not given up
                raise
            log.warning("cannot go on in %s, so the sample numbers begin anew: %s", self.folder, error)
            resumption = None
        self._waiting = WaitingAnnotations(self.folder, self.timeline)
        return resumption

    def follow(self, header: Header, timeline: str, first: int) -> list[Segment | Gap]:
        """Be exact, in `timeline`: from where its files stop, or from sample `first` if it has none.

        Returns the messages of its newest file.
        """
        self._header = header
        self.timeline = timeline
        self.is_exact = True
        self._position = first
        self._waiting = WaitingAnnotations(self.folder, timeline)
        with self._at_disk(), self._lock, writing(self.folder):
            messages = self._reopen()
        if self._writer and not self._writer.header.codes_like(header):
            self.close()
            raise DataError(f"its timeline {timeline} began with another signal or coding")
        return messages

    def _take_over_last_timeline(self, header: Header, anew: bool) -> Resumption | None:
        all_files = self._all_files()
        if not all_files:
            return None
        timeline = all_files[-1].timeline
        self.timeline = new_timeline(after=timeline)
        files = [file for file in all_files if file.timeline == timeline]
        last = seal_timeline(files)
        if anew or (last.header.signal.stay or EARLIER) != (header.signal.stay or EARLIER):
            return None
        if not can_continue(last.header, header):
            log.warning(
                "the signal or coding in %s has changed, so the sample numbers begin anew", self.folder
            )
            return None

        # The start time is that of sample 0, so it stays the timeline's.
        signal = replace(header.signal, start_time=last.header.signal.start_time)
        self._header = replace(header, signal=signal)
        self.timeline = timeline
        self._position = last.position

        # Subscribers may have had samples that the journal lacks: in a file that has lost its header, or
        # while the disk was full. The stream goes on after those, and the next file begins with their gap.
        position = max(last.position, files[-1].first)
        self._sent_mark = max(self.folder.glob(f"{timeline}_*[0-9].sent"), default=None)
        if self._sent_mark:
            position = max(position, int(self._sent_mark.stem[-16:]))
        return last._replace(header=self._header, position=position)

    # Annotations whose samples have yet to be written.

    def keep_until_written(self, annotation: Annotation) -> None:
        """Make `annotation` safe from a crash until the message that carries it is. Raises if that fails."""
        assert self._waiting
        self._waiting.add(annotation)

    def waiting_from(self, sample: int) -> Annotations:
        """The annotations from `sample` on that were accepted, and whose samples were never written."""
        if self._waiting is None:
            return ()
        return within(self._waiting.annotations, sample, None)

    # Writing.

    def append(self, message: Segment | Gap) -> None:
        """Write the stream's next message, if the disk allows."""
        with self._at_disk(), self._lock:
            try:
                self._write(message)
            except Exception as error:
                self._fail(error)
            if not self.is_exact and (self._sent_mark or not self._writer):
                self._update_sent_mark(message.end)

    def flush(self) -> None:
        """Make what was appended safe from a power cut. A slow disk does not hold up `append` meanwhile."""
        with self._lock:
            paths = self._unsynced_files
            if self._writer and self._is_open_file_unsynced:
                paths.append(self._path_for(self._writer.first))
            with_folder = self._is_folder_unsynced
            position = self._position
            self._unsynced_files = []
            self._is_open_file_unsynced = False
            self._is_folder_unsynced = False

        try:
            with self._at_disk():
                self._sync(paths, with_folder)
                self.synced = position
                if self._waiting:
                    self._waiting.forget_before(position)
        except (OSError, OutputError) as error:
            with self._lock:
                if is_shortage(error):  # nothing is wrong with the disk, so the next flush does it
                    self._unsynced_files += paths
                    self._is_folder_unsynced |= with_folder
                else:
                    self._fail(error)

    def close(self) -> None:
        """Finish the open file, and flush."""
        with self._at_disk(), self._lock:
            try:
                self._finish_file()
            except OSError as error:
                self._fail(error)
        self.flush()

    def _sync(self, paths: list[Path], with_folder: bool) -> None:
        for path in paths:
            # Each is opened anew, since the writer may close its own at any moment. It may have expired, too.
            with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
                sync_file(file.fileno())
        if with_folder:
            sync_folder(self.folder)

    # From here to `_fail`, the caller holds the lock.

    def _write(self, message: Segment | Gap) -> None:
        if self.is_exact:
            if self._writer is None and time.monotonic() >= self._retry_at:
                self._reopen()
            if message.start != self._position:
                return
        if self._writer and is_restart(message) and self._is_full(self._writer):
            self._finish_file()
        if self._writer:
            self._writer.append(message)
        elif is_restart(message) and time.monotonic() >= self._retry_at:
            self._begin_file(message)
        else:
            return
        self._position = message.end
        self._is_open_file_unsynced = True

        # A file's epoch relates its stamps to the machine's uptime, which holds only until the wall clock is
        # set. This is checked after the write, since this message was stamped before any such step.
        assert self._writer and self._writer.epoch
        self._clock_was_set = abs(self._writer.epoch.wall_offset - wall_offset()) > CLOCK_STEP
        if self._cannot_write:
            self._cannot_write = False
            log.info("the journal in %s is being written again", self.folder)

    def _reopen(self) -> list[Segment | Gap]:
        """Go on in the timeline's newest file, if it has one. Returns the messages in that."""
        reopened = reopen_timeline(self._own_files())
        if reopened is None:
            return []
        self._writer = reopened.writer
        self._position = reopened.writer.position
        self._closed_bytes -= reopened.writer.size  # they were written before
        # A process that was killed has left its last messages to the system, which may not have synced them.
        self._is_open_file_unsynced = True
        self._is_folder_unsynced = True
        return reopened.messages

    def _is_full(self, writer: ArchiveWriter) -> bool:
        """Whether the next restart point is to begin a new file."""
        retention = self.retention
        is_long = writer.position - writer.first >= retention.rotate * writer.header.signal.rate
        is_large = writer.size >= retention.max_bytes / FILES_IN_LIMIT
        return is_long or is_large or self._clock_was_set

    def _begin_file(self, message: Segment | Gap) -> None:
        """Open a new file, with `message` in it."""
        assert self._header
        make_private_folder(self.folder)
        # A file gets its name only once it has a header, so that a crash never leaves one unreadable.
        draft = self.folder / "next.part"
        with patiently(lambda: open_private(draft, "wb")) as file:
            writer = ArchiveWriter(file, self._header, self._position, epoch=Epoch.now())
            if message.start > self._position:
                writer.append(self._gap_until(message.start))
            writer.append(message)

        # It is closed and opened again, since Windows cannot rename an open file.
        path = draft.replace(self._path_for(self._position))
        self._position = message.end  # now, since the message is there even if opening fails
        self._is_folder_unsynced = True
        writer.file = patiently(lambda: open_private(path, "ab"))
        self._writer = writer

    def _gap_until(self, end: int) -> Gap:
        """The gap for what could not be written before sample `end`, with the annotations that wait in it."""
        start = self._position
        annotations = within(self.waiting_from(start), None, end)
        return Gap(start, end - start, NOT_WRITTEN, pack_annotations(annotations, start))

    def _finish_file(self) -> None:
        """Give the open file, if there is one, its end and its index."""
        writer = self._writer
        if writer is None:
            return
        last_written = os.fstat(writer.file.fileno()).st_mtime
        writer.finish()
        self._closed_bytes += writer.size
        writer.file.close()  # Windows cannot delete an open file
        path = self._path_for(writer.first)
        backdate(path, last_written)
        self._unsynced_files.append(path)
        self._writer = None

    def _update_sent_mark(self, end: int) -> None:
        """Move the .sent file on to sample `end`, or remove it if messages are being written again."""
        old_mark = self._sent_mark
        with contextlib.suppress(OSError):  # then the next start goes by the time that has passed
            if self._writer:
                self._sent_mark = None
            else:
                new_mark = self._path_for(end).with_suffix(".sent")
                new_mark.touch(0o600)
                self._sent_mark = new_mark
            if old_mark:
                old_mark.unlink()

    def _fail(self, error: Exception) -> None:
        """Count a failure, log it unless it only continues the last, and give up the open file."""
        self.errors += 1
        self._retry_at = time.monotonic() + RETRY_SECONDS
        if not self._cannot_write:
            self._cannot_write = True  # first, so that health agrees with the log
            reason = getattr(error, "strerror", None) or repr(error)
            log.error("cannot write the journal in %s: %s; live delivery goes on", self.folder, reason)
        if self._writer:
            self._closed_bytes += self._writer.size
            with contextlib.suppress(OSError):
                self._writer.file.close()
            self._writer = None

    # Deleting. So many bytes `besides` lie elsewhere, and count towards the journal's size.

    def retain(self, retention: Retention) -> None:
        """Apply other limits from now on."""
        self._expiry.retain(retention)

    def room_to_grow(self, bytes_a_second: float, besides: int) -> float:
        """The bytes that the journal will still add at this pace, until a limit holds it."""
        return self._expiry.room_to_grow(bytes_a_second, self.written, besides)

    def expire(self, besides: int = 0) -> dict[str, int] | None:
        """Delete the oldest files while a limit on age or size is passed. The newest always stays.

        It looks at the folder only when a limit can have been reached, and then returns the first sample that
        is left of each timeline. Otherwise it returns None.
        """
        if not self.retention.is_limited:
            return None
        with self._lock:
            written = self.written
        if not self._expiry.is_due(written, besides):
            return None

        try:
            with self._at_disk(), contextlib.suppress(FileNotFoundError):  # someone else has deleted one
                self._expiry.delete_oldest(self._all_files(), written, besides, self.delivered)
            self._cannot_delete = False
        except (OSError, ReadError, OutputError) as error:
            self._expiry.look_again()
            if is_shortage(error):
                return None
            if not self._cannot_delete:
                log.error("cannot delete old files in %s: %s", self.folder, error)
            self.errors += 1
            self._cannot_delete = True
        return self._first_samples()

    def _first_samples(self) -> dict[str, int] | None:
        """Map each timeline to its first sample that is held. None if no file can be listed."""
        try:
            files = self._all_files()
        except ReadError:
            return None
        if not files:
            return None
        firsts = {self.timeline: 0}  # in case the present one has no file yet
        for file in reversed(files):  # so that each timeline's oldest file comes last
            firsts[file.timeline] = file.first
        return firsts

    # Reading the present timeline, for subscribers.

    def messages(self, start: int) -> Iterator[Segment | Gap]:
        """Yield what is held, from a restart point at or before sample `start`. Lost files leave holes.

        All of it can be decoded under the present header, whichever release wrote it.
        """
        assert self._header
        yield from messages_in_version(self._header.version, self._own_files(), start)

    def bounds_from(self, start: int) -> tuple[Bound, ...]:
        """For each lead, the bound that holds from sample `start` on, in what is held and what is to come."""
        assert self._header
        # The files of an earlier release come first, so the first file that is read tells if there are any.
        for file in files_from(self._own_files(), start):
            archive = open_held(file)
            if archive:
                with archive:
                    return common_bounds(archive.header, self._header)
        return self._header.bounds

    def knots(self) -> list[Knot]:
        """The clock map of what is held."""
        return knots_of(self._own_files())

    # Shared by all of the above.

    def _own_files(self) -> list[JournalFile]:
        """The files of the present timeline, oldest first."""
        return [file for file in journal_files(self.folder) if file.timeline == self.timeline]

    def _all_files(self) -> list[JournalFile]:
        """Oldest first, with the present timeline last even if the clock has gone back."""
        return sorted(journal_files(self.folder), key=lambda file: file.timeline == self.timeline)

    def _path_for(self, first: int) -> Path:
        return self.folder / f"{self.timeline}_{first:016}.ecgz"

    @contextlib.contextmanager
    def _at_disk(self) -> Iterator[None]:
        """Note for how long this thread is in a call to the disk, so that `busy_for` can show a hung one."""
        thread = threading.get_ident()
        self._busy_since[thread] = time.monotonic()
        try:
            yield
        finally:
            del self._busy_since[thread]
