"""Samples to messages and back, as pure functions and state machines: no socket, file, clock or thread."""

from streamcoder.codec.cutter import Cutter
from streamcoder.codec.decoder import Decoder, Splitter
from streamcoder.codec.encoder import Encoder
from streamcoder.codec.header import Bound, Header
from streamcoder.codec.messages import Body, End, Gap, Message, Segment, is_restart, pack, unpack
from streamcoder.codec.settings import Settings

__all__ = [
    "Body", "Bound", "Cutter", "Decoder", "Encoder", "End", "Gap", "Header", "Message", "Segment",
    "Settings", "Splitter", "is_restart", "pack", "unpack",
]  # fmt: skip
