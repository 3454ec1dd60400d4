"""The two profiles as the encoder, decoder and splitter see them: each holds the state of its kernels."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.codec.adaptive.layout import layout_for
from streamcoder.codec.adaptive.model import ContextModel, make_model
from streamcoder.codec.adaptive.reading import make_state, read_adaptive
from streamcoder.codec.adaptive.search import Search, make_search, write_adaptive
from streamcoder.codec.adaptive.splitting import copy_segment
from streamcoder.codec.allowance import lead_limits
from streamcoder.codec.fitting import make_fitter
from streamcoder.codec.header import VERSION, Header
from streamcoder.codec.plain.search import ATOMS_A_SECOND, write_plain
from streamcoder.codec.plain.syntax import make_scratch, read_plain
from streamcoder.codec.rangecoder import Coder
from streamcoder.codec.table import Decoded, atom_table, make_decoded
from streamcoder.errors import UsageError
from streamcoder.kernels import Snapshot
from streamcoder.sparse.dictionary import Borrowed

RUN_BYTES = 4096  # An archive's message ends with the segment that takes it to this size.
READ_AHEAD = 4  # bytes that a range coder has read beyond those that are settled
WORST_BYTES_PER_VALUE = 32  # of one sample in one lead
WORST_OVERHEAD = 64  # what else a lead's segment holds, counted in such values


class ProfileCoder(Protocol):
    """Writes, reads or splits the payloads of one stream. An instance does only one of the three."""

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        """Code segments of `counts` (leads x samples) from `start`, to `end` or `enough` bytes.

        Returns the sample reached.
        """

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        """Decode a payload. False if it is malformed."""

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        """Cut the reader's payload of `length` samples into one for each segment. None if it is malformed."""


class Plain:
    """Codes payloads that depend on nothing but the header."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._limits = lead_limits(header)
        self._table = atom_table(header.dictionary)
        seconds = header.segment / header.signal.rate
        self._most = round(ATOMS_A_SECOND * max(seconds, 1))  # atoms in a lead's segment
        self._scratch = make_scratch(header.segment)

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with Borrowed(make_fitter, self._header.dictionary) as fitter:
            return write_plain(
                coder, fitter, self._scratch, self._limits, self._most, counts, start, end, enough
            )

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        return self._read(coder, decoded) is not None

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        """The segments lie end to end, so their bytes are only cut apart."""
        ends = self._read(reader, make_decoded(length, len(self._limits), 0))
        if ends is None:
            return None
        return [reader.data[start:end].tobytes() for start, end in pairwise([0, *ends])]

    def _read(self, coder: Coder, decoded: Decoded) -> Ints | None:
        """Decode a payload. Return the byte at which each segment ends, or None if it is malformed."""
        ends = np.empty(math.ceil(len(decoded.counts) / self._header.segment), np.int64)
        if read_plain(coder, self._table, self._scratch, decoded, ends):
            return ends
        return None


class Adaptive:
    """Codes the payloads from one restart point to the next, in one direction."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._copy: ContextModel | None = None  # the model with which a splitter writes
        self._fresh: Snapshot | None = None  # the state at the first `restart`, before anything was read
        layout = layout_for(header.dictionary, header.signal.rate)
        self.state = make_state(layout, len(header.signal.leads), header.version)

    @cached_property
    def _search(self) -> Search:
        """What only an encoder needs, made when it first writes."""
        if self._header.version != VERSION:
            raise UsageError(f"format version {self._header.version} can be decoded, but no longer encoded")
        return make_search(self.state.layout, lead_limits(self._header))

    def beginning(self, payload: bytes, length: int) -> bytes | None:
        """The payload of only the first `length` samples, which are whole segments. None if it is malformed.

        A reader's range is the writer's, so it can end the payload as a writer would have ended it there.
        """
        coder = make_reader(payload)
        if not self.read(coder, make_decoded(length, len(self._header.signal.leads), 0)):
            return None
        settled = coder.at - READ_AHEAD
        return payload[:settled].ljust(settled, b"\0") + bytes([(coder.low >> 24) + 1])

    def restart(self) -> None:
        """Make the state fresh again. A reader calls this at each restart point, the first too."""
        if self._fresh is None:
            self._fresh = Snapshot(self.state, self.state.layout)
        else:
            self._fresh.restore()
        self._copy = None

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with Borrowed(make_fitter, self._header.dictionary) as fitter:
            return write_adaptive(coder, self.state, self._search, fitter, counts, start, end, enough)

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        return read_adaptive(coder, self.state, decoded)

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        if self._copy is None:
            self._copy = make_model(self.state.layout, len(self._header.signal.leads), self._header.version)
        payloads: list[bytes] = []
        for start in range(0, length, self._header.segment):
            part = min(self._header.segment, length - start)
            size = copy_segment(reader, writer, self.state, self._copy, part, start == 0)
            if not 0 < size <= len(writer.data):
                return None
            payloads.append(writer.data[:size].tobytes())
        return payloads


def make_profile(header: Header) -> ProfileCoder:
    if header.profile == "plain":
        return Plain(header)
    return Adaptive(header)


def make_writer(header: Header) -> Coder:
    """Make a coder with room for the largest message of the stream."""
    room = RUN_BYTES + WORST_BYTES_PER_VALUE * (header.segment + WORST_OVERHEAD) * len(header.signal.leads)
    return Coder(np.empty(room, np.uint8))


def make_reader(payload: bytes) -> Coder:
    # A copy is writable, as the writer's array is, so one compiled kernel serves both.
    return Coder(np.frombuffer(bytearray(payload), np.uint8))
