"""Messages to samples."""

import logging
import math
from dataclasses import replace

from streamcoder.annotation import Annotations, share
from streamcoder.arrays import split_at
from streamcoder.block import MISSING, Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec.annotations import annotations_of
from streamcoder.codec.chain import Chain
from streamcoder.codec.header import Header
from streamcoder.codec.messages import Body, Gap, Segment, as_gap
from streamcoder.codec.profiles import make_reader
from streamcoder.codec.table import Decoded, make_decoded
from streamcoder.errors import DataError

# The causes of the gaps that a decoder makes.
LOST = "messages lost"
MALFORMED = "malformed message"
NO_RESTART = "waiting for a restart point"

log = logging.getLogger(__name__)


class Decoder:
    """Turns the messages after a header into contiguous blocks. Whatever is absent becomes a gap.

    With `atoms` each block is one segment with its atoms; without, it is a whole message, which is
    quicker. A malformed message raises DataError, and decoding may go on with the next. Unless a stamped
    stream's `clock` is given, it is fitted to the stamps as they come.
    """

    def __init__(self, header: Header, atoms: bool = True, clock: ClockMap | None = None) -> None:
        self.header = header
        self._fitted: ClockMap | None = None
        if header.stamped and not clock:
            self._fitted = ClockMap(header.signal.rate)
        self.signal = header.signal.with_clock(clock or self._fitted)
        self.position: int | None = None  # the sample at which the next message should start
        self._atoms = atoms
        self._chain = Chain(header)

    def decode(self, message: Body) -> list[Block]:
        """Return the blocks from the end of the last message to the end of this one."""
        blocks: list[Block] = []
        if self.position is not None and message.start != self.position:
            if message.start < self.position:
                raise DataError(
                    f"malformed message: it goes back to sample {message.start} from {self.position}"
                )
            self._chain.cut()
            blocks.append(self._gap(self.position, message.start, LOST))
        if isinstance(message, Gap):
            self._chain.cut()
            blocks.append(self._gap(message.start, message.end, message.cause))
        elif isinstance(message, Segment):
            if self._fitted and message.time is not None:
                self._fitted.add(message.start, message.time)
            blocks += self._decode_segment(message)
        self.position = message.end
        annotations = annotations_of(message)
        if annotations:
            return [replace(block, annotations=share_of(annotations, block, message)) for block in blocks]
        return blocks

    def decode_or_gap(self, message: Body) -> list[Block]:
        """Like `decode`, but a payload that cannot be decoded gives a warning and a gap."""
        try:
            return self.decode(message)
        except DataError as error:
            log.warning("%s; marking it as a gap", error)
            return self.decode(as_gap(message, MALFORMED))

    def rewind(self) -> None:
        """Be ready for any restart point of the stream."""
        self.position = None
        self._chain.cut()

    def shortened(self, message: Segment | Gap, end: int) -> Segment | Gap:
        """Drop the segments of `message` after the one with sample `end`, where that saves decoding them."""
        # A plain payload is valid only if it is read to its last byte.
        can_stop_early = isinstance(message, Segment) and self.header.profile == "adaptive"
        if message.end <= end or not can_stop_early:
            return message
        segments = max(end - message.start, 0) // self.header.segment + 1
        return message._replace(length=min(segments * self.header.segment, message.length))

    def _gap(self, start: int, end: int, cause: str) -> Block:
        return Block.missing(self.signal, start, end - start, cause, self.header.stream)

    def _decode_segment(self, message: Segment) -> list[Block]:
        header = self.header
        profile = self._chain.profile_for(message)
        if profile is None:
            return [self._gap(message.start, message.end, NO_RESTART)]
        segments = 0  # whose atoms are wanted
        if self._atoms:
            segments = math.ceil(message.length / header.segment)
        decoded = make_decoded(message.length, len(header.signal.leads), segments)
        if not profile.read(make_reader(message.payload), decoded):
            self._chain.cut()
            raise undecodable(message)
        for lead, offset, length in message.missing:
            decoded.counts[offset : offset + length, lead] = MISSING
        if self._atoms:
            return self._with_atoms(message, decoded)
        time = self._time(message, 0)
        return [Block(self.signal, message.start, decoded.counts, stream=header.stream, time=time)]

    def _with_atoms(self, message: Segment, decoded: Decoded) -> list[Block]:
        """Make a block of each segment. The payload's bits are shared equally among them."""
        header = self.header
        leads = len(header.signal.leads)
        ends = decoded.ends.tolist()
        atoms = split_at(decoded.atoms, ends)
        coefficients = split_at(decoded.coefficients, ends)
        offsets = range(0, message.length, header.segment)
        blocks: list[Block] = []
        for i, offset in enumerate(offsets):
            own = slice(i * leads, (i + 1) * leads)
            block = Block(
                self.signal,
                message.start + offset,
                decoded.counts[offset : offset + header.segment],
                stream=header.stream,
                time=self._time(message, offset),
                atoms=tuple(atoms[own]),
                coefficients=tuple(coefficients[own]),
                bits=8 * len(message.payload) // len(offsets),
            )
            blocks.append(block)
        return blocks

    def _time(self, message: Segment, offset: int) -> float | None:
        """The clock time of the sample `offset` into the message, if that has one."""
        if message.time is None:
            return None
        return message.time + self.signal.seconds_between(message.start, message.start + offset)


def share_of(annotations: Annotations, part: Block | Segment, whole: Body) -> Annotations:
    """Pick those of the message `whole`'s annotations that belong to one `part` of it."""
    if part.end <= whole.start:  # The part is a loss before the message.
        return ()
    return share(annotations, (part.start, part.end), (whole.start, whole.end))


def undecodable(message: Segment) -> DataError:
    return DataError(f"malformed message: the segment at sample {message.start} cannot be decoded")
