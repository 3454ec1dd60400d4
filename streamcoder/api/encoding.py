"""A source to an archive."""

import contextlib
import io
import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import overload

from streamcoder.api.inputs import Capture, SourceLike, opened
from streamcoder.api.outputs import check_target, is_archive
from streamcoder.api.periods import Messages, code_periods
from streamcoder.api.rerun import can_be_made_from
from streamcoder.archive import ArchiveWriter, warn_of_recoding
from streamcoder.archive.capture import CaptureWriter
from streamcoder.archive.digest import SampleDigest
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Gap, Header, Segment, Settings
from streamcoder.errors import UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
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
    name: str | None = None,
    force: bool = False,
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
    name: str | None = None,
    force: bool = False,
) -> None: ...
def encode(
    source: SourceLike,
    target: str | os.PathLike[str] | None = None,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    verify: bool = False,
    start_time: datetime | None = None,
    name: str | None = None,
    force: bool = False,
) -> bytes | None:
    """Code `source` into the archive `target`, or into the bytes returned if there is none.

    The bytes do not depend on `workers`, which defaults to all cores. With `verify`, every segment is
    decoded and checked against its bound. `start_time` says when the first sample was taken. The archive
    holds a `name` only if one is given.

    An existing `target` that could not be made again is replaced only with `force`, and stays as it was if
    anything fails. A live source is written as it comes, so what it gave before an error is kept.
    """
    with opened(source) as samples, Workers(workers) as pool:
        header = header_for(samples, settings or Settings(), start_time, name)
        warn_of_left_out(samples.name, samples.left_out)
        if target is not None:
            encode_to_file(samples, target, header, OutputPolicy.of(samples, force), pool, verify)
            return None
        file = io.BytesIO()
        with Capture(samples) as capture:
            writer = ArchiveWriter(file, header, samples.first, _end_of(samples))
            write_archive(writer, samples, capture, pool, verify)
            capture.result = file.getvalue()
        return file.getvalue()


def header_for(
    source: Source, settings: Settings, start_time: datetime | None = None, name: str | None = None
) -> Header:
    """Make an archive's header. The source's name stays out, since it is a file's and often a patient's."""
    signal = source.signal
    if source.live and source.endless:
        signal = starting_now(signal)
    if start_time is not None:
        if not (isinstance(start_time, datetime) and 1970 < start_time.year < 9999):
            raise UsageError(f"the start time must be a datetime after 1970, not {start_time!r}")
        signal = replace(signal, start_time=start_time - timedelta(seconds=source.first / signal.rate))
    return settings._for(source).header(signal, name or "")


def encode_to_file(
    source: Source,
    target: str | os.PathLike[str],
    header: Header,
    policy: OutputPolicy,
    workers: Workers,
    verify: bool,
    progress: Progress | None = None,
) -> int:
    """Code `source` into the archive `target`. Returns the number of samples."""
    if not is_archive(target):
        raise UsageError(f"an archive's name ends in .ecgz, and {os.fspath(target)!r} does not")
    check_target(target, policy)
    path = Path(target)
    with Capture(source) as capture:
        if source.live:
            with contextlib.closing(CaptureWriter(path, header, source.first, policy)) as live_writer:
                return write_archive(live_writer, source, capture, workers, verify, progress)
        if not policy.may_replace(path) and can_be_made_from(path, source):
            policy = replace(policy, force=True)
        policy.check_replaceable(path)
        with AtomicFile(path, policy) as output, writing(path):
            writer = ArchiveWriter(output.file, header, source.first, _end_of(source))
            return write_archive(writer, source, capture, workers, verify, progress)


def write_archive(
    writer: ArchiveWriter,
    source: Source,
    blocks: Iterable[Block],
    workers: Workers,
    verify: bool = False,
    progress: Progress | None = None,
) -> int:
    """Code the `blocks` of `source`, and finish the archive. Returns the number of samples."""
    header = writer.header
    rate = header.signal.rate
    leads = len(header.signal.leads)
    total_seconds = source.length and source.length / rate
    missing = 0  # values, of all leads

    def write(messages: Messages) -> None:
        nonlocal missing
        clock = _clock_under(header, source)
        for message in messages:
            if clock and isinstance(message, Segment):
                message = message._replace(time=clock.time_of(message.start))
            writer.append(message)
            missing += _missing_values(message, leads)
        if progress:
            progress((writer.position - source.first) / rate, total_seconds)

    warn_of_recoding(source, header)
    digest = SampleDigest()
    code_periods(digest.adding(blocks), header, workers, write, live=source.live, verify=verify)
    writer.finish(_clock_under(header, source), digest.result())
    samples = writer.position - source.first
    if missing:
        share = 100 * missing / leads / samples
        log.warning("%s: %.3g%% of the samples are missing, and stored as gaps", source.name, share)
    return samples


def _end_of(source: Source) -> int | None:
    if source.length is None:
        return None
    return source.first + source.length


def _clock_under(header: Header, source: Source) -> ClockMap | None:
    """The source's clock map so far, moved to the header's start time if that is another."""
    clock = source.signal.clock_map
    began = header.signal.time_of(source.first)
    if clock is None or began is None:
        return None
    if header.signal.start_time == source.signal.start_time:
        return clock
    return clock.later_by(began.timestamp() - clock.time_of(source.first))


def _missing_values(message: Segment | Gap, leads: int) -> int:
    if isinstance(message, Gap):
        return message.length * leads
    return sum(length for _, _, length in message.missing)
