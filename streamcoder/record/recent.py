"""A stretch of a live stream in memory: its blocks as they came, and its beats.

A stretch never changes. Adding a block or cutting a part gives a new one that shares the blocks of the old,
so it costs little, and any thread may read one without a lock.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import fmean

from streamcoder.block import Block
from streamcoder.monitor import Beat, Sparsity
from streamcoder.monitor.watcher import Observation
from streamcoder.signal import Signal

BEAT_DELAY = 5  # seconds by which the monitor may report a beat after the block that holds it

# What Python needs to keep each, beyond the samples.
_BLOCK_BYTES = 800
_BEAT_BYTES = 200


@dataclass(frozen=True)
class KeptBlock:
    block: Block
    sr: float | None  # the mean over the leads
    revision: int  # of the board, when it came
    size: int  # in bytes
    offset: int  # the sizes of all blocks before it, so that a stretch's size is one subtraction


@dataclass(frozen=True, eq=False)
class RecentSamples:
    """The `blocks` are contiguous, and the `beats` in order."""

    signal: Signal
    blocks: tuple[KeptBlock, ...] = ()
    beats: tuple[Beat, ...] = ()

    @property
    def start(self) -> int:
        if not self.blocks:
            return 0
        return self.blocks[0].block.start

    @property
    def end(self) -> int:
        if not self.blocks:
            return 0
        return self.blocks[-1].block.end

    @property
    def size(self) -> int:
        """In bytes."""
        if not self.blocks:
            return 0
        return self._next_offset - self.blocks[0].offset

    @property
    def _next_offset(self) -> int:
        if not self.blocks:
            return 0
        return self.blocks[-1].offset + self.blocks[-1].size

    def samples_in(self, seconds: float) -> int:
        return round(seconds * self.signal.rate)

    def extended(self, observation: Observation, revision: int) -> "RecentSamples":
        """With the observation's beats, and its block if it has one."""
        beats = tuple(finding for finding in observation.findings if isinstance(finding, Beat))
        block = observation.block
        if not block:
            return RecentSamples(self.signal, self.blocks, self.beats + beats)

        ratios = [finding.sr for finding in observation.findings if isinstance(finding, Sparsity)]
        size = _BLOCK_BYTES + _BEAT_BYTES * len(beats)
        counts = block.counts
        if block.gap is None:  # a gap's counts are one number, however long it is
            # A copy keeps neither the block's cached floats nor a larger array that it is a view of.
            counts = counts.copy()
            size += counts.nbytes
        sr = fmean(ratios) if ratios else None
        kept = KeptBlock(replace(block, counts=counts), sr, revision, size, self._next_offset)
        return RecentSamples(self.signal, (*self.blocks, kept), self.beats + beats)

    def newest(self, seconds: float, size: int) -> "RecentSamples":
        """The last `seconds`, as far as they fit in `size` bytes; but always the last block."""
        least_offset = self._next_offset - size
        first_fitting = bisect_left(self.blocks, least_offset, hi=len(self.blocks) - 1, key=_OFFSET)
        start = max(self.end - self.samples_in(seconds), self.blocks[first_fitting].block.start)
        return self.between(start, self.end)

    def between(self, start: int, end: int) -> "RecentSamples":
        """The whole blocks that overlap the samples from `start` up to `end`, and their beats."""
        first = bisect_right(self.blocks, start, key=_END)
        stop = bisect_left(self.blocks, end, key=_START)
        blocks = self.blocks[first:stop]
        if not blocks:
            return RecentSamples(self.signal)
        beats = self.beats_between(blocks[0].block.start, blocks[-1].block.end)
        return RecentSamples(self.signal, blocks, beats)

    def since(self, revision: int) -> tuple[KeptBlock, ...]:
        """The blocks that came after that revision of the board."""
        return self.blocks[bisect_right(self.blocks, revision, key=_REVISION) :]

    def beats_between(self, start: int, end: int) -> tuple[Beat, ...]:
        first = bisect_left(self.beats, start, key=_SAMPLE)
        stop = bisect_left(self.beats, end, key=_SAMPLE)
        return self.beats[first:stop]


_START = attrgetter("block.start")
_END = attrgetter("block.end")
_OFFSET = attrgetter("offset")
_REVISION = attrgetter("revision")
_SAMPLE = attrgetter("sample")
