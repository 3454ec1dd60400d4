"""An archive or a journal to an archive, whole or in part. Its messages are copied, and no sample changes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from streamcoder.api.encoding import archive_file
from streamcoder.api.excerpts import SampleRange
from streamcoder.api.planning import ArchivePlan, end_of
from streamcoder.archive import Archive, ArchiveSource
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.writer import OtherChannel
from streamcoder.codec import Gap, Header, Segment
from streamcoder.codec.annotations import without_annotations
from streamcoder.codec.header import VERSION
from streamcoder.codec.trimming import trimmed
from streamcoder.formats.policy import OutputPolicy
from streamcoder.source import Source, warn_of_left_out

NO_CAUSE = "missing"  # in place of a gap's own cause, which is free text too


def can_be_copied(part: SampleRange) -> bool:
    """Not if some leads are left out, the coding changes, or a cut would need an old format's encoder."""
    source = part.whole
    if not (isinstance(source, ArchiveSource) and source.whole and len(source.archive.headers) == 1):
        return False
    if source._leads and source.archive.others:  # then the annotations' channels are renumbered
        return False
    return source.archive.header.version == VERSION or _is_all(part)


def copy_archive(part: SampleRange, path: Path, name: str | None, policy: OutputPolicy) -> None:
    tracks = part._tracks()[1:]
    header = replace(_header_of(part), stream=name or "")
    others = []
    for source, (place,) in tracks:
        own = _header_of(source)
        undated = replace(own, signal=replace(own.signal, start_time=None))
        others.append(OtherChannel(source.first, end_of(source), undated, place))

    with archive_file(path, part, policy) as file:
        writer = ArchivePlan(header, part.first, end_of(part), others).writer(file)
        for message in _messages_of(part):
            writer.append(message)
        for channel, track in zip(writer.end_leads(), tracks, strict=True):
            for message in _messages_of(track.source):
                channel.append(message)
            channel.finish(_digest_of(track.source))
        writer.finish(part.signal.clock_map, _digest_of(part))
    warn_of_left_out(part.name, part.left_out)


def _archive_of(part: Source) -> Recorded:
    assert isinstance(part, SampleRange) and isinstance(part.whole, ArchiveSource)
    return part.whole.archive


def _is_all(part: Source) -> bool:
    archive = _archive_of(part)
    return (part.first, end_of(part)) == (archive.first, archive.end)


def _header_of(part: Source) -> Header:
    """The part's own signal has its dates moved, and lacks any text that is withheld."""
    return replace(_archive_of(part).header, signal=part.signal.with_clock(None))


def _digest_of(part: Source) -> bytes | None:
    archive = _archive_of(part)
    if isinstance(archive, Archive) and _is_all(part) and not archive.damaged:
        return archive.digest
    return None


def _messages_of(part: Source) -> Iterator[Segment | Gap]:
    assert isinstance(part, SampleRange)
    archive = _archive_of(part)
    end = end_of(part) or 0
    stored = archive.messages(part.first, end=end)
    for message in trimmed(archive.header, stored, part.first, end, (archive.first, archive.end)):
        if not part._gives_annotations:
            message = without_annotations(message)
        if isinstance(message, Segment):
            yield message._replace(time=part.time_later(message.time))
        elif part._gives_annotations:
            yield message
        else:
            yield message._replace(cause=NO_CAUSE)
