"""The headers under which a source's leads and its other channels go into an archive."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import BinaryIO, NamedTuple

from streamcoder.archive import ArchiveWriter
from streamcoder.archive.fields import MAX_CHANNELS
from streamcoder.archive.writer import OtherChannel
from streamcoder.codec import Header, Settings
from streamcoder.errors import UsageError
from streamcoder.signal import Signal, starting_now
from streamcoder.source import Source, Track

MAX_PERIOD_VALUES = 2**24  # of all channels of one rate, since a restart period of them is held at once


class ArchivePlan(NamedTuple):
    """The leads' samples run from `first` up to `end`, if that is known."""

    header: Header
    first: int
    end: int | None
    others: Sequence[OtherChannel]

    def writer(self, file: BinaryIO) -> ArchiveWriter:
        return ArchiveWriter(file, self.header, self.first, self.end, others=self.others)


def plan_archive(
    source: Source,
    settings: Settings,
    start_time: datetime | None = None,
    name: str | None = None,
    one_of_many: bool = False,
) -> ArchivePlan:
    """The source's name stays out, since it is a file's and often a patient's.

    A recording that is `one_of_many` need not have each channel that the settings name.
    """
    tracks = source._tracks()
    leads = [lead for track in tracks for lead in track.source.signal.leads]
    if len(leads) > MAX_CHANNELS:
        raise UsageError(f"{source.name} has over {MAX_CHANNELS} channels; choose some with --lead")
    if not one_of_many:
        settings._check_names(leads)
    header = settings._for(source).header(_dated(source, start_time), name or "")
    others = [channel for track in tracks[1:] for channel in _channels_of(track, settings)]
    return ArchivePlan(header, source.first, end_of(source), others)


def end_of(source: Source) -> int | None:
    if source.length is None:
        return None
    return source.first + source.length


def _dated(source: Source, start_time: datetime | None) -> Signal:
    signal = source.signal
    if source.live and source.endless:
        signal = starting_now(signal)
    if start_time is None:
        return signal
    if not (isinstance(start_time, datetime) and 1970 < start_time.year < 9999):
        raise UsageError(f"the start time must be a datetime after 1970, not {start_time!r}")
    return replace(signal, start_time=start_time - timedelta(seconds=source.first / signal.rate))


def _channels_of(track: Track, settings: Settings) -> Iterator[OtherChannel]:
    """Their headers have no start time, since the archive's holds for all."""
    source = track.source
    for lead, place in zip(source.signal.leads, track.places, strict=True):
        header = settings._for_other_channels().header(Signal(source.signal.rate, (lead,)))
        most_segments = MAX_PERIOD_VALUES // len(track.places) // header.segment
        header = replace(header, restart=min(header.restart, most_segments))
        yield OtherChannel(source.first, end_of(source), header, place)
