"""Samples out of an archive, or out of any other source."""

import os

import numpy as np

from streamcoder.api.encoding import encode
from streamcoder.api.inputs import Capture, Excerpt, SourceLike, opened
from streamcoder.api.outputs import check_room, check_target, is_archive, open_sink
from streamcoder.block import Block
from streamcoder.codec import Settings
from streamcoder.errors import UsageError

MAX_READ_VALUES = 2**30  # samples x leads: 4 GiB of counts, and twice that as floats


def read(source: SourceLike, start: float | None = None, end: float | None = None) -> Block:
    """A source's samples as one block, from `start` up to `end` seconds after its first sample.

    Of an archive, only that range is decoded.
    """
    with opened(source) as whole, Capture(part := Excerpt(whole, start, end)) as capture:
        leads = len(part.signal.leads)
        _check_size(part.length or 0, leads)
        pieces = [np.empty((0, leads), np.int32)]
        for block in capture:
            _check_size(block.end - part.first, leads)
            pieces.append(block.counts)
        capture.result = joined = Block(part.signal, part.first, np.concatenate(pieces), stream=part.name)
        return joined


def decode(
    source: SourceLike, target: str | os.PathLike[str], start: float | None = None, end: float | None = None
) -> None:
    """Write what `read` would give to `target`, whose extension says how, a piece at a time."""
    with opened(source) as whole:
        check_target(target, whole)
        part = Excerpt(whole, start, end)
        if is_archive(target):
            encode(part, target, Settings(max_error=0))  # any other bound would add to the error
            return
        with Capture(part) as capture, open_sink(target, part.signal) as sink:
            for block in capture:
                check_room(target, block)
                sink.write(block)


def _check_size(length: int, leads: int) -> None:
    if length * leads > MAX_READ_VALUES:
        raise UsageError("that is too much to hold at once; give start and end, or iterate over open_source")
