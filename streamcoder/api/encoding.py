"""A source to an archive."""

import contextlib
import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO, overload

from streamcoder.api.sources import SourceLike, opened
from streamcoder.block import Block
from streamcoder.codec import Cutter, Decoder, Encoder, Gap, Header, Segment, Settings, pack, unpack
from streamcoder.codec.verify import first_violation
from streamcoder.errors import OutputError, UsageError
from streamcoder.formats import AtomicFile, check_target
from streamcoder.formats.archive import ArchiveWriter
from streamcoder.formats.atomic import writing
from streamcoder.source import Source
from streamcoder.stream.workers import Workers

Progress = Callable[[float, float | None], None]  # is told the seconds done, and of how many


@overload
def encode(
    source: SourceLike,
    target: None = None,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
) -> bytes: ...
@overload
def encode(
    source: SourceLike,
    target: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
) -> None: ...
def encode(
    source: SourceLike,
    target: str | os.PathLike[str] | None = None,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
) -> bytes | None:
    """Code `source` into the archive `target`, or into the bytes returned if there is none.

    The bytes do not depend on `workers`, which defaults to all cores. With `verify`, every segment is
    decoded and checked against its bound. If anything fails, an existing `target` stays as it was.
    """
    with opened(source) as samples, Workers(workers) as pool:
        header = (settings or Settings()).header(samples.signal, samples.name)
        if target is not None:
            encode_to_file(samples, target, header, pool, verify)
            return None
        file = io.BytesIO()
        _write(file, samples, header, pool, verify, None)
        return file.getvalue()


def encode_to_file(
    source: Source,
    target: str | os.PathLike[str],
    header: Header,
    workers: Workers,
    verify: bool,
    progress: Progress | None = None,
) -> int:
    """Returns the number of samples."""
    if not os.fspath(target).lower().endswith(".ecgz"):
        raise UsageError(f"an archive's name ends in .ecgz, and {os.fspath(target)!r} does not")
    check_target(target)
    output = AtomicFile(target)
    try:
        with writing(target):
            samples = _write(output.file, source, header, workers, verify, progress)
        output.commit()
    finally:
        output.abort()
    return samples


def _write(
    file: BinaryIO, source: Source, header: Header, workers: Workers, verify: bool, progress: Progress | None
) -> int:
    if source.endless and not source.live:
        raise UsageError("the simulator never ends; give it a length, as in sim:?seconds=60")
    end = None if source.length is None else source.first + source.length
    writer, rate = ArchiveWriter(file, header, source.first, end), header.signal.rate
    periods = Cutter(header.signal, header.segment * header.restart).cut(source)
    with _ending_on_interrupt(source):
        for messages in workers.map(partial(_encode_period, header, verify), periods):
            for message in messages:
                writer.append(message)
            if progress:
                progress((writer.position - source.first) / rate, source.length and source.length / rate)
    writer.finish()
    return writer.position - source.first


def _encode_period(header: Header, verify: bool, period: Block) -> list[Segment | Gap]:
    messages = Encoder(header, runs=True).encode(period)
    decoder = Decoder(header)
    for message in messages if verify and period.gap is None else ():
        stored = unpack(pack(message))
        assert isinstance(stored, Segment)
        for decoded in decoder.decode(stored):
            if fault := first_violation(header, period.between(decoded.start, decoded.end), decoded):
                raise OutputError(f"verification failed: {fault}; nothing was written")
    return messages


@contextlib.contextmanager
def _ending_on_interrupt(source: Source) -> Iterator[None]:
    """A live source has no end of its own, so Ctrl-C is its end, and what it gave is kept."""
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
