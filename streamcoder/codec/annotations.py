"""The annotations of one message, as bytes. Their places count from its start, so that it can be moved.

A *kind* is all of an annotation but its sample. The bytes list each kind once. Then Exp-Golomb codes give
each annotation's kind, by how lately it was used, and its step from the one before, as a change. Beats are
regular, so one takes about a byte. docs/format.md specifies this in section 2.5.

A code of *order* k is the value plus 2**k in binary, after a zero for each digit beyond k + 1. The bits are
handled as a string of "0" and "1".
"""

import io
import logging
import math
from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import msgpack

from streamcoder.annotation import Annotation, Annotations, AsWritten, by_sample
from streamcoder.codec.messages import MAX_POSITION, Body, End, Gap, Segment
from streamcoder.errors import DataError

MAX_ANNOTATIONS = 2**18  # in a message
MAX_KINDS = 2**14
MAX_BYTES = 2**21
_MOST_SHIFT = 1.0  # seconds
_MOST_TICKS = 1e12  # a second
_MAX_ZEROS = 56  # that lead a code
_BYTES_EACH = 8  # that are kept free for each annotation's codes
_ORDER_OF_ORDER = 2  # The bits begin with the order of the changes' codes, in a code of this order.

# The fields of a kind with their defaults, which it leaves off its end.
_KIND = {
    "label": "", "subtype": 0, "text": "", "_written.zero_ended": False, "annotator": "atr", "length": 0,
    "_written.shift": 0.0, "_written.duration": None, "chan": 0, "num": 0, "_written.aux": None,
    "_written.definition": "", "_written.resolution": 0.0,
}  # fmt: skip
_kind_of = attrgetter(*_KIND)
_DEFAULTS = tuple(_KIND.values())
_SHIFT = list(_KIND).index("_written.shift")

log = logging.getLogger(__name__)


class _Expectation:
    """The step that followed the same two kinds when they last came in a row, or else the last step."""

    def __init__(self) -> None:
        self._steps: dict[tuple[int, int], int] = {}
        self._kind = -1  # of the last annotation
        self._step = 0

    def step_to(self, kind: int) -> int:
        return self._steps.get((self._kind, kind), self._step)

    def learn(self, kind: int, step: int) -> None:
        self._steps[self._kind, kind] = step
        self._step = step
        self._kind = kind


def pack_annotations(annotations: Annotations, start: int) -> bytes:
    """Pack the annotations, in order of sample, for a message that begins at sample `start`."""
    if not annotations:
        return b""
    kinds: dict[tuple[Any, ...], int] = {}  # each with its number
    choices = [kinds.setdefault(_kind_of(one), len(kinds)) for one in annotations]
    listed = msgpack.packb(list(map(_trimmed, kinds)), unicode_errors="replace")
    too_many = len(choices) > MAX_ANNOTATIONS or len(kinds) > MAX_KINDS
    too_large = len(listed) + _BYTES_EACH * len(choices) > MAX_BYTES
    if too_many or too_large:
        raise DataError(
            f"the {len(choices):,} annotations from sample {start} are more than a message holds; "
            "shorten --restart, or leave them out with --no-annotations"
        )
    recent = list(range(len(kinds)))  # the most recently used first
    expected = _Expectation()
    position = start
    ranks: list[int] = []
    changes: list[int] = []
    for kind, annotation in zip(choices, annotations, strict=True):
        rank = recent.index(kind)
        recent.insert(0, recent.pop(rank))
        ranks.append(rank)
        step = annotation.sample - position
        position = annotation.sample
        changes.append(_folded(step - expected.step_to(kind)))
        expected.learn(kind, step)

    order = _best_order(changes)
    codes = [_code(order, _ORDER_OF_ORDER)]
    for rank, change in zip(ranks, changes, strict=True):
        codes.append(_code(rank, 0) + _code(change, order))
    bits = "".join(codes)
    size = math.ceil(len(bits) / 8)
    return listed + int(bits.ljust(8 * size, "0"), 2).to_bytes(size)


def annotations_of(message: Body) -> Annotations:
    """Unpack a message's annotations. Malformed ones are left out with a warning, and cost no samples."""
    if isinstance(message, End) or not message.annotations:
        return ()
    try:
        return tuple(_unpack(message.annotations, message.start))
    except (ValueError, IndexError, OverflowError, TypeError, msgpack.UnpackException):
        log.warning("the annotations of the message at sample %d are malformed, and left out", message.start)
        return ()


def with_annotations(message: Segment | Gap, more: Annotations) -> Segment | Gap:
    """`message` with `more` annotations, besides its own."""
    if not more:
        return message
    both = sorted(annotations_of(message) + more, key=by_sample)
    return message._replace(annotations=pack_annotations(tuple(both), message.start))


