"""Samples out of an archive, or out of any other source."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable
from numbers import Real
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.api.converting import convert_capture, say_where_kept
from streamcoder.api.copying import can_be_copied, copy_archive
from streamcoder.api.encoding import encode, write_archive
from streamcoder.api.excerpts import Excerpt
from streamcoder.api.inputs import Capture, SourceLike, opened
from streamcoder.api.outputs import (
    capture_beside,
    check_capture,
    check_room,
    check_target,
    is_archive,
    is_file,
    open_sink,
)
from streamcoder.archive.capture import CaptureWriter
from streamcoder.block import Block, Fill
from streamcoder.codec import Settings
from streamcoder.errors import UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.stashing import StashingSink
from streamcoder.source import Source, Track, warn_of_left_out
from streamcoder.spelling import spelled
from streamcoder.stream.workers import Workers
from streamcoder.times import When

MAX_READ_VALUES = 2**30  # samples x leads: 4 GiB of counts, and twice that as floats
_EXACT = Settings(quality="lossless")  # any other bound would add to the error


def read(
    source: SourceLike, start: When | None = None, end: When | None = None, *, fill: Fill = None
) -> Block:
    """A source's samples as one block, from `start` up to `end`. Of an archive, only that range is decoded.

    A time is in seconds or H:MM:SS after the first sample, or it is a clock time: a datetime or ISO 8601.
    `fill` is what `samples` has in gaps in place of NaN: "linear" for a straight line, or a number.

    >>> read("night.ecgz", "2026-03-02T03:12", "2026-03-02T03:14", fill="linear").samples
    """
    with opened(source) as whole:
        part = Excerpt(whole, start, end)
        with Capture(part) as capture:
            block = joined(part, capture, fill)
            capture.result = block
    return block


def joined(source: Source, blocks: Iterable[Block], fill: Fill) -> Block:
    """All `blocks` of `source` as one."""
    is_linear = isinstance(fill, str) and fill == "linear"
    if not (fill is None or is_linear or isinstance(fill, Real)):
        raise UsageError(f'fill is "linear" or a number, not {fill!r}')
    leads = len(source.signal.leads)
    _check_size(source.length or 0, leads)

    pieces = [np.empty((0, leads), np.int32)]  # each is samples x leads
    annotations: list[Annotation] = []
    for block in blocks:
        _check_size(block.end - source.first, leads)
        pieces.append(block.counts)
        annotations += block.annotations
    counts = np.concatenate(pieces)
    return Block(
        source.signal, source.first, counts, stream=source.name, annotations=tuple(annotations), _fill=fill
    )


def decode(
    source: SourceLike,
    target: str | os.PathLike[str],
    start: When | None = None,
    end: When | None = None,
    *,
    clock_time: bool = False,
    name: str | None = None,
    shift_days: int = 0,
    force: bool = False,
) -> None:
    """Write what `read` would give to `target`, whose extension says how, a piece at a time.

    WFDB, EDF, BDF and an archive get the source's other channels too. `shift_days` moves all of its dates.
    With `clock_time`, the first column of a CSV has that in place of seconds. An archive can hold a `name`.
    A file that could not be made again is replaced only with `force`.
    """
    with opened(source) as whole:
        write_out(Excerpt(whole, start, end, shift_days), target, clock_time, name, force)


def write_out(
    source: Excerpt, target: str | os.PathLike[str], clock_time: bool, name: str | None, force: bool
) -> None:
    """Write an open source to any kind of output."""
    policy = OutputPolicy.of(source, force)
    check_target(target, policy, clock_time)
    if is_archive(target) and can_be_copied(source):
        copy_archive(source, Path(target), name, policy)
    elif is_archive(target):
        encode(source, target, _EXACT, name=name, force=force)
    elif name is not None:
        raise UsageError("only an archive holds a name; drop --name, or write .ecgz")
    elif source.live and is_file(target):
        _capture(source, target, clock_time, policy)
    else:
        _convert(source, target, clock_time, policy)


def _convert(source: Source, target: str | os.PathLike[str], clock_time: bool, policy: OutputPolicy) -> None:
    left_out = list(source.left_out)
    with Capture(source) as blocks:
        with open_sink(target, source.signal, policy, clock_time) as sink:
            others: list[Track] = []
            if isinstance(sink, StashingSink):
                _, *others = source._tracks()
            elif source._other_names:
                left_out.append(spelled(f"{', '.join(source._other_names)} (--lead chooses any channel)"))
            for block in blocks:
                check_room(target, block)
                sink.write(block)
            if others and isinstance(sink, StashingSink):
                _write_tracks(others, sink, target)
        warn_of_left_out(source.name, [*left_out, *sink.left_out])


def _write_tracks(tracks: list[Track], sink: StashingSink, target: str | os.PathLike[str]) -> None:
    """Several at once, since each channel of an archive has a decoder of its own."""
    writers = [(track.source, sink.add_track(track)) for track in tracks]

    def copy(job: tuple[Source, Callable[[Block], None]]) -> None:
        source, write = job
        for block in source:
            check_room(target, block)
            write(block)

    with Workers() as workers:
        deque(workers.map(copy, writers), maxlen=0)


def _capture(source: Source, target: str | os.PathLike[str], clock_time: bool, policy: OutputPolicy) -> None:
    """Keep a live source in an archive beside `target`, and convert that when the source ends."""
    check_capture(target, policy)
    if clock_time:
        source.signal.check_clock_time()  # before anything is captured
    archive = capture_beside(target)
    header = _EXACT.header(source.signal)
    # The source's own failure is raised last, when what it gave has been written.
    with Capture(source) as blocks:
        writer = CaptureWriter(archive, header, source.first, policy)
        try:
            with contextlib.closing(writer), Workers() as workers:
                write_archive(writer, source, blocks, workers)
        except BaseException:
            if writer.position > writer.first:
                say_where_kept([archive], target)
            raise
        blocks.release_signals()  # the rest can be interrupted, as the samples are safe
        left_out = convert_capture([archive], source.first, target, clock_time, policy)
        warn_of_left_out(source.name, [*source.left_out, *left_out])


def _check_size(length: int, leads: int) -> None:
    if length * leads > MAX_READ_VALUES:
        raise UsageError("that is too much to hold at once; give start and end, or iterate over open_source")
