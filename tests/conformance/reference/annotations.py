"""Section 2.5: the annotations of a segment or gap message."""

import io
from typing import NamedTuple

import msgpack

from .conventions import InvalidError, require
from .values import MAX_SAMPLE, MSGPACK_ERRORS, is_array, is_integer, is_number


class Kind(NamedTuple):
    label: str = ""
    subtype: int = 0
    text: str = ""
    zero_ended: bool = False
    annotator: str = "atr"
    length: int = 0
    shift: float = 0.0
    duration: float | None = None
    chan: int = 0
    num: int = 0
    aux: bytes | None = None
    definition: str = ""


def read_kind(array):
    require(is_array(array), "bad kind")
    kind = Kind(*array[: len(Kind._fields)])
    require(
        all(type(text) is str for text in (kind.label, kind.text, kind.annotator, kind.definition)),
        "bad text",
    )
    require(is_integer(kind.subtype, -128, 127) and is_integer(kind.num, -128, 127), "bad subtype or num")
    require(is_integer(kind.chan, 0, 255) and is_integer(kind.length, 0, MAX_SAMPLE), "bad chan or length")
    require(type(kind.zero_ended) is bool and (kind.aux is None or type(kind.aux) is bytes), "bad note")
    require(type(kind.shift) is float and is_number(kind.shift, -1, 1), "bad shift")
    require(
        kind.duration is None or (type(kind.duration) is float and is_number(kind.duration, 0)),
        "bad duration",
    )
    return kind


class Bits:
    def __init__(self, data):
        self.bits = [byte >> shift & 1 for byte in data for shift in range(7, -1, -1)]
        self.last_one = max((at for at, bit in enumerate(self.bits) if bit), default=-1)
        self.at = 0

    def next(self):
        require(self.at < len(self.bits), "a code is cut short")
        self.at += 1
        return self.bits[self.at - 1]

    def golomb(self, order):
        zeros = 0
        while self.next() == 0:
            zeros += 1
        require(zeros <= 56, "too long a code")
        value = 1
        for _ in range(zeros + order):
            value = 2 * value + self.next()
        return value - (1 << order)


def read_annotations(data, start):
    """Each (sample, Kind) in the bytes of a message that begins at `start`."""
    require(len(data) <= 2**21, "too many bytes")
    unpacker = msgpack.Unpacker(io.BytesIO(data))
    try:
        listed = unpacker.unpack()
    except MSGPACK_ERRORS as error:
        raise InvalidError("no list of kinds") from error
    require(is_array(listed, 0, 2**14), "bad list of kinds")
    kinds = [read_kind(array) for array in listed]
    bits = Bits(data[unpacker.tell() :])
    order = bits.golomb(2)
    require(order <= 56, "bad order")
    recent = list(range(len(kinds)))
    steps = {}
    previous = None
    step = 0
    sample = start
    found = []
    while bits.at <= bits.last_one:
        rank = bits.golomb(0)
        require(rank < len(kinds) and len(found) < 2**18, "bad rank, or too many annotations")
        kind = recent.pop(rank)
        recent.insert(0, kind)
        v = bits.golomb(order)
        step = steps.get((previous, kind), step) + (v // 2 if v % 2 == 0 else -(v + 1) // 2)
        steps[previous, kind] = step
        previous = kind
        sample += step
        require((step >= 0 or not found) and abs(sample) <= MAX_SAMPLE, "bad step")
        found.append((sample, kinds[kind]))
    return found


def annotations_in(messages):
    """Those of all `messages`. A message whose annotations are invalid has none."""
    found = []
    for message in messages:
        try:
            found += read_annotations(message.annotations, message.start) if message.annotations else []
        except InvalidError:
            continue
    return found
