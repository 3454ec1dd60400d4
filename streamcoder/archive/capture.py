"""An archive of what is happening now, which cannot be recorded again."""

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

SYNC_SECONDS = 1.0


class CaptureWriter(ArchiveWriter):
    """Writes under the file's own name, a whole message at a time, so it can be read whatever ends it.

    Call `close` in any case. Without `finish` before it, the archive lacks its index and no sample.
    """

    def __init__(self, path: Path, header: Header, first: int, policy: OutputPolicy) -> None:
        policy.check_replaceable(path)
        super().__init__(io.BytesIO(), header, first)  # the file is made when there is something to put in
        self.path = path
        self._replaced = _identity(path)
        self._synced_size = 0
        self._synced_at = 0.0

    def append(self, message: Body) -> None:
        with self._keeping_whole_frames():
            super().append(message)
        self.sync_if_due()

    def finish(self, clock: ClockMap | None = None, digest: bytes | None = None) -> None:
        with self._keeping_whole_frames():
            super().finish(clock, digest)
            sync_file(self.file.fileno())

    def sync_if_due(self) -> None:
        """Make what was appended safe from a power cut, unless that was done a moment ago."""
        if self.size > self._synced_size and time.monotonic() - self._synced_at >= SYNC_SECONDS:
            with self._keeping_whole_frames():
                sync_file(self.file.fileno())
            self._synced_size = self.size
            self._synced_at = time.monotonic()

    def close(self) -> None:
        self.file.close()

    def _write(self, data: bytes) -> None:
        if not self.size:
            real_path = Path(os.path.realpath(self.path))  # a link keeps pointing at the result
            # Only the file that was judged may go. Another capture may have taken the name since.
            if _identity(real_path) == self._replaced:
                real_path.unlink(missing_ok=True)
            self.file = open_private(real_path, "xb")
            sync_folder(real_path.parent)
        super()._write(data)

    @contextlib.contextmanager
    def _keeping_whole_frames(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Half a frame at the end would make the file count as damaged.
            with contextlib.suppress(OSError):
                self.file.truncate(self.file.seek(self.size))
            if self.position == self.first:
                raise OutputError(f"cannot write {self.path}: {error.strerror}") from error
            seconds = (self.position - self.first) / self.header.signal.rate
            raise OutputError(
                f"cannot write {self.path}: {error.strerror}; the {seconds:.0f} s until then are kept in it"
            ) from error


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
