"""The annotations of one message, as bytes. Their places count from its start, so that it can be moved.

A *kind* is all of an annotation but its sample. The bytes list each kind once. Then Exp-Golomb codes give
each annotation's kind, by how lately it was used, and its step from the one before, as a change. Beats are
regular, so one takes about a byte.
"""

import io
import logging
import math
from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import msgpack

from streamcoder.annotation import Annotation, Annotations, AsWritten
from streamcoder.codec.messages import MAX_POSITION, Body, End, Gap, Segment
from streamcoder.errors import DataError

MAX_ANNOTATIONS = 2**18  # in a message
MAX_KINDS = 2**14
MAX_BYTES = 2**21
_MAX_ZEROS = 56  # that lead a code

# The fields of a kind with their defaults, which it leaves off its end.
_KIND = {
    "label": "", "subtype": 0, "text": "", "_written.zero_ended": False, "annotator": "atr", "length": 0,
    "_written.shift": 0.0, "_written.duration": None, "chan": 0, "num": 0, "_written.aux": None,
    "_written.definition": "",
}  # fmt: skip
_kind_of, _DEFAULTS = attrgetter(*_KIND), tuple(_KIND.values())

log = logging.getLogger(__name__)


class _Expectation:
    """The step that followed the same two kinds when they last came in a row, or else the last step."""

    def __init__(self) -> None:
        self._steps: dict[tuple[int, int], int] = {}
        self._kind, self._step = -1, 0

    def step_to(self, kind: int) -> int:
        return self._steps.get((self._kind, kind), self._step)

    def learn(self, kind: int, step: int) -> None:
        self._step = self._steps[self._kind, kind] = step
        self._kind = kind


def pack_annotations(annotations: Annotations, start: int) -> bytes:
    """For a message that begins at sample `start`."""
    if not annotations:
        return b""
    kinds: dict[tuple[Any, ...], int] = {}
    choices = [kinds.setdefault(_kind_of(one), len(kinds)) for one in annotations]
    listed = msgpack.packb(list(map(_trimmed, kinds)), unicode_errors="replace")
    if len(choices) > MAX_ANNOTATIONS or len(kinds) > MAX_KINDS or len(listed) + 8 * len(choices) > MAX_BYTES:
        raise DataError(
            f"the {len(choices):,} annotations from sample {start} are more than a message holds; "
            "shorten --restart, or leave them out with --no-annotations"
        )
    recent, expected, position = list(range(len(kinds))), _Expectation(), start
    ranks, changes = [], []
    for kind, annotation in zip(choices, annotations, strict=True):
        ranks.append(recent.index(kind))
        recent.insert(0, recent.pop(ranks[-1]))
        step, position = annotation.sample - position, annotation.sample
        change = step - expected.step_to(kind)
        changes.append(2 * change if change >= 0 else -2 * change - 1)
        expected.learn(kind, step)
    usual = sorted(changes)[len(changes) // 2].bit_length()
    order = min(range(max(usual - 1, 0), min(usual + 3, _MAX_ZEROS + 1)), key=partial(_size, changes))
    pairs = (_code(rank, 0) + _code(change, order) for rank, change in zip(ranks, changes, strict=True))
    bits = _code(order, 2) + "".join(pairs)
    return listed + (int(bits, 2) << -len(bits) % 8).to_bytes(-(-len(bits) // 8))


def annotations_of(message: Body) -> Annotations:
    """None, and a warning, if they are malformed. That costs no samples."""
    if isinstance(message, End) or not message.annotations:
        return ()
    try:
        return tuple(_unpack(message.annotations, message.start))
    except (ValueError, IndexError, OverflowError, TypeError, msgpack.UnpackException):
        log.warning("the annotations of the message at sample %d are malformed, and left out", message.start)
        return ()


def without_annotations(message: Segment | Gap) -> Segment | Gap:
    return message._replace(annotations=b"") if message.annotations else message


def _trimmed(kind: tuple[Any, ...]) -> tuple[Any, ...]:
    while kind and kind[-1] == _DEFAULTS[len(kind) - 1]:
        kind = kind[:-1]
    return kind


def _code(value: int, order: int) -> str:
    digits = f"{value + (1 << order):b}"
    return "0" * (len(digits) - 1 - order) + digits


def _size(values: list[int], order: int) -> int:
    return sum(2 * (value + (1 << order)).bit_length() - order for value in values)


def _number(bits: str, at: int, order: int) -> tuple[int, int]:
    """The value of the code at `at`, and where the next begins."""
    first = bits.index("1", at, at + _MAX_ZEROS + 1)
    if (end := 2 * first - at + order + 1) > len(bits):
        raise ValueError
    return int(bits[first:end], 2) - (1 << order), end


def _unpack(packed: bytes, position: int) -> Iterator[Annotation]:
    unpacker = msgpack.Unpacker(io.BytesIO(packed), use_list=False, max_buffer_size=MAX_BYTES)
    kinds = unpacker.unpack()
    if len(packed) > MAX_BYTES or not isinstance(kinds, tuple) or len(kinds) > MAX_KINDS:
        raise ValueError
    fields, rest = list(map(_fields, kinds)), packed[unpacker.tell() :]
    bits = f"{int.from_bytes(rest):0{8 * len(rest)}b}"
    order, at = _number(bits, 0, 2)
    if order > _MAX_ZEROS:
        raise ValueError
    recent, expected, last = list(range(len(kinds))), _Expectation(), bits.rindex("1")
    for count in range(MAX_ANNOTATIONS + 1):
        if at > last:
            return
        rank, at = _number(bits, at, 0)
        change, at = _number(bits, at, order)
        recent.insert(0, kind := recent.pop(rank))
        step = expected.step_to(kind) + (-(change + 1) // 2 if change % 2 else change // 2)
        expected.learn(kind, step)
        position += step
        if (step < 0 and count) or abs(position) > MAX_POSITION:
            break
        yield Annotation(position, *fields[kind])
    raise ValueError


def _fields(kind: Any) -> tuple[Any, ...]:
    """Those of an Annotation after its sample."""
    if isinstance(kind, tuple):
        whole = kind[: len(_DEFAULTS)] + _DEFAULTS[len(kind) :]
        label, subtype, text, ended, annotator, length, shift, duration, chan, num, aux, definition = whole
        if (
            type(label) is type(annotator) is type(text) is type(definition) is str
            and type(length) is type(subtype) is type(chan) is type(num) is int
            and 0 <= length <= MAX_POSITION
            and -128 <= min(subtype, num) <= max(subtype, num) < 128
            and 0 <= chan < 256
            and type(ended) is bool
            and (aux is None or type(aux) is bytes)
            and (type(shift) is float and abs(shift) <= 1)
            and (duration is None or (type(duration) is float and 0 <= duration < math.inf))
        ):
            written = AsWritten(ended, aux, definition, shift, duration)
            return length, label, text, annotator, subtype, chan, num, written
    raise ValueError
