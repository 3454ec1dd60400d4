"""Any choice of an archive's channels as a source.

The leads are numbered first, and then the other channels, so that a lead has one number whether or not the
archive has others. Each of the others is a stream of its own, and only those that are chosen are decoded.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from streamcoder.annotation import Annotation, at_rate, for_channels, share
from streamcoder.archive.recorded import Recorded
from streamcoder.archive.source import ArchiveSource
from streamcoder.arrays import Counts
from streamcoder.block import MISSING, Block
from streamcoder.codec.annotations import annotations_of
from streamcoder.formats.leads import LeadChoice, SourceChannel
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.signal import lead_indices
from streamcoder.source import Source, Track


def source_of_channels(archive: Recorded, wanted: Sequence[str | int]) -> Source:
    """The `wanted` channels, or else the leads. The source closes the archive."""
    if not archive.others:
        return ArchiveSource(archive, wanted)
    channels = [
        SourceChannel(lead.name, lead.unit, rate=stream.signal.rate)
        for stream in (archive, *archive.others)
        for lead in stream.signal.leads
    ]
    asked = lead_indices([channel.name for channel in channels], wanted)
    if not np.size(wanted) or max(asked) < len(archive.signal.leads):
        return ArchiveSource(archive, wanted)
    return ChosenChannels(archive, LeadChoice(archive.name, channels, asked, asked, is_guess=False))


class ChosenChannels(Source):
    """The leads of a `choice` side by side, with the archive's annotations at their rate."""

    repeatable = True

    def __init__(self, archive: Recorded, choice: LeadChoice) -> None:
        self._archive = archive
        self._choice = choice
        self._others: list[Track] | None = None  # once they have been asked for
        self._parts = list(self._sources_of(choice.leads))
        leading = self._parts[0]
        leads = tuple(lead for part in self._parts for lead in part.signal.leads)
        self.signal = replace(archive.signal, rate=leading.signal.rate, leads=leads)
        self.name = ArchiveSource(archive).name
        self.first = leading.first
        self.length = leading.length
        self.lossy = any(part.lossy for part in self._parts)
        self.quality = " or ".join(dict.fromkeys(part.quality for part in self._parts))

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.first + (self.length or 0))

    def between(self, start: int, end: int) -> Iterator[Block]:
        if self._others is None:
            self._choice.check_leads_alone()
        whole = (self.first, self.first + (self.length or 0))
        annotations = list(self._annotations_near(start, end)) if self._gives_annotations else []
        leading, *rest = (part.between(start, end) for part in self._parts)
        feeds = [_SampleFeed(blocks, part) for blocks, part in zip(rest, self._parts[1:], strict=True)]
        for block in leading:
            for piece in block.pieces(PIECE_VALUES) if feeds else [block]:
                counts = piece.counts
                gap = piece.gap
                if feeds:
                    counts = np.hstack([counts, *(one.between(piece.start, piece.end) for one in feeds)])
                    gap = gap if (counts == MISSING).all() else None
                own = share(annotations, (piece.start, piece.end), whole)
                yield Block(self.signal, piece.start, counts, gap, self.name, annotations=own)

    def damage(self) -> str | None:
        sources = [*self._parts, *(track.source for track in self._others or ())]
        return next(filter(None, (source.damage() for source in sources)), None)

    def close(self) -> None:
        super().close()
        self._archive.close()

    def _tracks(self) -> list[Track]:
        choice = self._choice
        if self._others is None:
            self._others = []
            for index in sorted(set(choice.kept) - set(choice.leads)):
                [source] = self._sources_of([index])
                if not self._gives_annotations:
                    source._withhold_annotations()
                source._gives_annotations = False
                self._others.append(Track(source, choice.places_of([index])))
        return [Track(self, choice.places_of(choice.leads)), *self._others]

    def _stored_annotations(self) -> Iterator[Annotation]:
        return self._annotations_near(self.first, self.first + (self.length or 0))

    def _sources_of(self, indices: Sequence[int]) -> Iterator[Source]:
        """One for each of the other channels, and for each row of leads between them."""
        leads = len(self._archive.signal.leads)
        for is_lead, row in groupby(indices, lambda index: index < leads):
            if is_lead:
                yield ArchiveSource(self._archive, list(row))
            else:
                yield from (ArchiveSource(self._archive.others[index - leads]) for index in row)

    def _annotations_near(self, start: int, end: int) -> Iterator[Annotation]:
        """At least those from `start` up to `end`. They are in the leads' messages, which stay undecoded."""
        archive = self._archive
        places = [*archive.places, *(other.place for other in archive.others)]
        kept = [places[index] for index in self._choice.kept]
        own_rate = archive.signal.rate
        first = max(math.floor((start - 1) * own_rate / self.signal.rate), 0)
        last = math.ceil(end * own_rate / self.signal.rate)
        for message in archive.messages(first, warn=False, end=last):
            for annotation in annotations_of(message):
                yield at_rate(for_channels(annotation, kept, len(places)), own_rate, self.signal.rate)
            if message.end > last:
                return


class _SampleFeed:
    """Gives the samples of consecutive `blocks` in whatever pieces another stream has them."""

    def __init__(self, blocks: Iterator[Block], source: Source) -> None:
        self._blocks = blocks
        self._width = len(source.signal.leads)
        self._block = next(blocks, None)

    def between(self, start: int, end: int) -> Counts:
        """What it does not have is missing."""
        counts = np.full((end - start, self._width), MISSING, np.int32)
        while self._block is not None and self._block.start < end:
            part = self._block.between(start, end)
            if len(part):
                counts[part.start - start : part.end - start] = part.counts
            if self._block.end > end:
                break
            self._block = next(self._blocks, None)
        return counts
