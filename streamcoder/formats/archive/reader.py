"""Reading an archive: every undamaged stretch, and gaps for the rest."""

import contextlib
import io
import logging
import os
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO, Self

from streamcoder.block import Block
from streamcoder.codec import Body, Decoder, End, Gap, Header, Segment, unpack
from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError
from streamcoder.formats.archive.frames import INDEX, MAGIC, MESSAGE, OPENING, Frame, Frames
from streamcoder.formats.archive.writer import Index

DAMAGED = "the archive is damaged"
CUT = "the archive is cut short"

log = logging.getLogger(__name__)


class Archive:
    """An archive in a file or in bytes. Its samples run from `first` to `end`."""

    def __init__(self, source: str | os.PathLike[str] | bytes) -> None:
        self.name = "the archive" if isinstance(source, bytes) else os.fspath(source)
        with self._reading():
            self._file = _open(source)
        try:
            with self._reading():
                self._frames = Frames(self._file)
                self.opening = self._find_opening()
            self.first, self._planned_end, self.header = _parse_opening(self.opening)
        except BaseException:
            self.close()
            raise
        self.size = self._frames.size
        self._seed = zlib.crc32(self.opening)

    @property
    def finished(self) -> bool:
        """Whether the archive was written to its end, and still has that."""
        return self._stored_index is not None

    @cached_property
    def end(self) -> int:
        if self._stored_index:
            return self._stored_index[0]
        end = self.first
        for _, message in self.stored():
            if isinstance(message, End):
                return message.end
            end = message.end
        return max(end, self._planned_end or 0)

    def stored(self, offset: int = 0) -> Iterator[tuple[Frame, Body]]:
        """The sound messages from `offset`, in order and up to the end mark."""
        position = self.first
        with self._reading():
            for found in self._frames.scan(offset, MESSAGE, self._seed):
                try:
                    message = unpack(found.body)
                except DataError:
                    continue
                if not isinstance(message, Header) and message.start >= position:
                    position = message.end
                    yield found, message
                    if isinstance(message, End):
                        return

    def messages(self, start: int = 0, warn: bool = True) -> Iterator[Segment | Gap]:
        """Contiguous messages to the end, from a restart point at or before sample `start`."""
        position, offset = self._restart_before(start)
        lost = False
        for _, message in self.stored(offset):
            lost |= message.start > position
            if lost and isinstance(message, Segment) and message.depth:
                continue
            if lost:
                yield self._loss(position, message.start, DAMAGED, warn)
            if isinstance(message, End):
                return
            yield message
            position, lost = message.end, False
        if self.end > position:
            yield self._loss(position, self.end, DAMAGED if self.finished else CUT, warn)
        elif warn and not self.finished:
            log.warning("%s has no end mark: it is cut short, or still being written", self.name)

    def blocks(self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False) -> Iterator[Block]:
        """The decoded samples from `start` up to `end`."""
        decoder = Decoder(self.header, atoms)
        for message in self.messages(start):
            for block in decoder.decode_or_gap(message):
                if len(part := block.between(start, end)):
                    yield part
            if message.end >= end:
                return

    def rebuilt_index(self) -> Index:
        index = Index(self.header)
        for found, message in self.stored():
            if not isinstance(message, End):
                index.note(message, found.offset)
        return index

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find_opening(self) -> bytes:
        for found in self._frames.scan(0, OPENING):
            if found.offset != len(MAGIC):
                log.warning("%s is damaged at its start; using its spare header", self.name)
            return found.body
        if self._frames.bytes_at(0, len(MAGIC)) != MAGIC:
            raise DataError(f"{self.name} is no .ecgz archive; `streamcoder encode` makes one")
        raise DataError(f"{self.name} has no undamaged header, so none of it can be decoded")

    @cached_property
    def _stored_index(self) -> tuple[int, list[tuple[int, int]]] | None:
        with self._reading(), contextlib.suppress(DataError):
            length = int.from_bytes(self._frames.bytes_at(self.size - 4, 4), "little")
            found = self._frames.at(self.size - 4 - length, INDEX, self._seed)
            match found and unpack_value(found.body):
                case (int(end), tuple(steps), *_) if all(
                    isinstance(step, int) and step >= 0 for step in steps
                ):
                    entries = list(zip(accumulate(steps[::2]), accumulate(steps[1::2]), strict=False))
                    return (end, entries) if self.first <= end <= MAX_POSITION else None
        return None

    def _restart_before(self, sample: int) -> tuple[int, int]:
        if sample <= self.first:
            return self.first, 0
        entries = self._stored_index[1] if self._stored_index else []
        for rebuild in (False, True):
            entries = self.rebuilt_index().entries if rebuild else entries
            if at := bisect_right(entries, (sample, self.size)):
                start, offset = entries[at - 1]
                # Bytes lost or added in the middle leave a sound index that points astray.
                there = next(self.stored(offset), None)
                if there and there[1].start == start:
                    return start, offset
        return self.first, 0

    def _loss(self, start: int, end: int, cause: str, warn: bool) -> Gap:
        if warn:
            seconds = [(sample - self.first) / self.header.signal.rate for sample in (start, end)]
            log.warning("%s: %s; %.1f s to %.1f s are lost, and marked as a gap", self.name, cause, *seconds)
        return Gap(start, end - start, cause)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(f"cannot read {self.name}: {error.strerror or error}") from error


def _parse_opening(opening: bytes) -> tuple[int, int | None, Header]:
    match unpack_value(opening):
        case (int(first), int() | None as end, bytes(packed), *_) if (
            0 <= first <= (end or first) <= MAX_POSITION
        ):
            if isinstance(header := unpack(packed), Header):
                return first, end, header
    raise DataError("malformed archive: it does not open with a header")


def _open(source: str | os.PathLike[str] | bytes) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else Path(source).open("rb")
