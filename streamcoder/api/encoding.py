"""A source to an archive."""

import contextlib
import io
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO, overload

from streamcoder.api.excerpts import part_of
from streamcoder.api.inputs import Capture, SourceLike, opened
from streamcoder.api.outputs import check_target, is_archive
from streamcoder.api.periods import CodedStream, Messages, code_periods
from streamcoder.api.planning import ArchivePlan, plan_archive
from streamcoder.api.rerun import can_be_made_from
from streamcoder.archive import ArchiveWriter, warn_of_recoding
from streamcoder.archive.capture import CaptureWriter
from streamcoder.archive.digest import SampleDigest
from streamcoder.archive.writer import ChannelWriter, OtherChannel
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Gap, Header, Segment, Settings
from streamcoder.errors import UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.workers import Workers
from streamcoder.times import When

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
    start: When | None = None,
    end: When | None = None,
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
    start: When | None = None,
    end: When | None = None,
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
    start: When | None = None,
    end: When | None = None,
    start_time: datetime | None = None,
    name: str | None = None,
    force: bool = False,
) -> bytes | None:
    """Code `source` into the archive `target`, or into the bytes returned if there is none.

    All of its channels are kept, unless it was opened with `leads`. `start` and `end` are as for `read`.
    The bytes do not depend on `workers`, which defaults to all cores. With `verify`, every segment is
    decoded and checked against its bound. `start_time` says when the first sample was taken. The archive
    holds a `name` only if one is given.

    An existing `target` that could not be made again is replaced only with `force`, and stays as it was if
    anything fails. A live source is written as it comes, so what it gave before an error is kept.
    """
    with opened(source) as whole, Workers(workers) as pool:
        samples = part_of(whole, start, end)
        plan = plan_archive(samples, settings or Settings(), start_time, name)
        warn_of_left_out(samples.name, samples.left_out)
        if target is not None:
            encode_to_file(samples, target, plan, OutputPolicy.of(samples, force), pool, verify)
            return None
        file = io.BytesIO()
        with Capture(samples) as capture:
            write_archive(plan.writer(file), samples, capture, pool, verify)
            capture.result = file.getvalue()
        return file.getvalue()


def encode_to_file(
    source: Source,
    target: str | os.PathLike[str],
    plan: ArchivePlan,
    policy: OutputPolicy,
    workers: Workers,
    verify: bool,
    progress: Progress | None = None,
) -> int:
    """Code `source` into the archive `target`. Returns the number of samples of its leads."""
    if not is_archive(target):
        raise UsageError(f"an archive's name ends in .ecgz, and {os.fspath(target)!r} does not")
    check_target(target, policy)
    path = Path(target)
    with Capture(source) as capture:
        if source.live:
            with contextlib.closing(CaptureWriter(path, plan.header, source.first, policy)) as writer:
                return write_archive(writer, source, capture, workers, verify, progress)
        with archive_file(path, source, policy) as file:
            return write_archive(plan.writer(file), source, capture, workers, verify, progress)


@contextlib.contextmanager
def archive_file(path: Path, source: Source, policy: OutputPolicy) -> Iterator[BinaryIO]:
    """A file for an archive of `source`. It replaces `path` at the end, if nothing is lost by that."""
    if not policy.may_replace(path) and can_be_made_from(path, source):
        policy = replace(policy, force=True)
    policy.check_replaceable(path)
    with AtomicFile(path, policy) as output, writing(path):
        yield output.file


def write_archive(
    writer: ArchiveWriter,
    source: Source,
    blocks: Iterable[Block],
    workers: Workers,
    verify: bool = False,
    progress: Progress | None = None,
) -> int:
    """Code the `blocks` of `source`, and then its other channels. Returns the blocks' length."""
    header = writer.header
    leads = len(header.signal.leads)
    advance = _Advance(source, writer.others, progress)
    missing = 0  # values, of all leads

    def write(messages: Messages) -> None:
        nonlocal missing
        clock = _clock_under(header, source)
        for message in messages:
            if clock and isinstance(message, Segment):
                message = message._replace(time=clock.time_of(message.start))
            writer.append(message)
            missing += _missing_values(message, leads)
        advance.add(messages, leads)

    warn_of_recoding(source, header)
    stream = CodedStream(header, write, SampleDigest())
    code_periods(blocks, header.signal, [stream], workers, live=source.live, verify=verify)
    if writer.others:
        _write_other_channels(writer, source, workers, verify, advance)
    writer.finish(_clock_under(header, source), stream.digest.result())
    samples = writer.position - source.first
    if missing:
        share = 100 * missing / leads / samples
        log.warning("%s: %.3g%% of the samples are missing, and stored as gaps", source.name, share)
    return samples


class _Advance:
    """Tells `progress` how much is done. The other channels count for their share of the values."""

    def __init__(self, source: Source, others: Sequence[OtherChannel], progress: Progress | None) -> None:
        self._progress = progress
        self._seconds = 0.0
        self._total_seconds = source.length and source.length / source.signal.rate
        self._values_a_second = source.signal.rate * len(source.signal.leads)
        self._values_a_second += sum(channel.header.signal.rate for channel in others)

    def add(self, messages: Messages, leads: int) -> None:
        self._seconds += leads * sum(message.length for message in messages) / self._values_a_second
        if self._progress:
            self._progress(self._seconds, self._total_seconds)


def _write_other_channels(
    writer: ArchiveWriter, source: Source, workers: Workers, verify: bool, advance: _Advance
) -> None:
    """A track is read once, and each of its channels becomes a stream."""

    def write(channel: ChannelWriter, messages: Messages) -> None:
        for message in messages:
            channel.append(message)
        advance.add(messages, 1)

    remaining = iter(writer.end_leads())
    for track in source._tracks()[1:]:
        channels = list(islice(remaining, len(track.places)))
        streams = [CodedStream(one.header, partial(write, one), SampleDigest()) for one in channels]
        warn_of_recoding(track.source, streams[0].header)
        code_periods(track.source, track.source.signal, streams, workers, live=False, verify=verify)
        for channel, stream in zip(channels, streams, strict=True):
            channel.finish(stream.digest.result())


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
