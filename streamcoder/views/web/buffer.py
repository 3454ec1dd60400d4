"""A stretch of one signal, with its beats."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from streamcoder.block import Block
from streamcoder.monitor import Beat
from streamcoder.signal import Signal

_START, _END, _SAMPLE = attrgetter("block.start"), attrgetter("block.end"), attrgetter("sample")


@dataclass(frozen=True)
class BufferedBlock:
    """A block, its mean sr over the leads, and the number of the page's revision that brought it."""

    block: Block
    sr: float | None
    serial: int


@dataclass(frozen=True)
class SampleBuffer:
    """Contiguous segments, and beats in order. Buffers share their segments, so a part costs little."""

    signal: Signal
    segments: tuple[BufferedBlock, ...] = ()
    beats: tuple[Beat, ...] = ()

    @property
    def start(self) -> int:
        return self.segments[0].block.start if self.segments else 0

    @property
    def end(self) -> int:
        return self.segments[-1].block.end if self.segments else 0

    def samples_in(self, seconds: float) -> int:
        return round(seconds * self.signal.rate)

    def between(self, start: int, end: int) -> "SampleBuffer":
        """The whole segments that overlap the samples from `start` up to `end`, and their beats."""
        first = bisect_right(self.segments, start, key=_END)
        segments = self.segments[first : bisect_left(self.segments, end, key=_START)]
        if not segments:
            return SampleBuffer(self.signal)
        return SampleBuffer(
            self.signal, segments, self.beats_between(segments[0].block.start, segments[-1].block.end)
        )

    def joined(self, start: int, end: int) -> Block | None:
        """The samples from `start` up to `end` as one block, as far as there are any."""
        blocks = [segment.block.between(start, end) for segment in self.between(start, end).segments]
        if not blocks:
            return None
        return Block(self.signal, blocks[0].start, np.concatenate([block.counts for block in blocks]))

    def beats_between(self, start: int, end: int) -> tuple[Beat, ...]:
        first = bisect_left(self.beats, start, key=_SAMPLE)
        return self.beats[first : bisect_left(self.beats, end, key=_SAMPLE)]
