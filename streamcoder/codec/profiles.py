"""The two profiles as the encoder, decoder and splitter see them, and the state that those keep."""

from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.codec.adaptive.layout import layout_for
from streamcoder.codec.adaptive.model import ContextModel, make_model
from streamcoder.codec.adaptive.reading import make_state, read_adaptive
from streamcoder.codec.adaptive.search import Search, make_search, write_adaptive
from streamcoder.codec.adaptive.splitting import copy_segment
from streamcoder.codec.fitting import lead_limits, make_fitter
from streamcoder.codec.header import VERSION, Header
from streamcoder.codec.messages import MAX_MESSAGE_VALUES, Segment
from streamcoder.codec.plain.search import ATOMS_A_SECOND, write_plain
from streamcoder.codec.plain.syntax import make_scratch, read_plain
from streamcoder.codec.rangecoder import Coder
from streamcoder.codec.table import Decoded, atom_table, make_decoded, table_hash
from streamcoder.errors import DataError, UsageError
from streamcoder.kernels import Snapshot
from streamcoder.sparse.dictionary import Borrowed

RUN_BYTES = 4096  # an archive's message ends with the segment that takes it to this size
WORST_BYTES_PER_VALUE = 32


class ProfileCoder(Protocol):
    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        """Code segments of `counts` (leads x samples) from `start`, to `end` or `enough` bytes.

        Returns the sample reached.
        """

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        """Decode a payload. False if it is malformed."""

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        """The same atoms and samples as a payload for each segment. None if it is malformed."""


class Plain:
    """Codes payloads that depend on nothing but the header."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._limits = lead_limits(header)
        self._table = atom_table(header.dictionary)
        self._most = round(ATOMS_A_SECOND * max(header.segment / header.signal.rate, 1))
        self._scratch = make_scratch(header.segment)

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with Borrowed(make_fitter, self._header.dictionary) as fitter:
            return write_plain(
                coder, fitter, self._scratch, self._limits, self._most, counts, start, end, enough
            )

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        self._ends = np.empty(-(-len(decoded.counts) // self._header.segment), np.int64)
        return read_plain(coder, self._table, self._scratch, decoded, self._ends)

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        if not self.read(reader, make_decoded(length, len(self._limits), 0)):
            return None
        return [reader.data[start:end].tobytes() for start, end in pairwise([0, *self._ends])]


class Adaptive:
    """Codes the payloads from one restart point to the next, in one direction."""

    def __init__(self, header: Header, use_templates: bool = True) -> None:
        self._header = header
        self._use_templates = use_templates
        self._copy: ContextModel | None = None
        layout = layout_for(header.dictionary, header.signal.rate)
        self.state = make_state(layout, len(header.signal.leads), header.version)

    @cached_property
    def _search(self) -> Search:
        if self._header.version != VERSION:
            raise UsageError(f"format version {self._header.version} can be decoded, but no longer encoded")
        return make_search(self.state.layout, lead_limits(self._header), self._use_templates)

    def restart(self) -> None:
        """A reader calls this at each restart point, the first too."""
        self._fresh.restore()
        self._copy = None

    @cached_property
    def _fresh(self) -> Snapshot:
        return Snapshot(self.state, self.state.layout)

    def write(self, coder: Coder, counts: Counts, start: int, end: int, enough: int) -> int:
        with Borrowed(make_fitter, self._header.dictionary) as fitter:
            return write_adaptive(coder, self.state, self._search, fitter, counts, start, end, enough)

    def read(self, coder: Coder, decoded: Decoded) -> bool:
        return read_adaptive(coder, self.state, decoded)

    def split(self, reader: Coder, writer: Coder, length: int) -> list[bytes] | None:
        if self._copy is None:
            self._copy = make_model(self.state.layout, len(self._header.signal.leads), self._header.version)
        payloads = []
        for start in range(0, length, self._header.segment):
            part = min(self._header.segment, length - start)
            size = copy_segment(reader, writer, self.state, self._copy, part, start == 0)
            if not 0 < size <= len(writer.data):
                return None
            payloads.append(writer.data[:size].tobytes())
        return payloads


def make_profile(header: Header) -> ProfileCoder:
    return Plain(header) if header.profile == "plain" else Adaptive(header)


def make_writer(header: Header) -> Coder:
    room = RUN_BYTES + WORST_BYTES_PER_VALUE * (header.segment + 64) * len(header.signal.leads)
    return Coder(np.empty(room, np.uint8))


def make_reader(payload: bytes) -> Coder:
    # A copy is writable, as the writer's array is, so one compiled kernel serves both.
    return Coder(np.frombuffer(bytearray(payload), np.uint8))


class Chain:
    """Follows received segments, to keep a profile's state only while each continues the one before."""

    def __init__(self, header: Header) -> None:
        try:
            built = table_hash(header.dictionary)
        except UsageError as error:
            raise DataError(f"malformed header: {error}") from error
        if built != header.table_hash:
            raise DataError(
                f"the stream was coded with another dictionary (hash {header.table_hash.hex()}, but its "
                f"parameters give {built.hex()} here), so its samples would be wrong"
            )
        self._header = header
        self._profile = make_profile(header)
        self._depth: int | None = None  # that the next message must have

    def profile_for(self, message: Segment) -> ProfileCoder | None:
        """The state in which to read `message`, or None if what it builds on is lost."""
        header, leads = self._header, len(self._header.signal.leads)
        number, offset = divmod(message.start, header.segment)
        if message.number != number or (offset and offset + message.length > header.segment):
            raise DataError("malformed message: a segment lies off the stream's grid")
        if message.length * leads > MAX_MESSAGE_VALUES or any(run[0] >= leads for run in message.missing):
            raise DataError("malformed message: a segment is past the format's limits")
        if isinstance(self._profile, Adaptive):
            if message.depth == 0:
                self._profile.restart()
            elif message.depth != self._depth:
                self.cut()
                return None
            self._depth = message.depth + -(-message.length // header.segment)
        return self._profile

    def cut(self) -> None:
        """Something was lost, so wait for a restart point."""
        self._depth = None
