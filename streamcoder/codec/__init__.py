"""Samples to messages and back, as pure functions and state machines: no socket, file, clock or thread."""

from collections.abc import Iterable, Iterator

from streamcoder.block import Block
from streamcoder.codec.cutter import Cutter
from streamcoder.codec.decoder import Decoder, Splitter
from streamcoder.codec.encoder import Encoder
from streamcoder.codec.header import Bound, Header
from streamcoder.codec.messages import Body, End, Gap, Message, Segment, is_restart, pack, unpack
from streamcoder.codec.settings import Settings
from streamcoder.signal import Signal

__all__ = [
    "Body",
    "Bound",
    "Cutter",
    "Decoder",
    "Encoder",
    "End",
    "Gap",
    "Header",
    "Message",
    "Segment",
    "Settings",
    "Splitter",
    "is_restart",
    "pack",
    "round_trip",
    "unpack",
]


def round_trip(blocks: Iterable[Block], signal: Signal, settings: Settings) -> Iterator[Block]:
    """The segments that a decoder would give for `blocks`."""
    header = settings.header(signal)
    encoder, decoder = Encoder(header, runs=True), Decoder(header)
    for piece in Cutter(signal, header.segment * header.restart).cut(blocks):
        for message in encoder.encode(piece):
            yield from decoder.decode(message)
