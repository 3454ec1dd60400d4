"""Samples to messages and back, as pure functions and state machines: no socket, clock or thread.

A stream is a Header and then segments, gaps and an end. Settings makes the header. A Cutter cuts blocks at
segment boundaries, an Encoder turns those into messages, and `pack` makes bytes of each. `unpack` and a
Decoder go the other way, and a Splitter prepares an archive's messages for a live stream. cutting.py and
trimming.py make a stream of a part of another, and verify.py checks decoded samples against their bound.

A segment's payload is written by one of two *profiles*, in plain/ and adaptive/. Both send each lead as atoms
of the dictionary plus corrections, and share the modules for that:

    table.py, predictor.py                      atoms and corrections to samples, in integers
    rangecoder.py, weights.py, corrections.py   the range coder, its odds, and the syntax of corrections
    allowance.py, fitting.py                    what error a segment may have, and how an encoder meets that
    rounding.py, quantiser.py                   an encoder's choice of multiples, and of corrections

docs/format.md specifies all that a decoder does, and docs/method.md describes the encoder.
"""

from streamcoder.codec.cutter import Cutter
from streamcoder.codec.decoder import Decoder
from streamcoder.codec.encoder import Encoder
from streamcoder.codec.header import Bound, Header
from streamcoder.codec.messages import Body, End, Gap, Message, Segment, is_restart, pack, unpack
from streamcoder.codec.settings import Settings
from streamcoder.codec.splitter import Splitter

__all__ = [
    "Body", "Bound", "Cutter", "Decoder", "Encoder", "End", "Gap", "Header", "Message", "Segment",
    "Settings", "Splitter", "is_restart", "pack", "unpack",
]  # fmt: skip
