"""What the functions here take as a source, and how much of it."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

from streamcoder.annotation import Annotations
from streamcoder.api.sources import open_source
from streamcoder.archive import ArchiveSource
from streamcoder.block import Block
from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.formats.arrays import ArraySource
from streamcoder.interrupts import ending_signals
from streamcoder.source import Source
from streamcoder.spelling import OF_A_SOURCE

SourceLike = Source | Block | str | os.PathLike[str] | bytes
log = logging.getLogger(__name__)


@contextlib.contextmanager
def opened(source: SourceLike) -> Iterator[Source]:
    """Whatever is taken as a source, as a Source. It is closed afterwards."""
    if isinstance(source, bytes | bytearray | memoryview):
        source = ArchiveSource(bytes(source))
    elif isinstance(source, Block):
        source = _BlockSource(source)
    elif isinstance(source, str | os.PathLike):
        source = _open_with_defaults(source)
    elif not isinstance(source, Source) and hasattr(source, "iloc"):  # from pandas
        source = ArraySource(source)
    elif not isinstance(source, Source):
        raise UsageError(
            f"{type(source).__name__} is no kind of source; give a file's name, an archive's bytes, a Block, "
            'or an array as ArraySource(samples, rate=360, unit="mV")'
        )
    with source:
        yield source


def _open_with_defaults(name: str | os.PathLike[str]) -> Source:
    try:
        return open_source(name)
    except StreamcoderError as error:
        if any(flag in error.args[0] for flag in OF_A_SOURCE):
            error.add_note("Give such arguments to `open_source`, and pass its result in place of the name.")
        raise


class _BlockSource(Source):
    repeatable = True

    def __init__(self, block: Block) -> None:
        self.signal = block.signal
        self.name = block.stream or "array"
        self.first = block.start
        self.length = len(block)
        self._block = block

    def __iter__(self) -> Iterator[Block]:
        yield self._block

    def _stored_annotations(self) -> Annotations:
        return self._block.annotations


class Capture:
    """For reading all of `source` in a `with` block, and keeping what a live one gave, whatever ends it.

    Ctrl-C or a closed terminal is its end. So is its failure, once it has given a sample: that is raised when
    the block ends.
    """

    def __init__(self, source: Source) -> None:
        if source.endless and not source.live:
            raise UsageError("the simulator never ends; give it a length, as in sim:?seconds=60")
        self.result: bytes | Block | None = None  # what the caller would return, for the error's `partial`
        self._source = source
        self._failure: Exception | None = None
        self._handlers: dict[signal.Signals, Any] = {}

    def __iter__(self) -> Iterator[Block]:
        source = self._source
        samples = 0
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
            for number in ending_signals():
                self._handlers[number] = signal.signal(number, self._interrupt)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.release_signals()
        if self._failure and kind is None:
            if self.result is not None:
                vars(self._failure)["partial"] = self.result
            raise self._failure

    def release_signals(self) -> None:
        """Let Ctrl-C interrupt again."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _interrupt(self, *_: object) -> None:
        # In a thread, since the signal may have struck while this one holds a lock of the source's.
        threading.Thread(target=self._source.close, daemon=True).start()
