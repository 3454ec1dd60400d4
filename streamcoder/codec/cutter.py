"""Blocks of any size to pieces that end on a grid.

Samples gather in a ring that is one piece long, and each time it is full, a copy is sent off. So pieces begin
at multiples of their size wherever the blocks began, and the messages do not depend on how a source was read.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamcoder.annotation import Annotations, within
from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.signal import Signal

UNSAMPLED = "the source ended before an annotated sample"


class Cutter:
    """A preallocated ring of `size` samples: sample n goes to row n % size, and each turn is one piece.

    A gap, or an empty block from a stalled source, sends off the part of a turn that is there.
    """

    def __init__(self, signal: Signal, size: int) -> None:
        self._signal = signal
        self._ring = np.empty((size, len(signal.leads)), np.int32)
        self._start = 0  # of the samples held
        self._time: float | None = None  # of the first of those
        self._annotations: Annotations = ()  # that go with them
        self.end: int | None = None  # the sample at which the next block must start

    def cut(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield all the pieces of `blocks`, the last short one too."""
        for block in blocks:
            yield from self.push(block)
        yield from self.flush()

    def push(self, block: Block) -> Iterator[Block]:
        """Take the next block, and yield the pieces that it completes."""
        if self.end is None:
            self._start = self.end = block.start
        if block.start != self.end:
            raise UsageError(
                f"a block starts at sample {block.start}, but the one before ended at {self.end}"
            )
        if block.annotations and not len(block):  # They were made after the last sample.
            if self._start < self.end:
                self._annotations += block.annotations
            else:  # Only a message can carry them, and no message is empty.
                gap = Block.missing(self._signal, self.end, 1, UNSAMPLED)
                block = replace(gap, annotations=block.annotations)
        if block.gap is not None or not len(block):
            yield from self.flush()
        if block.gap is not None and len(block):
            self._start = self.end = block.end
            yield block
        while self.end < block.end:
            row = self.end % len(self._ring)
            part = block.between(self.end, self.end + len(self._ring) - row)
            if len(part) == len(self._ring):  # A whole piece need not go by way of the ring.
                self._start = self.end = part.end
                yield self._piece(part.start, part.counts, part.time, part.annotations)
                continue
            self._ring[row : row + len(part)] = part.counts
            if self._start == self.end:
                self._time = part.time
            self.end = part.end
            self._annotations += part.annotations
            if self.end % len(self._ring) == 0:
                yield from self.flush()

    @property
    def held(self) -> int:
        """The samples that wait for their turn to end."""
        return 0 if self.end is None else self.end - self._start

    def flush(self, grid: int = 1) -> Iterator[Block]:
        """Yield the samples held, if any, up to the last multiple of `grid`."""
        if self.end is None:
            return
        start = self._start
        end = self.end - self.end % grid
        if end <= start:
            return
        time = self._time
        annotations = self._annotations
        if end < self.end:
            annotations = within(annotations, None, end)
        self._start = end
        self._annotations = self._annotations[len(annotations) :]
        if time is not None:
            self._time = time + (end - start) / self._signal.rate
        row = start % len(self._ring)
        yield self._piece(start, self._ring[row : row + end - start], time, annotations)

    def _piece(self, start: int, counts: Counts, time: float | None, annotations: Annotations) -> Block:
        # This copies the counts, and lays them out lead by lead, as the encoder reads them.
        by_lead = counts.astype(np.int32, order="F")
        return Block(self._signal, start, by_lead, time=time, annotations=annotations)
