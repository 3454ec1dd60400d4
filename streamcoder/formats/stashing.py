"""Outputs whose header depends on all samples, and whose channels may differ in rate: WFDB and EDF.

The counts go to a temporary file beside the target, one track after the other. At the end they are read back
in *frames*. A frame is the shortest time in which every channel has a whole number of samples, and frame 0
begins at sample 0 of all. Where a track begins or ends within a frame, the rest of that frame is missing.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.block import MISSING, Block
from streamcoder.errors import OutputError, writing
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.formats.scale import MAX_COUNT
from streamcoder.formats.sink import Sink
from streamcoder.signal import Lead, Signal
from streamcoder.source import Track

MAX_FRAME_VALUES = 2**24


class StashedTrack:
    """The counts of one signal, which lie together in `file` from `offset` on. Writers share its `lock`."""

    def __init__(self, signal: Signal, file: BinaryIO, offset: int, lock: threading.Lock) -> None:
        self.signal = signal
        self.first = 0
        self.length = 0
        self._file = file
        self._offset = offset
        self._lock = lock
        self._width = len(signal.leads)
        # Until a lead has a sample, its low is above its high.
        self._lows = np.full(self._width, MAX_COUNT)
        self._highs = np.full(self._width, MISSING)

    def add(self, block: Block) -> None:
        if not self.length:
            self.first = block.start
        lowest = block.counts.min(0, initial=MAX_COUNT, where=block.counts != MISSING)
        self._lows = np.minimum(self._lows, lowest)
        self._highs = np.maximum(self._highs, block.counts.max(0))
        with self._lock:
            self._file.seek(self.offset_of(self.length))
            self._file.write(block.counts.astype("<i4").tobytes())
        self.length += len(block)

    def offset_of(self, samples: int) -> int:
        """Where the file has what follows so many of its samples."""
        return self._offset + 4 * self._width * samples

    def range_of(self, lead: int) -> tuple[int, int]:
        """Return a lead's least and greatest count, or zeros if all its samples are missing."""
        if self._lows[lead] > self._highs[lead]:
            return 0, 0
        return int(self._lows[lead]), int(self._highs[lead])

    def read(self, start: int, end: int) -> Ints:
        """Return leads x samples. Those that it does not have are missing."""
        counts = np.full((self._width, end - start), MISSING, np.int64)
        first = max(start, self.first)
        length = min(end, self.first + self.length) - first
        if length > 0:
            self._file.seek(self.offset_of(first - self.first))
            stashed = np.frombuffer(self._file.read(4 * self._width * length), "<i4")
            counts[:, first - start : first - start + length] = stashed.reshape(length, -1).T
        return counts


class StashedChannel(NamedTuple):
    """A channel with so many samples `per_frame`, whose counts run from `low` to `high`."""

    lead: Lead
    per_frame: int
    low: int
    high: int


class StashedFrames:
    """So many (`count`) frames, at `frequency` a second. The first of the `tracks` has the leads.

    `places` has each channel's place in the output, in the order of the tracks.
    """

    def __init__(self, target: object, tracks: Sequence[StashedTrack], places: Sequence[int]) -> None:
        rate = tracks[0].signal.rate
        ratios = [
            Fraction(track.signal.rate / rate).limit_denominator(MAX_FRAME_VALUES // 4) for track in tracks
        ]
        self.leads_per_frame = math.lcm(*(ratio.denominator for ratio in ratios))  # samples of each lead
        self.frequency = rate / self.leads_per_frame
        self._tracks = [
            (track, int(ratio * self.leads_per_frame)) for track, ratio in zip(tracks, ratios, strict=True)
        ]
        self._order = np.argsort(places).tolist()

        channels = [
            StashedChannel(lead, per_frame, *track.range_of(index))
            for track, per_frame in self._tracks
            for index, lead in enumerate(track.signal.leads)
        ]
        self.channels = [channels[index] for index in self._order]
        self.width = sum(channel.per_frame for channel in channels)  # the values in a frame
        if self.width > MAX_FRAME_VALUES:
            raise OutputError(f"the channels' rates do not fit together in {target}; choose some with --lead")

        filled = [(track, per_frame) for track, per_frame in self._tracks if track.length]
        self._first = min(track.first // per_frame for track, per_frame in filled)
        end = max(math.ceil((track.first + track.length) / per_frame) for track, per_frame in filled)
        self.count = end - self._first
        self.first_of_leads = self._first * self.leads_per_frame  # the sample with which the output begins

    def pieces(self, multiple: int = 1) -> Iterator[list[Ints]]:
        """Yield each channel's counts, for a `multiple` of frames at a time, and then for the rest."""
        step = max(1, PIECE_VALUES // self.width // multiple) * multiple
        last = self._first + self.count
        for start in range(self._first, last, step):
            end = min(start + step, last)
            counts = [row for track, size in self._tracks for row in track.read(start * size, end * size)]
            yield [counts[index] for index in self._order]


class StashingSink(Sink):
    """A subclass's `_commit` reads all back by `_frames`, as often as it needs."""

    def __init__(self, path: Path, signal: Signal, policy: OutputPolicy) -> None:
        super().__init__(path, signal, policy)
        self._path = path
        self._stash = self._create(path).file
        self._lock = threading.Lock()
        self._tracks = [StashedTrack(signal, self._stash, 0, self._lock)]
        self._other_places: list[int] = []
        self._reserved = 0  # the bytes of the stash that tracks have been given

    def add_track(self, track: Track) -> Callable[[Block], None]:
        """Add channels beside the leads, once those are written.

        Return the function that takes the track's blocks. Each track may be written by a thread of its own.
        """
        source = track.source
        offset = max(self._reserved, self._tracks[0].offset_of(self._length))
        stashed = StashedTrack(source.signal, self._stash, offset, self._lock)
        self._reserved = stashed.offset_of(source.length or 0)
        self._tracks.append(stashed)
        self._other_places += track.places

        def write(block: Block) -> None:
            with writing(self.target):
                for piece in block.pieces(PIECE_VALUES // len(track.places)):
                    stashed.add(piece)

        return write

    def _write(self, block: Block) -> None:
        self._tracks[0].add(block)

    def _frames(self) -> StashedFrames:
        if not self._length:
            raise OutputError(f"there are no samples to write to {self.target}")
        self._tracks[0].length = self._length  # an interrupted `_write` may have added more
        count = len(self.signal.leads) + len(self._other_places)
        own_places = [place for place in range(count) if place not in self._other_places]
        return StashedFrames(self.target, self._tracks, [*own_places, *self._other_places])
