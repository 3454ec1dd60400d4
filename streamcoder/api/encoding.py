"""A source to an archive."""

import io
import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import BinaryIO, overload

from streamcoder.api.inputs import Capture, SourceLike, opened
from streamcoder.api.outputs import check_target, is_archive
from streamcoder.archive import ArchiveWriter, warn_of_recoding
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Cutter, Decoder, Encoder, Gap, Header, Segment, Settings, pack, unpack
from streamcoder.codec.verify import first_violation
from streamcoder.errors import OutputError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.signal import starting_now
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.workers import Workers

Progress = Callable[[float, float | None], None]  # is told the seconds done, and of how many

log = logging.getLogger(__name__)


@overload
def encode(
    source: SourceLike,
    target: None = None,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
    start_time: datetime | None = None,
) -> bytes: ...
@overload
def encode(
    source: SourceLike,
    target: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
    start_time: datetime | None = None,
) -> None: ...
def encode(
    source: SourceLike,
    target: str | os.PathLike[str] | None = None,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
    start_time: datetime | None = None,
) -> bytes | None:
    """Code `source` into the archive `target`, or into the bytes returned if there is none.

    The bytes do not depend on `workers`, which defaults to all cores. With `verify`, every segment is
    decoded and checked against its bound. `start_time` says when the first sample was taken. If anything
    fails, an existing `target` stays as it was; but what a live source gave before it failed is written,
    and then its error is raised.
    """
    with opened(source) as samples, Workers(workers) as pool:
        header = header_for(samples, settings or Settings(), start_time)
        warn_of_left_out(samples.name, samples.left_out)
        if target is not None:
            encode_to_file(samples, target, header, pool, verify)
            return None
        with Capture(samples) as capture:
            _write(file := io.BytesIO(), samples, capture, header, pool, verify, None)
            capture.result = file.getvalue()
        return file.getvalue()


def header_for(source: Source, settings: Settings, start_time: datetime | None = None) -> Header:
    signal = starting_now(source.signal) if source.live and source.endless else source.signal
    if start_time is not None:
        if not (isinstance(start_time, datetime) and 1970 < start_time.year < 9999):
            raise UsageError(f"the start time must be a datetime after 1970, not {start_time!r}")
        signal = replace(signal, start_time=start_time - timedelta(seconds=source.first / signal.rate))
    return settings.header(signal, source.name)


def encode_to_file(
    source: Source,
    target: str | os.PathLike[str],
    header: Header,
    workers: Workers,
    verify: bool,
    progress: Progress | None = None,
) -> int:
    """Returns the number of samples."""
    if not is_archive(target):
        raise UsageError(f"an archive's name ends in .ecgz, and {os.fspath(target)!r} does not")
    check_target(target, source)
    with Capture(source) as capture, AtomicFile(target) as output, writing(target):
        return _write(output.file, source, capture, header, workers, verify, progress)


def _write(
    file: BinaryIO,
    source: Source,
    blocks: Iterable[Block],
    header: Header,
    workers: Workers,
    verify: bool,
    progress: Progress | None,
) -> int:
    warn_of_recoding(source, header)
    end = None if source.length is None else source.first + source.length
    writer, rate = ArchiveWriter(file, header, source.first, end), header.signal.rate
    periods = Cutter(header.signal, header.segment * header.restart).cut(blocks)
    leads, missing = len(header.signal.leads), 0
    clock = None
    for messages in workers.map(partial(_encode_period, header, verify), periods):
        clock = _clock_under(header, source)
        for message in messages:
            if clock and isinstance(message, Segment):
                message = message._replace(time=clock.time_of(message.start))
            writer.append(message)
            missing += _missing_values(message, leads)
        if progress:
            progress((writer.position - source.first) / rate, source.length and source.length / rate)
    writer.finish(clock)
    if missing:
        share = 100 * missing / leads / (writer.position - source.first)
        log.warning("%s: %.3g%% of the samples are missing, and stored as gaps", header.stream, share)
    return writer.position - source.first


def _clock_under(header: Header, source: Source) -> ClockMap | None:
    """The source's clock map so far, moved to the header's start time if that is another."""
    clock, given = source.signal._clock, header.signal.time_of(source.first)
    if not (clock and clock.knots and given):
        return None
    moved = header.signal.start_time != source.signal.start_time
    return clock.later_by(given.timestamp() - clock.time_of(source.first)) if moved else clock


def _missing_values(message: Segment | Gap, leads: int) -> int:
    return message.length * leads if isinstance(message, Gap) else sum(run[2] for run in message.missing)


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
