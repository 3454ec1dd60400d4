"""An archive that stays open, for reading many windows of it."""

import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamcoder.api.inputs import Excerpt
from streamcoder.api.reading import joined
from streamcoder.archive.folder import JournalFolder
from streamcoder.archive.source import ArchiveSource, open_recorded
from streamcoder.archive.store import URL, RemoteStore
from streamcoder.block import Block, Fill
from streamcoder.errors import UsageError
from streamcoder.signal import Signal
from streamcoder.source import Closing
from streamcoder.times import When


class ArchiveReader(Closing):
    """An archive that stays open. Make one with `open_archive`."""

    signal: Signal
    length: int  # samples
    duration: float  # seconds

    def __init__(self, source: str | bytes, stay: str | None = None) -> None:
        self._source = source
        if isinstance(source, str) and URL.match(source):
            self._recorded = open_recorded(RemoteStore(source), stay)
        else:
            self._recorded = open_recorded(source, stay)
        self._release = weakref.finalize(self, self._recorded.close)  # a data loader closes nothing
        self.signal = self._recorded.signal
        self.length = self._recorded.end - self._recorded.first
        self.duration = self.length / self.signal.rate

    def read(
        self,
        start: When | None = None,
        end: When | None = None,
        leads: Sequence[str | int] = (),
        *,
        fill: Fill = None,
    ) -> Block:
        """As `streamcoder.read`, of the `leads` named or numbered. Several threads may call it at once."""
        if not self._release.alive:
            raise UsageError(f"{self._recorded.name} is closed; open it again")
        window = Excerpt(ArchiveSource(self._recorded, leads), start, end)
        return joined(window, window, fill)

    def close(self) -> None:
        self._release()

    def __repr__(self) -> str:
        leads = f"{', '.join(self.signal.names)} at {self.signal.rate:g} Hz"
        return f"<ArchiveReader of {self._recorded.name}: {self.duration:g} s of {leads}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A journal's latest stay may be another by the time that it is opened again.
        stay = self.signal.stay if isinstance(self._recorded, JournalFolder) else None
        return ArchiveReader, (self._source, stay)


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
