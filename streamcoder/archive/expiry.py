"""Delete a journal's oldest files once they pass a limit on age or on size.

The daemon asks at every flush, for every stream, and listing a folder that often would be costly. So each
look at the folder also works out when the next is needed: at the time when the oldest file that is left gets
too old, or when so many more bytes have been written that the folder is full.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from streamcoder.archive.timeline import JournalFile
from streamcoder.archive.waiting import WaitingAnnotations
from streamcoder.codec.messages import MAX_POSITION


@dataclass(frozen=True)
class Retention:
    """How much a journal keeps. Nothing is deleted but by a limit that the user has set."""

    rotate: float = 3600.0  # the seconds of signal in one file
    max_age: float = math.inf  # the seconds after its last write at which a file goes
    max_bytes: float = math.inf  # of a stream's folder

    @property
    def is_limited(self) -> bool:
        """Whether anything is ever deleted."""
        return min(self.max_age, self.max_bytes) < math.inf


class FileExpiry:
    """Applies a `Retention` to one journal's files. One thread at a time may call `delete_oldest`.

    In its methods, `written` is the bytes that the journal has written in this run. `besides` is the bytes
    that lie elsewhere and count towards its size, such as the stream's findings.
    """

    def __init__(self, retention: Retention) -> None:
        self.retention = retention
        self._size_less_written = 0  # add `written`, and it is the folder's size without another look
        self._full_at = 0.0  # the folder is full once `written` and `besides` together are above this
        self._expires_at = -math.inf  # the Unix time at which the oldest file is too old

    def retain(self, retention: Retention) -> None:
        """Apply other limits from now on."""
        if retention != self.retention:
            self.retention = retention
            self.look_again()

    def look_again(self) -> None:
        """Make the next look at the folder due at once."""
        self._expires_at = -math.inf

    def is_due(self, written: int, besides: int) -> bool:
        """Whether a limit can have been passed since the last look."""
        is_full = written + besides > self._full_at
        return is_full or time.time() >= self._expires_at

    def room_to_grow(self, bytes_a_second: float, written: int, besides: int) -> float:
        """The bytes that the journal will still add at this pace, until a limit holds it."""
        retention = self.retention
        # A file's age counts from its last sample, so its first is kept for `rotate` seconds longer.
        longest_kept = retention.max_age + retention.rotate
        largest = min(retention.max_bytes, bytes_a_second * longest_kept)
        size = self._size_less_written + written + besides
        return max(largest - size, 0)

    def delete_oldest(
        self, files: list[JournalFile], written: int, besides: int, may_go: Callable[[JournalFile], bool]
    ) -> None:
        """Delete `files` from the first on, while a limit is passed and they `may_go`. The last one stays."""
        statuses = [file.path.stat() for file in files]
        size = sum(status.st_size for status in statuses)
        self._size_less_written = size - written
        # The folder is full when size + besides > max_bytes, and its size grows as `written` does.
        self._full_at = self.retention.max_bytes - self._size_less_written

        for index, (file, status) in enumerate(zip(files, statuses, strict=True)):
            self._expires_at = status.st_mtime + self.retention.max_age
            is_newest = index == len(files) - 1
            if is_newest or not self.is_due(written, besides) or not may_go(file):
                return
            file.path.unlink()
            self._full_at += status.st_size
            self._size_less_written -= status.st_size

            was_last_of_timeline = files[index + 1].timeline != file.timeline
            if was_last_of_timeline:
                WaitingAnnotations(file.path.parent, file.timeline).forget_before(MAX_POSITION)
