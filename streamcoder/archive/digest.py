"""The digest by which an archive knows its source. docs/format.md specifies it."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from streamcoder.block import Block

DIGEST_BYTES = 8  # enough against chance, and a strip of ten seconds has no room for more


class SampleDigest:
    """Of a source's counts and of where its gaps are, however those are split into blocks."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._length = 0
        self._gap_edges: list[int] = []  # the start and end of each

    def add(self, block: Block) -> None:
        start = self._length
        self._length += len(block)
        if not len(block):
            return
        if block.gap is None:
            self._hash.update(np.ascontiguousarray(block.counts, "<i4").data)
        elif self._gap_edges and self._gap_edges[-1] == start:
            self._gap_edges[-1] = self._length
        else:
            self._gap_edges += [start, self._length]

    def adding(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """`blocks`, each of which is added as it passes."""
        for block in blocks:
            self.add(block)
            yield block

    def result(self) -> bytes:
        whole = self._hash.copy()
        whole.update(np.array([*self._gap_edges, self._length], "<i8").data)
        return whole.digest()[:DIGEST_BYTES]
