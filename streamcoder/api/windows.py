"""An archive from which many windows are read."""

import os
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from streamcoder.api.excerpts import Excerpt
from streamcoder.api.reading import joined
from streamcoder.api.resampling import resampled
from streamcoder.archive import Archive
from streamcoder.archive.channels import source_of_channels
from streamcoder.archive.folder import JournalFolder
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.source import open_recorded
from streamcoder.archive.store import URL, RemoteStore
from streamcoder.archive.timeline import EARLIER
from streamcoder.block import Block, Fill
from streamcoder.errors import DataError, UsageError
from streamcoder.signal import Signal
from streamcoder.source import Closing
from streamcoder.times import When

MOST_OPEN = 64  # archives


class _OpenArchive:
    """An archive with its file and its decoders, which are given up when nothing holds this any more."""

    def __init__(self, recorded: Recorded, release: Callable[[], None]) -> None:
        self.recorded = recorded
        self.release = weakref.finalize(self, release)


# A data loader has a reader for each of 100,000 archives, and closes none. So only the archives of the latest
# reads stay open, and any other is opened again when it is next read.
_in_use: deque[_OpenArchive] = deque(maxlen=MOST_OPEN)


class ArchiveReader(Closing):
    """An archive for reading many windows. Make one with `open_archive`."""

    signal: Signal
    length: int  # samples
    duration: float  # seconds
    channels: tuple[str, ...]  # the names of its leads, and then of its other channels

    def __init__(self, source: str | bytes, stay: str | None = None) -> None:
        self._source = source
        self._is_closed = False
        self._remote: Recorded | None = None  # it has no file to give up, and opening it costs requests
        if isinstance(source, str) and URL.match(source):
            recorded = open_recorded(RemoteStore(source), stay)
            self._remote = recorded
        else:
            recorded = open_recorded(source, stay)
        self._held = self._hold(recorded)
        self._name = recorded.name
        self._identity = _identity_of(recorded)
        self._stay: str | None = None
        if isinstance(recorded, JournalFolder):  # whose latest stay may be another when it is opened again
            self._stay = recorded.signal.stay or EARLIER
        self.signal = recorded.signal
        self.length = recorded.end - recorded.first
        self.duration = self.length / self.signal.rate
        self.channels = (*self.signal.names, *(other.signal.names[0] for other in recorded.others))

    def read(
        self,
        start: When | None = None,
        end: When | None = None,
        leads: Sequence[str | int] = (),
        *,
        fill: Fill = None,
        rate: float | None = None,
    ) -> Block:
        """As `streamcoder.read`, of the `leads` or other channels that are named or numbered.

        With `rate`, they are resampled to so many Hz. Several threads may call this at once.
        """
        archive = self._open()  # which stays open for as long as it is held here
        source = source_of_channels(archive.recorded, leads)
        if rate is not None:
            source = resampled(source, rate)
        window = Excerpt(source, start, end)
        return joined(window, window, fill)

    def close(self) -> None:
        self._is_closed = True
        if archive := self._held():
            archive.release()
        if self._remote:
            self._remote.close()

    def _hold(self, recorded: Recorded) -> "weakref.ref[_OpenArchive]":
        archive = _OpenArchive(recorded, recorded.forget_decoders if self._remote else recorded.close)
        _in_use.append(archive)
        return weakref.ref(archive)

    def _open(self) -> _OpenArchive:
        if self._is_closed:
            raise UsageError(f"{self._name} is closed; open it again")
        while (archive := self._held()) is None:
            recorded = self._remote or open_recorded(self._source, self._stay)
            if _identity_of(recorded) != self._identity:
                recorded.close()
                raise DataError(f"{self._name} has been replaced since it was opened; open it again")
            self._held = self._hold(recorded)
        if archive not in _in_use.copy():  # a copy, since another thread may append during the search
            _in_use.append(archive)
        return archive

    def __repr__(self) -> str:
        leads = f"{', '.join(self.signal.names)} at {self.signal.rate:g} Hz"
        return f"<ArchiveReader of {self._name}: {self.duration:g} s of {leads}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return ArchiveReader, (self._source, self._stay)


def _identity_of(recorded: Recorded) -> bytes | None:
    """A journal is known by its stay."""
    return recorded.opening if isinstance(recorded, Archive) else None


def open_archive(path_or_url: str | os.PathLike[str] | bytes, *, stay: str | None = None) -> ArchiveReader:
    """Open an archive, a journal's folder or an archive's bytes, and read its index.

    Of a URL that fsspec takes, only the index and the bytes of each window are fetched.
    A journal gives its latest `stay` by default.

    >>> with open_archive("night.ecgz") as archive:
    ...     window = archive.read(600, 610, leads=["II"]).samples
    """
    if isinstance(path_or_url, bytes | bytearray | memoryview):
        return ArchiveReader(bytes(path_or_url), stay)
    if not isinstance(path_or_url, str | os.PathLike):
        raise UsageError(f"{type(path_or_url).__name__} is no archive; give its name, URL or bytes")
    name = os.fspath(path_or_url)
    if URL.match(name):
        return ArchiveReader(name, stay)
    return ArchiveReader(str(Path(name).absolute()), stay)  # a pickled copy may be opened from another folder
