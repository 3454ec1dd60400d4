"""The digest by which an archive knows its source. docs/format.md specifies it.

It is the start of a SHA-256 over the counts outside gaps, then the edges of the gaps, and then the length.
The gaps come last, with those that touch joined, so the result does not depend on how the source happened to
be split into blocks.
"""

import hashlib

import numpy as np

from streamcoder.block import Block

DIGEST_BYTES = 8  # enough against chance, and a strip of ten seconds has no room for more


class SampleDigest:
    """Computes the digest of a source, one block at a time."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._length = 0  # in samples
        self._gap_edges: list[int] = []  # the start and end of each gap, counted from the first sample

    def add(self, block: Block) -> None:
        """Take in the source's next block."""
        if not len(block):
            return
        start = self._length
        self._length += len(block)
        if block.gap is None:
            self._hash.update(np.ascontiguousarray(block.counts, "<i4").data)
        elif self._gap_edges and self._gap_edges[-1] == start:  # it continues the gap before it
            self._gap_edges[-1] = self._length
        else:
            self._gap_edges += [start, self._length]

    def result(self) -> bytes:
        """The digest of the blocks so far. More may be added afterwards."""
        whole = self._hash.copy()
        whole.update(np.array([*self._gap_edges, self._length], "<i8").data)
        return whole.digest()[:DIGEST_BYTES]
