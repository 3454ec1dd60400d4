"""What the functions here take as a source, and how much of it."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Iterator

from streamcoder.api.sources import open_source
from streamcoder.archive import ArchiveSource
from streamcoder.block import Block
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import UsageError
from streamcoder.source import Source

SourceLike = Source | str | os.PathLike[str] | bytes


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
        start, end, rate = start or 0, math.inf if end is None else end, source.signal.rate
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


@contextlib.contextmanager
def to_its_end(source: Source) -> Iterator[None]:
    """For reading all of `source`. Ctrl-C is the end of a live one, so that what it gave is kept."""
    if source.endless and not source.live:
        raise UsageError("the simulator never ends; give it a length, as in sim:?seconds=60")
    if not source.live or threading.current_thread() is not threading.main_thread():
        yield
        return

    def close(*_: object) -> None:
        threading.Thread(target=source.close, daemon=True).start()

    handlers = {number: signal.signal(number, close) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
