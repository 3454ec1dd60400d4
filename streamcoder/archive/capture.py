"""Write an archive of what is happening now, which cannot be recorded again.

Other outputs are written under a temporary name and appear only when they are complete. A capture is written
under its own name, a whole message at a time, and synced every second. So it can be read whatever ends it.
"""

import contextlib
import io
import os
import time
from collections.abc import Iterator
from pathlib import Path

from streamcoder.archive.writer import ArchiveWriter
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Body, Header
from streamcoder.errors import OutputError
from streamcoder.formats.disk import open_private, sync_file, sync_folder
from streamcoder.formats.policy import OutputPolicy
from streamcoder.interrupts import in_one_piece

SYNC_SECONDS = 1.0


class CaptureWriter(ArchiveWriter):
    """Writes the messages from sample `first` on to `path`. A failure of the disk raises OutputError.

    Call `close` in any case. Without `finish` before it, the archive lacks its index, but no sample.
    """

    def __init__(self, path: Path, header: Header, first: int, policy: OutputPolicy) -> None:
        policy.check_replaceable(path)
        super().__init__(io.BytesIO(), header, first)  # the file is made when there is something to put in
        self.path = path
        self._replaced = _identity(path)
        self._synced_size = 0
        self._synced_at = 0.0  # on the monotonic clock

    def append(self, message: Body) -> None:
        with in_one_piece(), self._keeping_whole_frames():
            super().append(message)
        self.sync_if_due()

    def finish(self, clock: ClockMap | None = None, digest: bytes | None = None) -> None:
        with self._keeping_whole_frames():
            super().finish(clock, digest)
            sync_file(self.file.fileno())

    def sync_if_due(self) -> None:
        """Make what was appended safe from a power cut, unless that was done a moment ago."""
        has_news = self.size > self._synced_size
        if not has_news or time.monotonic() - self._synced_at < SYNC_SECONDS:
            return
        with self._keeping_whole_frames():
            sync_file(self.file.fileno())
        self._synced_size = self.size
        self._synced_at = time.monotonic()

    def close(self) -> None:
        self.file.close()

    def _write(self, data: bytes) -> int:
        if self.size == 0:
            self._create_file()
        return super()._write(data)

    def _create_file(self) -> None:
        real_path = Path(os.path.realpath(self.path))  # so that a link keeps pointing at the result
        # Only the file that was judged may go. Another capture may have taken the name since.
        if _identity(real_path) == self._replaced:
            real_path.unlink(missing_ok=True)
        self.file = open_private(real_path, "xb")
        sync_folder(real_path.parent)

    @contextlib.contextmanager
    def _keeping_whole_frames(self) -> Iterator[None]:
        """If the disk fails, cut off any half-written frame and say how much of the capture is kept."""
        try:
            yield
        except OSError as error:
            # Half a frame at the end would make the file count as damaged.
            with contextlib.suppress(OSError):
                self.file.seek(self.size)
                self.file.truncate(self.size)
            message = f"cannot write {self.path}: {error.strerror}"
            if self.position > self.first:
                seconds = (self.position - self.first) / self.header.signal.rate
                message += f"; the {seconds:.0f} s until then are kept in it"
            raise OutputError(message) from error


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
