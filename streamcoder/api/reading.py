"""Samples out of an archive, or out of any other source."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamcoder.api.sources import SourceLike, opened
from streamcoder.block import Block
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.errors import OutputError, UsageError
from streamcoder.formats import check_target, open_sink
from streamcoder.source import Source

MAX_READ_VALUES = 2**30


def read(source: SourceLike, start: float | None = None, end: float | None = None) -> Block:
    """A source's samples as one block, from `start` up to `end` seconds after its first sample.

    Of an archive, only that range is decoded.
    """
    with opened(source) as samples:
        parts, values, first = [], 0, _span(samples, start, end)[0]
        for block in _blocks(samples, start, end):
            if (values := values + block.counts.size) > MAX_READ_VALUES:
                raise UsageError(
                    "that is too much to hold at once; give start and end, or iterate over open_source"
                )
            parts.append(block.counts)
        counts = np.concatenate(parts or [np.empty((0, len(samples.signal.leads)), np.int32)])
        return Block(samples.signal, first, counts, stream=samples.name)


def decode(
    source: SourceLike, target: str | os.PathLike[str], start: float | None = None, end: float | None = None
) -> None:
    """Write what `read` would give to `target`, whose extension says how, a piece at a time."""
    check_target(target)
    with opened(source) as samples:
        sink = open_sink(target, samples.signal)
        try:
            for block in _blocks(samples, start, end):
                check_room(target, block)
                sink.write(block)
            sink.close()
        finally:
            sink.abort()


def check_room(target: str | os.PathLike[str], block: Block) -> None:
    """A few bytes can name a gap of years, which written out as samples would fill any disk."""
    if (
        block.gap is not None
        and 8 * block.counts.size > shutil.disk_usage(Path(target).absolute().parent).free
    ):
        days = len(block) / block.signal.rate / 86400
        raise OutputError(
            f"a gap of {days:.1f} days would not fit on the disk; choose a time after it, or .ecgz"
        )


def _blocks(source: Source, start: float | None, end: float | None) -> Iterator[Block]:
    return source.between(*_span(source, start, end))


def _span(source: Source, start: float | None, end: float | None) -> tuple[int, int]:
    start, end, rate = start or 0, math.inf if end is None else end, source.signal.rate
    if not 0 <= start < end:
        raise UsageError(f"the start ({start:g} s) must be 0 or more, and before the end ({end:g} s)")
    if start and source.length is not None and start * rate >= source.length:
        raise UsageError(f"the start ({start:g} s) is past the recording's {source.length / rate:g} s")
    first, last = (source.first + round(min(seconds * rate, MAX_POSITION)) for seconds in (start, end))
    return first, last
