"""Sections 2.3 and 2.4: following a stream, through losses and invalid messages."""

import io
from typing import NamedTuple

import msgpack

from . import adaptive, plain
from .annotations import annotations_in
from .conventions import InvalidError
from .layout import Layout
from .messages import End, Gap, Segment, check_fit, read_header, read_message
from .values import MSGPACK_ERRORS


class Samples(NamedTuple):
    start: int
    length: int
    leads: list[list[int | None]]  # each lead's counts, with None for a missing one


class Decoder:
    def __init__(self, header, position=None):
        self.header = header
        if header.profile == "adaptive":
            self.layout = Layout(header)
        else:
            self.layout = None
        self.position = position
        self.state = None
        self.next_depth = None

    def follow(self, messages):
        """Yield Samples and Gaps, each starting where the one before ends."""
        for message in messages:
            if self.position is not None and message.start != self.position:
                if message.start < self.position:
                    continue
                yield self.gap(self.position, message.start - self.position, "messages were lost")
            self.position = message.start + message.length
            match message:
                case Segment():
                    yield self.samples_or_gap(message)
                case Gap():
                    yield self.gap(message.start, message.length, message.cause)
                case End():
                    return

    def gap(self, start, length, cause):
        self.state = None
        return Gap(start, length, cause)

    def samples_or_gap(self, message):
        try:
            check_fit(message, self.header)
            leads = self.decode_payload(message)
        except InvalidError as error:
            return self.gap(message.start, message.length, f"invalid message: {error}")
        if leads is None:
            return self.gap(message.start, message.length, "waiting for a restart point")
        for lead, offset, count in message.missing:
            leads[lead][offset : offset + count] = [None] * count
        return Samples(message.start, message.length, leads)

    def decode_payload(self, message):
        """Each lead's counts, or None if the state that they need is lost."""
        N = self.header.dictionary.N
        sizes = [min(N, message.length - done) for done in range(0, message.length, N)]
        if self.header.profile == "plain":
            return plain.decode_payload(self.header, message.payload, sizes)

        if message.depth == 0:
            self.state = adaptive.State(self.header, self.layout)
        elif message.depth != self.next_depth:
            self.state = None
        self.next_depth = message.depth + len(sizes)
        if self.state:
            return self.state.decode_payload(message.payload, sizes)
        return None


def readable(bodies):
    """The messages of these bytes. Dropping a malformed one turns its samples into a loss."""
    for body in bodies:
        try:
            yield read_message(body)
        except InvalidError:
            continue


def split(capture):
    """The bytes of each msgpack value in turn, up to the first that is cut short or is no value."""
    unpacker = msgpack.Unpacker(io.BytesIO(capture))
    while (start := unpacker.tell()) < len(capture):
        try:
            unpacker.skip()
        except MSGPACK_ERRORS:
            return
        yield capture[start : unpacker.tell()]


def decode_capture(capture):
    """The header of a wire capture (section 10), and an iterator over its Samples and Gaps."""
    bodies = split(capture)
    header = read_header(next(bodies, b""))
    return header, Decoder(header).follow(readable(bodies))


def capture_annotations(capture):
    """Each (sample, Kind) of a wire capture that is valid but for its annotations."""
    return annotations_in(readable(split(capture)))
