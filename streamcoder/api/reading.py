"""Samples out of an archive, or out of any other source."""

import os
from collections.abc import Iterable
from numbers import Real

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.api.encoding import encode
from streamcoder.api.inputs import Capture, Excerpt, SourceLike, opened
from streamcoder.api.outputs import check_room, check_target, is_archive, open_sink
from streamcoder.block import Block, Fill
from streamcoder.codec import Settings
from streamcoder.errors import UsageError
from streamcoder.source import Source, warn_of_left_out
from streamcoder.times import When

MAX_READ_VALUES = 2**30  # samples x leads: 4 GiB of counts, and twice that as floats


def read(
    source: SourceLike, start: When | None = None, end: When | None = None, *, fill: Fill = None
) -> Block:
    """A source's samples as one block, from `start` up to `end`. Of an archive, only that range is decoded.

    A time is in seconds or H:MM:SS after the first sample, or it is a clock time: a datetime or ISO 8601.
    `fill` is what `samples` has in gaps in place of NaN: "linear" for a straight line, or a number.

    >>> read("night.ecgz", "2026-03-02T03:12", "2026-03-02T03:14", fill="linear").samples
    """
    with opened(source) as whole, Capture(part := Excerpt(whole, start, end)) as capture:
        capture.result = block = joined(part, capture, fill)
        return block


def joined(source: Source, blocks: Iterable[Block], fill: Fill) -> Block:
    """All `blocks` of `source` as one."""
    if not (fill is None or (fill == "linear" if isinstance(fill, str) else isinstance(fill, Real))):
        raise UsageError(f'fill is "linear" or a number, not {fill!r}')
    leads = len(source.signal.leads)
    _check_size(source.length or 0, leads)
    pieces, annotations = [np.empty((0, leads), np.int32)], list[Annotation]()
    for block in blocks:
        _check_size(block.end - source.first, leads)
        pieces.append(block.counts)
        annotations += block.annotations
    counts, every = np.concatenate(pieces), tuple(annotations)
    return Block(source.signal, source.first, counts, stream=source.name, annotations=every, _fill=fill)


def decode(
    source: SourceLike,
    target: str | os.PathLike[str],
    start: When | None = None,
    end: When | None = None,
    *,
    clock_time: bool = False,
) -> None:
    """Write what `read` would give to `target`, whose extension says how, a piece at a time.

    With `clock_time`, the first column of a CSV has that in place of seconds.
    """
    with opened(source) as whole:
        check_target(target, whole, clock_time)
        part = Excerpt(whole, start, end)
        if is_archive(target):
            encode(part, target, Settings(max_error=0))  # any other bound would add to the error
            return
        with Capture(part) as capture:
            with open_sink(target, part.signal, clock_time) as sink:
                for block in capture:
                    check_room(target, block)
                    sink.write(block)
            warn_of_left_out(part.name, [*part.left_out, *sink.left_out])


def _check_size(length: int, leads: int) -> None:
    if length * leads > MAX_READ_VALUES:
        raise UsageError("that is too much to hold at once; give start and end, or iterate over open_source")
