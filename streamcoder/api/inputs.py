"""What the functions here take as a source, and how much of it."""

import contextlib
import logging
import math
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

from streamcoder.api.sources import open_source
from streamcoder.archive import ArchiveSource
from streamcoder.arrays import plain
from streamcoder.block import Block
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import UsageError
from streamcoder.source import Source

SourceLike = Source | str | os.PathLike[str] | bytes
log = logging.getLogger(__name__)


@contextlib.contextmanager
def opened(source: SourceLike) -> Iterator[Source]:
    """A Source as it is, a name as `open_source` reads it, or an archive's bytes. It is closed afterwards."""
    if isinstance(source, bytes | bytearray | memoryview):
        source = ArchiveSource(bytes(source))
    elif isinstance(source, str | os.PathLike):
        source = open_source(source)
    elif not isinstance(source, Source):
        raise UsageError(
            f"{type(source).__name__} is no kind of source; give a file's name, an archive's bytes, "
            'or an array as ArraySource(samples, rate=360, unit="mV")'
        )
    with source:
        yield source


class Excerpt(Source):
    """The part of `source` from `start` up to `end` seconds after its first sample."""

    def __init__(self, source: Source, start: float | None, end: float | None) -> None:
        start, end, rate = plain(start) or 0, math.inf if end is None else plain(end), source.signal.rate
        if not 0 <= start < end:
            raise UsageError(f"the start ({start:g} s) must be 0 or more, and before the end ({end:g} s)")
        skipped, reach = (round(min(seconds * rate, MAX_POSITION)) for seconds in (start, end))
        if source.length is not None:
            if start and skipped >= source.length:
                raise UsageError(
                    f"the start ({start:g} s) is past the recording's {source.length / rate:g} s"
                )
            self.length = min(reach, source.length) - skipped
        self.signal, self.name, self.live = source.signal, source.name, source.live
        self.first, self.endless = source.first + skipped, source.endless and end == math.inf
        self._source, self._end = source, source.first + reach

    def __iter__(self) -> Iterator[Block]:
        return self._source.between(self.first, self._end)

    def close(self) -> None:
        self._source.close()


class Capture:
    """For reading all of `source` in a `with` block, and keeping what a live one gave, whatever ends it.

    Ctrl-C is its end. So is its failure, once it has given a sample: that is raised when the block ends.
    """

    def __init__(self, source: Source) -> None:
        if source.endless and not source.live:
            raise UsageError("the simulator never ends; give it a length, as in sim:?seconds=60")
        self.result: bytes | Block | None = None  # what the caller would return, for the error's `partial`
        self._source = source
        self._failure: Exception | None = None
        self._handlers: dict[signal.Signals, Any] = {}

    def __iter__(self) -> Iterator[Block]:
        source, samples = self._source, 0
        try:
            for block in source:
                samples += len(block)
                yield block
        except Exception as error:
            if not (source.live and samples):
                raise
            log.warning("%s failed after %.1f s, which are kept", source.name, samples / source.signal.rate)
            self._failure = error

    def __enter__(self) -> Self:
        if self._source.live and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._interrupt)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._failure and kind is None:
            if self.result is not None:
                vars(self._failure)["partial"] = self.result
            raise self._failure

    def _interrupt(self, *_: object) -> None:
        threading.Thread(target=self._source.close, daemon=True).start()
