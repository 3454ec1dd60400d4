"""Messages to samples."""

import logging
from dataclasses import replace

from streamcoder.annotation import Annotations, share
from streamcoder.arrays import split_at
from streamcoder.block import MISSING, Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec.annotations import annotations_of, pack_annotations
from streamcoder.codec.header import Header
from streamcoder.codec.messages import Body, Gap, Segment, as_gap
from streamcoder.codec.profiles import Chain, make_reader, make_writer
from streamcoder.codec.table import Decoded, make_decoded
from streamcoder.errors import DataError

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
        self._fitted = ClockMap(header.signal.rate) if header.stamped and not clock else None
        self.signal = replace(header.signal, _clock=clock or self._fitted)
        self.position: int | None = None
        self._atoms = atoms
        self._chain = Chain(header)

    def decode(self, message: Body) -> list[Block]:
        blocks = []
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
        if annotations := annotations_of(message):
            return [replace(block, annotations=_share(annotations, block, message)) for block in blocks]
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
        """`message` without its segments after the one with sample `end`, where that saves decoding them."""
        if message.end <= end or isinstance(message, Gap) or self.header.profile == "plain":
            return message
        segments = max(end - message.start, 0) // self.header.segment + 1
        return message._replace(length=min(segments * self.header.segment, message.length))

    def _gap(self, start: int, end: int, cause: str) -> Block:
        return Block.missing(self.signal, start, end - start, cause, self.header.stream)

    def _decode_segment(self, message: Segment) -> list[Block]:
        header, profile = self.header, self._chain.profile_for(message)
        if profile is None:
            return [self._gap(message.start, message.end, NO_RESTART)]
        segments = -(-message.length // header.segment) if self._atoms else 0
        decoded = make_decoded(message.length, len(header.signal.leads), segments)
        if not profile.read(make_reader(message.payload), decoded):
            self._chain.cut()
            raise _undecodable(message)
        for lead, offset, length in message.missing:
            decoded.counts[offset : offset + length, lead] = MISSING
        if self._atoms:
            return self._with_atoms(message, decoded)
        time = self._time(message, 0)
        return [Block(self.signal, message.start, decoded.counts, stream=header.stream, time=time)]

    def _with_atoms(self, message: Segment, decoded: Decoded) -> list[Block]:
        header, leads, ends = self.header, len(self.header.signal.leads), decoded.ends.tolist()
        atoms, coefficients = split_at(decoded.atoms, ends), split_at(decoded.coefficients, ends)
        return [
            Block(
                self.signal,
                message.start + offset,
                decoded.counts[offset : offset + header.segment],
                stream=header.stream,
                time=self._time(message, offset),
                atoms=tuple(atoms[i * leads : (i + 1) * leads]),
                coefficients=tuple(coefficients[i * leads : (i + 1) * leads]),
                bits=8 * len(message.payload) * leads // len(atoms),
            )
            for i, offset in enumerate(range(0, message.length, header.segment))
        ]

    def _time(self, message: Segment, offset: int) -> float | None:
        if message.time is None:
            return None
        return message.time + self.signal._seconds(message.start, message.start + offset)


class Splitter:
    """Cuts an archive's runs into a message for each segment, with the very same atoms, for replay."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._chain = Chain(header)
        self._writer = make_writer(header)

    def split(self, message: Segment | Gap) -> list[Segment | Gap]:
        if not isinstance(message, Segment):
            self._chain.cut()
            return [message]
        profile, size = self._chain.profile_for(message), self._header.segment
        if profile is None:
            return [as_gap(message, NO_RESTART)]
        payloads = profile.split(make_reader(message.payload), self._writer, message.length)
        if payloads is None:
            raise _undecodable(message)
        missing: list[list[tuple[int, int, int]]] = [[] for _ in payloads]
        for lead, offset, length in message.missing:
            for i in range(offset // size, (offset + length - 1) // size + 1):
                first, end = max(offset - i * size, 0), min(offset + length - i * size, size)
                missing[i].append((lead, first, end - first))
        chained = self._header.profile == "adaptive"
        parts: list[Segment | Gap] = []
        annotations = annotations_of(message)
        for i, payload in enumerate(payloads):
            start, depth = message.start + i * size, message.depth + i * chained
            length = min(size, message.end - start)
            part = Segment(message.number + i, start, length, None, depth, tuple(missing[i]), payload)
            parts.append(
                part._replace(annotations=pack_annotations(_share(annotations, part, message), start))
            )
        return parts


def _share(annotations: Annotations, part: Block | Segment, whole: Body) -> Annotations:
    if part.end <= whole.start:  # a loss before it
        return ()
    return share(annotations, (part.start, part.end), (whole.start, whole.end))


def _undecodable(message: Segment) -> DataError:
    return DataError(f"malformed message: the segment at sample {message.start} cannot be decoded")