def without_annotations(message: Segment | Gap) -> Segment | Gap:
    if message.annotations:
        return message._replace(annotations=b"")
    return message


def _trimmed(kind: tuple[Any, ...]) -> tuple[Any, ...]:
    """A kind without the defaults at its end."""
    if abs(kind[_SHIFT]) > _MOST_SHIFT:  # only beside samples that are seconds apart
        kind = (*kind[:_SHIFT], 0.0, *kind[_SHIFT + 1 :])
    while kind and kind[-1] == _DEFAULTS[len(kind) - 1]:
        kind = kind[:-1]
    return kind


def _folded(change: int) -> int:
    """Number the integers from 0, in the order 0, -1, 1, -2, 2 and so on."""
    if change >= 0:
        return 2 * change
    return -2 * change - 1


def _unfolded(number: int) -> int:
    if number % 2:
        return -(number + 1) // 2
    return number // 2


def _best_order(values: list[int]) -> int:
    """The order whose codes are shortest, of those near the median's number of bits."""
    usual = sorted(values)[len(values) // 2].bit_length()
    orders = range(max(usual - 1, 0), min(usual + 3, _MAX_ZEROS + 1))
    return min(orders, key=partial(_size, values))


def _code(value: int, order: int) -> str:
    digits = f"{value + (1 << order):b}"
    return "0" * (len(digits) - 1 - order) + digits


def _size(values: list[int], order: int) -> int:
    """The bits of the values' codes, plus one for each."""
    return sum(2 * (value + (1 << order)).bit_length() - order for value in values)


def _number(bits: str, at: int, order: int) -> tuple[int, int]:
    """The value of the code at `at`, and where the next begins."""
    first = bits.index("1", at, at + _MAX_ZEROS + 1)
    zeros = first - at
    end = first + zeros + order + 1
    if end > len(bits):
        raise ValueError
    return int(bits[first:end], 2) - (1 << order), end


def _unpack(packed: bytes, position: int) -> Iterator[Annotation]:
    """The inverse of `pack_annotations`. It raises one of several errors if the bytes are malformed."""
    unpacker = msgpack.Unpacker(io.BytesIO(packed), use_list=False, max_buffer_size=MAX_BYTES)
    kinds = unpacker.unpack()
    if len(packed) > MAX_BYTES or not isinstance(kinds, tuple) or len(kinds) > MAX_KINDS:
        raise ValueError
    fields = list(map(_fields, kinds))
    rest = packed[unpacker.tell() :]
    bits = f"{int.from_bytes(rest):0{8 * len(rest)}b}"
    order, at = _number(bits, 0, _ORDER_OF_ORDER)
    if order > _MAX_ZEROS:
        raise ValueError
    recent = list(range(len(kinds)))
    expected = _Expectation()
    last = bits.rindex("1")  # Only padding follows it.
    for count in range(MAX_ANNOTATIONS + 1):
        if at > last:
            return
        rank, at = _number(bits, at, 0)
        change, at = _number(bits, at, order)
        kind = recent.pop(rank)
        recent.insert(0, kind)
        step = expected.step_to(kind) + _unfolded(change)
        expected.learn(kind, step)
        position += step
        out_of_order = step < 0 and count > 0  # Only the first may lie before the message's start.
        if out_of_order or abs(position) > MAX_POSITION:
            break
        yield Annotation(position, *fields[kind])
    raise ValueError


def _fields(kind: Any) -> tuple[Any, ...]:
    """Check a kind, and return the fields of an Annotation after its sample."""
    if not isinstance(kind, tuple):
        raise ValueError
    whole = kind[: len(_DEFAULTS)] + _DEFAULTS[len(kind) :]
    label, subtype, text, ended, annotator, length, shift, duration, chan, num, aux, definition, ticks = whole
    has_right_types = (
        type(label) is type(annotator) is type(text) is type(definition) is str
        and type(length) is type(subtype) is type(chan) is type(num) is int
        and type(ended) is bool
        and type(shift) is float
        and (aux is None or type(aux) is bytes)
        and (duration is None or type(duration) is float)
    )
    if not has_right_types:
        raise ValueError
    is_in_range = (
        0 <= length <= MAX_POSITION
        and -128 <= subtype < 128
        and -128 <= num < 128
        and 0 <= chan < 256
        and abs(shift) <= _MOST_SHIFT
        and (duration is None or 0 <= duration < math.inf)
    )
    if not is_in_range:
        raise ValueError
    if not (type(ticks) is float and 0 <= ticks <= _MOST_TICKS):
        ticks = 0.0
    written = AsWritten(ended, aux, definition, shift, duration, ticks)
    return length, label, text, annotator, subtype, chan, num, written
