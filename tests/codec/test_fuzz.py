"""Damaged messages. With NUMBA_BOUNDSCHECK=1, as in CI, any stray read or write in a kernel fails too."""

import contextlib
import io
import random
from itertools import takewhile

import msgpack
import pytest

from streamcoder import DataError, Settings
from streamcoder.codec import Decoder, Header, Segment, Splitter, pack, unpack
from tests.codec.helpers import CONFORMANCE, PROFILES, encode, simulated

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    255,
    2**31,
    2**63,
    0.5,
    1e308,
    float("nan"),
    "",
    "x" * 300,
    b"",
    [],
    [[]],
    {},
]


def damage_bytes(data, chance):
    data, at = bytearray(data), chance.randrange(len(data))
    match chance.randrange(5):
        case 0:
            data[at] ^= 1 << chance.randrange(8)
        case 1:
            del data[at : at + chance.randrange(1, 50)]
        case 2:
            data[at:] = chance.randbytes(chance.randrange(300))
        case 3:
            data[at:] = bytes([chance.choice([0, 0xFF, chance.randrange(256)])]) * chance.randrange(3000)
        case 4:
            data[at:at] = chance.randbytes(chance.randrange(1, 5))
    return bytes(data)


def damage_value(value, chance):
    if not isinstance(value, list) or not value or chance.random() < 0.1:
        return chance.choice(ODD_VALUES)
    at = chance.randrange(len(value))
    return [*value[:at], damage_value(value[at], chance), *value[at + 1 :]]


def damage(message, chance):
    if not isinstance(message, Header) and chance.random() < 0.8:
        return pack(message._replace(payload=damage_bytes(message.payload, chance)))
    if chance.random() < 0.3:
        return damage_bytes(pack(message), chance)
    return msgpack.packb(damage_value(msgpack.unpackb(pack(message)), chance))


def captured(name):
    """The header of a conformance capture, and its segments up to the first gap."""
    values = msgpack.Unpacker(io.BytesIO((CONFORMANCE / name).read_bytes()))
    header, *body = (unpack(msgpack.packb(value)) for value in values)
    return header, list(takewhile(lambda message: isinstance(message, Segment), body))


def streams_of(coding):
    """A lossy stream and a lossless one."""
    if coding == "version 1":
        return [captured("v1/adaptive-troubled.msgpack"), captured("v1/adaptive-24-bit.msgpack")]
    ecg = simulated(20, leads=3)
    return [encode([ecg], Settings(profile=coding, **bound)) for bound in ({}, {"max_error": 0})]


def fuzz(coding, rounds):
    """How many damaged streams were refused. Any error but DataError escapes."""
    chance = random.Random(0)
    streams = streams_of(coding)
    refused = 0
    for _ in range(rounds):
        header, body = chance.choice(streams)
        messages = [header, *body[: chance.randrange(1, len(body))]]
        victims = chance.sample(range(len(messages)), 2)
        refused += 1
        with contextlib.suppress(DataError):
            header, *body = (unpack(damage(m, chance)) if i in victims else m for i, m in enumerate(messages))
            if isinstance(header, Header) and not any(isinstance(message, Header) for message in body):
                reader = Splitter(header).split if chance.random() < 0.3 else Decoder(header).decode
                for message in body:
                    reader(message)
                refused -= 1
    return refused


@pytest.mark.parametrize("coding", [*PROFILES, "version 1"])
def test_damaged_messages_raise_only_data_errors(coding):
    # A payload has no checksum of its own, so some damage still decodes.
    assert 300 < fuzz(coding, 2000) < 2000
