"""Find where a journal stopped, and mend what a crash has left, so that a new run can go on from there.

A crash or a power cut can leave two things behind:

- The newest files may have no header, because their bytes never reached the disk. They are removed if they
  are empty and set aside if not, since the next file will need the first one's name.
- The newest file with a header may lack its end, and may stop in the middle of a frame. It is *sealed*: cut
  back to its last whole message, and given its end and its index.

The sealed file then tells the next sample number, and when the last segment was taken. From those two the
daemon works out how long a gap the downtime is.

A stream that is coded elsewhere has no downtime. Its next message builds on the last one that was written,
and so belongs in the same file. That file is *reopened*: cut back in the same way, but given no end.
"""

import contextlib
import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

from streamcoder.archive.frames import MAGIC, PREFIX
from streamcoder.archive.reader import Archive
from streamcoder.archive.timeline import JournalFile, open_held
from streamcoder.archive.writer import ArchiveWriter, Index, closing
from streamcoder.codec import End, Gap, Header, Segment
from streamcoder.errors import DataError
from streamcoder.formats.disk import open_private

log = logging.getLogger(__name__)


class Resumption(NamedTuple):
    """Where a journal stops: its header and its next sample. Sample `dated` was taken `ago` seconds ago."""

    header: Header
    position: int
    dated: int
    ago: float


class Reopened(NamedTuple):
    """A writer that goes on in a timeline's newest file, and the `messages` that this holds."""

    writer: ArchiveWriter
    messages: list[Segment | Gap]


def seal_timeline(files: list[JournalFile]) -> Resumption:
    """Mend the end of one timeline's `files`, and say where it stops. Raises DataError if all are bad."""
    newest = _newest_with_header(files)
    if newest is None:
        raise DataError(f"no file of timeline {files[0].timeline} has a header")
    archive, path = newest
    archive.close()
    return _seal(path)


def reopen_timeline(files: list[JournalFile]) -> Reopened | None:
    """Go on in the newest of one timeline's `files`. None if there is none with a header."""
    newest = _newest_with_header(files)
    if newest is None:
        for file in files:  # the timeline goes on all the same, and may need their names
            _clear_away(file.path)
        return None
    archive, path = newest
    index = Index(archive.header)
    messages: list[Segment | Gap] = []
    sound_size = len(MAGIC) + PREFIX + len(archive.opening)  # up to the end of its last whole message
    with archive:
        for frame, message in archive.in_file_order():
            if not isinstance(message, End):
                index.note(message, frame.offset)
                messages.append(message)
                sound_size = frame.end
    position = messages[-1].end if messages else archive.first

    written = path.stat().st_mtime
    os.truncate(path, sound_size)
    backdate(path, written)
    writer = ArchiveWriter(open_private(path, "ab"), archive.header, archive.first, epoch=archive.epoch)
    writer.take_over(archive.opening, index, position, sound_size)
    return Reopened(writer, messages)


def backdate(path: Path, written: float) -> None:
    """Set a file's time back to the Unix time at which its last samples were `written`.

    Its age counts from that time, and adding the index later must not make it young again.
    """
    with contextlib.suppress(OSError):
        os.utime(path, (written, written))


def _newest_with_header(files: list[JournalFile]) -> tuple[Archive, Path] | None:
    """Open that file, if there is one, and clear away those after it."""
    for index in reversed(range(len(files))):
        if archive := open_held(files[index]):
            for file in files[index + 1 :]:
                _clear_away(file.path)
            return archive, files[index].path
    return None


def _clear_away(path: Path) -> None:
    """Free the name of a file that has no header."""
    if path.stat().st_size == 0:  # as a power cut leaves one that was just begun
        path.unlink()
        return
    aside = path.rename(path.with_suffix(".damaged"))
    log.warning("%s has no header; it is now %s, and its time a gap", path, aside.name)


def _seal(path: Path) -> Resumption:
    """Give an unfinished archive its end, in place of any half-written frame. Returns where it stops."""
    written = path.stat().st_mtime
    with Archive(path) as archive:
        if archive.finished:
            return _resumption(archive, archive.end, written)
        sound_size = archive.size  # up to the end of its last whole message
        position = archive.first
        for frame, message in archive.stored():
            if not isinstance(message, End):
                sound_size = frame.end
                position = message.end
        ending = closing(archive.opening, archive.rebuilt_index, position)
        resumption = _resumption(archive, position, written)

    # If the disk is full, the file stays without its end, and can still be read.
    with contextlib.suppress(OSError), path.open("r+b", buffering=0) as file:
        file.seek(sound_size)
        file.truncate(sound_size)
        file.write(ending)
    backdate(path, written)
    return resumption


def _resumption(archive: Archive, position: int, written: float) -> Resumption:
    """Date the end of `archive`: by its last stamped segment, or else by when the file was `written`."""
    dated = position
    taken_at = written
    for message in archive.messages(position - 1, warn=False):
        if isinstance(message, Segment) and message.time is not None:
            dated = message.start
            taken_at = message.time

    if archive.epoch:  # which sees through a step of the wall clock, unless the machine has rebooted
        ago = archive.epoch.seconds_since(taken_at)
    else:
        ago = time.time() - taken_at
    return Resumption(archive.header, position, dated, ago)
