"""An archive, or a journal's folder, as a source of samples."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from streamcoder.annotation import Annotation
from streamcoder.archive.folder import JournalFolder, timelines_in
from streamcoder.archive.reader import Archive, Recorded
from streamcoder.archive.store import Store
from streamcoder.block import Block
from streamcoder.codec import Header
from streamcoder.codec.annotations import annotations_of
from streamcoder.signal import Signal, lead_indices
from streamcoder.source import Source

log = logging.getLogger(__name__)


def open_recorded(source: str | os.PathLike[str] | bytes | Store) -> Recorded:
    """Warns of what it cannot give."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        folder = JournalFolder(timelines_in(Path(source), waiting=True))
        for timeline in folder.timelines:
            for file in timeline.bad_newest:
                log.warning("%s cannot be read, and is left out", file.path)
        for other in folder.others:
            began = other.signal.time_of(other.first)
            log.warning(
                "%s has a timeline at %g Hz, which only a start within it reads, such as %s",
                *(folder.name, other.signal.rate, began and began.isoformat()),
            )
        recorded: Recorded = folder
    else:
        recorded = Archive(source)
    if not recorded.finished:
        log.warning("%s lacks its end: it is cut short, damaged or being written", recorded.name)
    return recorded


class ArchiveSource(Source):
    """The decoded samples of the chosen leads, with the sample numbers that they were stored with."""

    warns = True  # of each damaged stretch, as it is read
    repeatable = True

    def __init__(
        self, source: str | os.PathLike[str] | bytes | Recorded, leads: Sequence[str | int] = ()
    ) -> None:
        self.archive = archive = source if isinstance(source, Recorded) else open_recorded(source)
        self._leads, signal = leads, archive.header.signal
        try:
            self.chosen = lead_indices(signal.names, leads)
            self.whole = self.chosen == list(range(len(signal.leads)))
            self.signal: Signal = archive.signal
            if not self.whole:
                self.signal = replace(self.signal, leads=tuple(signal.leads[i] for i in self.chosen))
            self.first, self.length = archive.first, archive.end - archive.first
        except BaseException:
            if archive is not source:
                self.close()
            raise
        self.lossy = any(archive.header.bounds[lead].quality != "lossless" for lead in self.chosen)
        self.name = archive.header.stream or Path(archive.name.removeprefix("the ")).stem

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.archive.end)

    def between(self, start: int, end: int) -> Iterator[Block]:
        for block in self.archive.blocks(start, min(end, self.archive.end), warn=self.warns):
            if not block.stream:  # an archive without a name of its own
                block = replace(block, stream=self.name)
            if self.whole and self._gives_annotations:
                yield block
                continue
            # A gap's counts are one number, which choosing columns would spread out.
            counts = block.counts[:, self.chosen if block.gap is None else slice(len(self.chosen))]
            annotations = block.annotations if self._gives_annotations else ()
            yield replace(block, signal=self.signal, counts=counts, annotations=annotations)

    def damage(self) -> str | None:
        return f"{self.archive.name} is damaged or cut short" if self.archive.is_damaged() else None

    def close(self) -> None:
        self.archive.close()

    def _stored_annotations(self) -> Iterator[Annotation]:
        return (one for message in self.archive.messages(warn=False) for one in annotations_of(message))

    def _around(self, time: datetime) -> Source:
        if not isinstance(self.archive, JournalFolder):
            return self
        source = ArchiveSource(JournalFolder(self.archive.timelines, time), self._leads)
        if not self._gives_annotations:
            source._withhold_annotations()
        source.left_out = self.left_out
        return source


def warn_of_recoding(source: Source, header: Header) -> None:
    """Say so if coding `source` under `header` adds a second error to a first."""
    if source.lossy and any(bound.quality != "lossless" for bound in header.bounds):
        log.warning("%s: coded again, so the new bound adds to the error of its archive", source.name)
