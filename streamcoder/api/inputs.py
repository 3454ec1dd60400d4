"""What the functions here take as a source, and how much of it."""

import contextlib
import logging
import math
import os
import signal
import threading
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Self

from streamcoder.annotation import Annotation, Annotations
from streamcoder.api.sources import open_source
from streamcoder.archive import ArchiveSource
from streamcoder.block import Block
from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.formats.arrays import ArraySource
from streamcoder.interrupts import ending_signals
from streamcoder.source import Source
from streamcoder.spelling import OF_A_SOURCE
from streamcoder.times import Time, When, describe_time, parse_time, sample_at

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


class Excerpt(Source):
    """The part of `source` from `start` up to `end`, whose seconds count from its first sample."""

    def __init__(self, source: Source, start: When | None, end: When | None) -> None:
        start = 0.0 if start is None else parse_time(start)
        end = math.inf if end is None else parse_time(end)
        self._opened = source
        if isinstance(start, datetime):
            source = source._around(start)
        self.whole = source

        samples = _samples_between(source, start, end)
        self.first = samples.start
        self._end = samples.stop
        if source.length is not None:
            self.length = min(self._end, source.first + source.length) - self.first
        self.endless = source.endless and end == math.inf

        self.signal = source.signal
        self.name = source.name
        self.live = source.live
        self.files = source.files
        self.left_out = source.left_out
        self.repeatable = source.repeatable
        self.simulated = source.simulated
        self.lossy = source.lossy
        self._gives_annotations = source._gives_annotations

    def __iter__(self) -> Iterator[Block]:
        return self.whole.between(self.first, self._end)

    def damage(self) -> str | None:
        return self.whole.damage()

    def close(self) -> None:
        super().close()
        self._opened.close()

    def _stored_annotations(self) -> Iterator[Annotation]:
        return (one for one in self.whole._stored_annotations() if self.first <= one.sample < self._end)


def _samples_between(source: Source, start: Time, end: Time) -> range:
    """The range's end may lie past the source's. Times that leave nothing to read are refused."""
    first = sample_at(source.signal, start, source.first)
    last = sample_at(source.signal, end, source.first)
    if isinstance(end, datetime) and last <= source.first:
        raise UsageError(f"the end ({describe_time(end)}) is before the recording's {_extent(source)}")

    is_negative = isinstance(start, float) and start < 0
    if isinstance(start, float) and isinstance(end, float):
        is_in_order = start < end  # even if both round to one sample
    else:
        is_in_order = first < last
    if is_negative or not is_in_order:
        raise UsageError(
            f"the start ({describe_time(start)}) must be 0 or more, and before the end ({describe_time(end)})"
        )

    is_past_the_end = source.length is not None and first >= source.first + source.length
    if start and is_past_the_end:  # an empty recording can still be read from 0
        raise UsageError(f"the start ({describe_time(start)}) is past the recording's {_extent(source)}")
    if first < source.first:
        log.warning("the start (%s) is before the recording's %s", describe_time(start), _extent(source))
    return range(max(first, source.first), last)


def _extent(source: Source) -> str:
    """Words to follow "the recording's"."""
    length = "samples"
    if source.length is not None:
        length = f"{source.length / source.signal.rate:g} s"
    if began := source.signal.time_of(source.first):
        return f"{length}, which begin at {began.isoformat(timespec='seconds')}"
    return length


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
