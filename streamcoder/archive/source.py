"""An archive, or a journal's folder, as a source of samples."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from streamcoder.archive.reader import Archive, Recorded
from streamcoder.archive.timeline import Timeline
from streamcoder.block import Block
from streamcoder.codec import Header
from streamcoder.signal import lead_indices
from streamcoder.source import Source

log = logging.getLogger(__name__)


class ArchiveSource(Source):
    """The decoded samples of the chosen leads, with the sample numbers that they were stored with."""

    def __init__(self, source: str | os.PathLike[str] | bytes, leads: Sequence[str | int] = ()) -> None:
        folder = not isinstance(source, bytes) and Path(source).is_dir()
        self.archive: Recorded = Timeline(Path(os.fsdecode(source))) if folder else Archive(source)
        try:
            header = self.archive.header
            self.chosen = lead_indices(header.signal.names, leads)
            chosen = tuple(header.signal.leads[i] for i in self.chosen)
            self.signal = replace(header.signal, leads=chosen, _clock=self.archive.clock)
            self.first, self.length = self.archive.first, self.archive.end - self.archive.first
        except BaseException:
            self.close()
            raise
        self.name = header.stream or ("archive" if isinstance(source, bytes) else Path(source).stem)
        self.whole = self.chosen == list(range(len(header.signal.leads)))
        if not self.archive.finished:
            log.warning("%s lacks its end: it is cut short, damaged or being written", self.archive.name)

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.archive.end)

    def between(self, start: int, end: int) -> Iterator[Block]:
        for block in self.archive.blocks(start, min(end, self.archive.end)):
            if block.gap is not None:
                yield Block.missing(self.signal, block.start, len(block), block.gap, block.stream)
            elif self.whole:
                yield block
            else:
                yield replace(block, signal=self.signal, counts=block.counts[:, self.chosen])

    def close(self) -> None:
        self.archive.close()


def warn_of_recoding(source: Source, header: Header) -> None:
    """Say so if coding `source` under `header` adds a second error to a first."""
    if isinstance(source, ArchiveSource) and any(str(bound) != "lossless" for bound in header.bounds):
        log.warning("%s: coded again, so the new bound adds to the error of its archive", header.stream)
