"""What the encoder, decoder and splitter need of a profile, and the state that they keep for one."""

from typing import Protocol

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.codec.adaptive.profile import Adaptive
from streamcoder.codec.decoded import Decoded
from streamcoder.codec.header import Header
from streamcoder.codec.messages import MAX_MESSAGE_VALUES, Segment
from streamcoder.codec.plain.profile import Plain
from streamcoder.codec.rangecoder import Coder
from streamcoder.codec.table import table_hash
from streamcoder.errors import DataError, UsageError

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
        """The same symbols as a payload for each segment, or None if they are malformed."""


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
            built = table_hash(header.shape)
        except UsageError as error:
            raise DataError(f"malformed header: {error}") from error
        if built != header.table_hash:
            raise DataError(
                f"the stream was coded with another dictionary (hash {header.table_hash.hex()}, but its "
                f"parameters give {built.hex()} here), so its samples would be wrong"
            )
        self._header = header
        self._profile: ProfileCoder | None = None
        self._depth = 0

    def profile_for(self, message: Segment) -> ProfileCoder | None:
        """The state in which to read `message`, or None if what it builds on is lost."""
        header, leads = self._header, len(self._header.signal.leads)
        number, offset = divmod(message.start, header.segment)
        if message.number != number or (offset and offset + message.length > header.segment):
            raise DataError("malformed message: a segment lies off the stream's grid")
        if message.length * leads > MAX_MESSAGE_VALUES or any(run[0] >= leads for run in message.missing):
            raise DataError("malformed message: a segment is past the format's limits")
        if header.profile == "plain":
            self._profile = self._profile or make_profile(header)
        elif message.depth == 0:
            self._profile = make_profile(header)
        elif message.depth != self._depth:
            self._profile = None
        self._depth = message.depth + -(-message.length // header.segment)
        return self._profile

    def cut(self) -> None:
        """Something was lost, so wait for a restart point."""
        self._profile = None
