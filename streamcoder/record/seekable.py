"""A recording's own samples as those of its record, so that a page can show them before they are analysed."""

import math
import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streamcoder.block import Block
from streamcoder.record.samples import StoredSamples
from streamcoder.record.spool import SampleSpool
from streamcoder.source import Closing, Source, Track


class SeekableSamples(StoredSamples):
    """Those of `source`. If it has no `archive` to seek in, a thread of its own copies it aside."""

    def __init__(self, source: Source, archive: Source | None) -> None:
        super().__init__(source.signal, source.first, source.first + (source.length or 0))
        self.failure: Exception | None = None  # that has ended the copy early
        self._archive = archive
        self._copy = SampleSpool(source.signal, source.first)
        self._copied = threading.Event()
        self._closed = False
        if archive:
            self._copied.set()
        else:
            threading.Thread(target=self._copy_all, args=[source], name="copy", daemon=True).start()

    @property
    def end(self) -> int:
        """As far as it can be read now."""
        if self._archive:
            return self._end
        return self._copy.end

    @property
    def is_complete(self) -> bool:
        return self._copied.is_set()

    def wait(self) -> None:
        """Until it can be read to its end."""
        while not self._copied.wait(0.1):  # in steps, so that Ctrl-C gets through on any system
            pass

    def add(self, block: Block) -> None:
        """It has the block already."""

    def between(self, start: int, end: int) -> Iterable[Block]:
        start = max(start, self.start)
        end = min(end, self.end)
        if start >= end:
            return ()
        return (self._archive or self._copy).between(start, end)

    def close(self) -> None:
        self._closed = True
        self._copy.close()

    def _copy_all(self, source: Source) -> None:
        try:
            for block in source:
                self._copy.add(block)
        except Exception as error:
            if not self._closed:
                self.failure = error
        self._copied.set()


class ChannelPiece(NamedTuple):
    """Some samples of the channel at this `column` of a `block`."""

    block: Block
    column: int


class OtherChannels(Closing):
    """The channels beside a recording's leads. Those of a file are copied aside when first asked for."""

    def __init__(self, tracks: Sequence[Track], are_seekable: bool = False) -> None:
        self._tracks = tracks
        self._are_seekable = are_seekable
        self._samples: list[SeekableSamples] = []
        self._lock = threading.Lock()
        self._order = np.argsort([place for track in tracks for place in track.places]).tolist()
        names = [name for track in tracks for name in track.source.signal.names]
        self.names = [names[index] for index in self._order]

    @property
    def are_complete(self) -> bool:
        """Whether all can be read to their ends by now."""
        return all(samples.is_complete for samples in self._opened())

    def around(self, start: float, end: float) -> list[ChannelPiece]:
        """Each one's samples between two times in seconds, and one more to either side."""
        pieces: list[ChannelPiece] = []
        for track, samples in zip(self._tracks, self._opened(), strict=True):
            signal = track.source.signal
            first = max(math.floor(start * signal.rate), samples.start)
            blocks = samples.between(first, math.ceil(end * signal.rate) + 1)
            no_counts = np.empty((0, len(signal.leads)), np.int32)  # in case there is no block
            counts = np.concatenate([no_counts, *(one.counts for one in blocks)])
            block = Block(signal, first, counts)
            pieces += [ChannelPiece(block, column) for column in range(len(signal.leads))]
        return [pieces[index] for index in self._order]

    def close(self) -> None:
        for samples in self._samples:
            samples.close()

    def _opened(self) -> list[SeekableSamples]:
        with self._lock:
            for track in self._tracks[len(self._samples) :]:
                archive = track.source if self._are_seekable else None
                self._samples.append(SeekableSamples(track.source, archive))
        return self._samples
