"""The plain profile's writer and reader."""

from itertools import pairwise

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.codec.decoded import Decoded, make_decoded
from streamcoder.codec.fitting import borrow_fitter, lead_limits
from streamcoder.codec.header import Header
from streamcoder.codec.plain.search import ATOMS_A_SECOND, write_segments
from streamcoder.codec.plain.syntax import make_scratch, read_segments
from streamcoder.codec.rangecoder import Coder
from streamcoder.codec.table import atom_table


class Plain:
    """Codes payloads that depend on nothing but the header."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._limits = lead_limits(header)
        self._table = atom_table(header.shape)
        self._most = round(ATOMS_A_SECOND * max(header.segment / header.signal.rate, 1))
        self._scratch = make_scratch(header.segment)

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with borrow_fitter(self._header.shape) as fitter:
            return write_segments(
                coder, fitter, self._scratch, self._limits, self._most, counts, start, end, enough
            )

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        self._ends = np.empty(-(-len(decoded.counts) // self._header.segment), np.int64)
        return read_segments(coder, self._table, self._scratch, decoded, self._ends)

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        if not self.read(reader, make_decoded(length, len(self._limits), 0)):
            return None
        return [reader.data[start:end].tobytes() for start, end in pairwise([0, *self._ends])]
