"""An archive, or a journal's folder, as a source of samples."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from streamcoder.annotation import Annotation, Annotations, for_channels
from streamcoder.archive.folder import JournalFolder, timelines_in
from streamcoder.archive.reader import Archive
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.store import Store
from streamcoder.block import Block
from streamcoder.codec import Header
from streamcoder.codec.annotations import annotations_of
from streamcoder.codec.header import describe_promises
from streamcoder.errors import UsageError
from streamcoder.signal import Signal, choices, lead_indices
from streamcoder.source import Source, Track

NO_STAYS = "--stay is for a stream's folder in a journal; drop it, or name that folder"

log = logging.getLogger(__name__)


def open_recorded(source: str | os.PathLike[str] | bytes | Store, stay: str | None = None) -> Recorded:
    """Open an archive, or one `stay` of a journal, and warn of anything in it that cannot be given."""
    recorded: Recorded
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        recorded = _open_folder(Path(source), stay)
    elif stay is not None:
        raise UsageError(NO_STAYS)
    else:
        recorded = Archive(source)
    if not recorded.finished and isinstance(recorded, JournalFolder):
        log.warning(
            "%s is still being written, or its daemon was killed; reading what is there", recorded.name
        )
    elif not recorded.finished:
        log.warning("%s lacks its end: it is cut short, damaged or being written", recorded.name)
    return recorded


def _open_folder(path: Path, stay: str | None) -> JournalFolder:
    folder = JournalFolder(timelines_in(path, stay, waiting=True))
    for timeline in folder.timelines:
        for file in timeline.bad_newest:
            log.warning("%s cannot be read, and is left out", file.path)
    for other in folder.of_other_rates:
        began = other.signal.time_of(other.first)
        log.warning(
            "%s has a timeline at %g Hz, which only a start within it reads, such as %s",
            folder.name,
            other.signal.rate,
            began and began.isoformat(),
        )
    return folder


class ArchiveSource(Source):
    """The decoded samples of the chosen `leads`, with the sample numbers that they were stored with.

    `chosen` has the leads' indices in the archive, and `whole` says that those are all of them, in order.
    """

    warns = True  # of each damaged stretch, as it is read
    repeatable = True

    def __init__(
        self,
        source: str | os.PathLike[str] | bytes | Recorded,
        leads: Sequence[str | int] = (),
    ) -> None:
        if isinstance(source, Recorded):
            archive = source
        else:
            archive = open_recorded(source)
        self.archive = archive
        self._leads = choices(leads)
        self._others: list[Track] | None = None  # once they have been asked for
        stored = archive.header.signal
        try:
            self.chosen = lead_indices(stored.names, leads)
            self.whole = self.chosen == list(range(len(stored.leads)))
            self.signal: Signal = archive.signal
            if not self.whole:
                self.signal = replace(self.signal, leads=tuple(stored.leads[lead] for lead in self.chosen))
            self.first = archive.first
            self.length = archive.end - archive.first
        except BaseException:
            if archive is not source:  # what the caller has opened is the caller's to close
                self.close()
            raise
        if archive.others and not self._leads:
            self._other_names = tuple(other.signal.names[0] for other in archive.others)
        bounds = [archive.header.bounds[lead] for lead in self.chosen]
        self.lossy = any(bound.quality != "lossless" for bound in bounds)
        self.quality = describe_promises(self.signal.leads, bounds)
        # A stream without a name is called after its file, or "archive" if it is "the archive" in memory.
        self.name = archive.header.stream or Path(archive.name.removeprefix("the ")).stem

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.archive.end)

    def between(self, start: int, end: int) -> Iterator[Block]:
        """Yield the samples from `start` up to `end`, decoding only from the restart point before them."""
        for block in self.archive.blocks(start, min(end, self.archive.end), warn=self.warns):
            if not block.stream:
                block = replace(block, stream=self.name)
            may_need_renumbering = bool(block.annotations and self.archive.others)
            if self.whole and self._gives_annotations and not may_need_renumbering:
                yield block
            else:
                yield self._as_chosen(block)

    def damage(self) -> str | None:
        if self.archive.is_damaged():
            return f"{self.archive.name} is damaged or cut short"
        return next(filter(None, (track.source.damage() for track in self._others or ())), None)

    def _tracks(self) -> list[Track]:
        if self._leads:
            return super()._tracks()
        if self._others is None:
            self._others = [Track(self._beside(other), (other.place,)) for other in self.archive.others]
        return [Track(self, self.archive.places), *self._others]

    def _beside(self, channel: Recorded) -> Source:
        source = ArchiveSource(channel)
        source.name = self.name
        if not self._gives_annotations:
            source._withhold_annotations()
        return source

    def close(self) -> None:
        super().close()
        self.archive.close()

    def _as_chosen(self, block: Block) -> Block:
        """`block` with only the chosen leads, and with its annotations only if those are wanted."""
        if block.gap is None:
            counts = block.counts[:, self.chosen]
        else:  # a gap's counts are one number in memory; a slice keeps it so, but a list of columns would not
            counts = block.counts[:, : len(self.chosen)]
        annotations: Annotations = ()
        if self._gives_annotations:
            annotations = tuple(self._renumbered(block.annotations))
        return replace(block, signal=self.signal, counts=counts, annotations=annotations)

    def _stored_annotations(self) -> Iterator[Annotation]:
        for message in self.archive.messages(warn=False):
            yield from self._renumbered(annotations_of(message))

    def _renumbered(self, annotations: Annotations) -> Iterable[Annotation]:
        """The stored ones number all channels, and those that are given only the chosen."""
        if self._others is not None:  # `_tracks` has given all channels, so the stored numbers hold
            return annotations
        places = self.archive.places
        kept = [places[lead] for lead in self.chosen]
        count = len(places) + len(self.archive.others)
        return [for_channels(annotation, kept, count) for annotation in annotations]

    def _around(self, time: datetime) -> Source:
        """The source that has this clock time. In a folder, that may be timelines of another rate."""
        if not isinstance(self.archive, JournalFolder):
            return self
        source = ArchiveSource(JournalFolder(self.archive.timelines, time), self._leads)
        if not self._gives_annotations:
            source._withhold_annotations()
        source.left_out = self.left_out
        source.files = self.files  # an output gets its permissions from these
        return source


def warn_of_recoding(source: Source, header: Header) -> None:
    """Warn if coding `source` under `header` adds a second error to a first."""
    if source.lossy and any(bound.quality != "lossless" for bound in header.bounds):
        log.warning("%s: coded again, so the new bound adds to the error of its archive", source.name)
