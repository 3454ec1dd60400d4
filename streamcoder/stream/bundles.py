"""Many messages in one frame, without what the receiver can tell for itself.

On a metered link, the samples are the smaller part of the cost. Encryption adds 35 bytes to each frame, and a
segment's array begins with some 25 bytes of numbers that nearly always follow from the segment before. So a
*bundle* is one frame, with any number of msgpack values one after another:

    a text            the messages from here on are of that stream, also in later bundles
    an array          a message, as docs/format.md specifies it
    an integer, then  the stream's *expected* segment with this payload. It follows the last one, is as long,
      a binary        and has neither missing samples nor annotations. The integer corrects its time.
    a map             a notice or a request

The expected time is the last one plus the step that led to it. This is reckoned on the 64 bits of each float,
read as an integer. So the receiver gets the very same float, and a steady clock's correction takes one byte.

Both ends keep this state for as long as their connection lasts. It has no I/O, and belongs to one thread.
"""

import struct
from collections.abc import Iterator
from typing import Any

import msgpack

from streamcoder.codec import Message, Segment, pack, unpack
from streamcoder.codec.messages import MAX_MESSAGE_BYTES, message_of
from streamcoder.errors import DataError
from streamcoder.stream.protocol import MAX_STREAMS, Frames, unpack_map

Fields = dict[str, Any]  # of a notice or a request
Item = tuple[str, Message] | tuple[str, Fields]  # a stream's name and its message, or "" and a map

FULL_BYTES = 2**15  # after which a bundle takes no more
FIRST_FULL_BYTES = 512  # the same, on a new connection
MAX_BUNDLE_BYTES = MAX_MESSAGE_BYTES + 2 * FULL_BYTES
_LARGEST_CORRECTION = 2**31  # beyond it, the whole message is hardly longer
_MOST_REMEMBERED = 16 * MAX_STREAMS  # names; streams come and go while a connection lasts

_FLOAT = struct.Struct("<d")
_INTEGER = struct.Struct("<q")


class _Forecast:
    """What one stream's next segment is expected to be."""

    def __init__(self) -> None:
        self._last: Segment | None = None  # None after any other message
        self._is_chained = False  # its depth counts up, as in the adaptive profile
        self._time = 0  # the last segment's, as bits
        self._step = 0

    def note(self, message: Message) -> None:
        """Take in a message that has been sent or received."""
        if not isinstance(message, Segment) or message.time is None:
            self._last = None
            return
        time = _bits_of(message.time)
        if self._last:
            self._step = time - self._time
        self._time = time
        self._is_chained = self._is_chained or message.depth > 0
        self._last = message

    def correction_for(self, message: Message) -> int | None:
        """None unless `message` is the expected segment."""
        if not isinstance(message, Segment) or message.time is None or self._last is None:
            return None
        correction = _bits_of(message.time) - self._time - self._step
        expected = Segment(*self._place(self._last, message.time), (), message.payload)
        if message != expected or abs(correction) >= _LARGEST_CORRECTION:
            return None
        return correction

    def segment(self, correction: int, payload: object) -> Message:
        """The expected segment, checked as any message is."""
        try:
            [time] = _FLOAT.unpack(_INTEGER.pack(self._time + self._step + correction))
        except struct.error:
            raise DataError("malformed message: a time is no number") from None
        if self._last is None:
            raise DataError("malformed message: a short segment follows no other")
        return message_of((1, *self._place(self._last, time), (), payload))

    def _place(self, last: Segment, time: float) -> tuple[int, int, int, float, int]:
        """The number, start, length, time and depth of the segment after the `last`."""
        depth = last.depth + 1 if self._is_chained else 0
        return last.number + 1, last.end, last.length, time, depth


class Bundler:
    """Gathers what is to be sent on one connection. `take` gives it as a frame."""

    def __init__(self) -> None:
        self.count = 0  # messages and maps gathered
        self._gathered = bytearray()
        self._taken = 0  # bytes
        self._stream = ""
        self._expected: dict[str, _Forecast] = {}

    @property
    def size(self) -> int:
        return len(self._gathered)

    @property
    def is_full(self) -> bool:
        """A frame arrives whole or not at all, so they are small until a connection has lasted a while."""
        earned = max(self._taken // 4, FIRST_FULL_BYTES)
        return self.size >= min(earned, FULL_BYTES)

    def add(self, stream: str, message: Message) -> None:
        if stream != self._stream:
            self._stream = stream
            self._gathered += msgpack.packb(stream)
        expected = _forecast_of(stream, self._expected)
        correction = expected.correction_for(message)
        if isinstance(message, Segment) and correction is not None:
            self._gathered += msgpack.packb(correction) + msgpack.packb(message.payload)
        else:
            self._gathered += pack(message)
        expected.note(message)
        self.count += 1

    def add_map(self, packed: bytes) -> None:
        self._gathered += packed
        self.count += 1

    def take(self) -> bytes:
        frame = bytes(self._gathered)
        self._taken += len(frame)
        self._gathered.clear()
        self.count = 0
        return frame


class Unbundler:
    """Reads the frames of one connection, in order. After a DataError, that connection is of no more use."""

    def __init__(self) -> None:
        self._stream = ""
        self._expected: dict[str, _Forecast] = {}

    def replies(self, frames: Frames) -> Iterator[Item]:
        """Yield what a publisher has sent, be it a bundle or one reply of two frames."""
        match frames:
            case [bundle]:
                yield from self.read(bundle)
            case [b"", packed]:
                yield "", unpack_map(packed)
            case [name, packed]:
                yield name.decode(errors="replace"), unpack(packed)
            case _:
                raise DataError(f"malformed message: it has {len(frames)} frames")

    def read(self, frame: bytes) -> Iterator[Item]:
        values = _values_in(frame)
        for value in values:
            if isinstance(value, dict):
                yield "", value
            elif isinstance(value, str):
                self._stream = value
            else:
                yield self._stream, self._message(value, values)

    def _message(self, value: object, following: Iterator[object]) -> Message:
        if not self._stream:
            raise DataError("malformed message: it is of no stream")
        expected = _forecast_of(self._stream, self._expected)
        if type(value) is int:
            message = expected.segment(value, payload=next(following, None))
        else:
            message = message_of(value)
        expected.note(message)
        return message


def _forecast_of(stream: str, known: dict[str, _Forecast]) -> _Forecast:
    if stream not in known:
        if len(known) >= _MOST_REMEMBERED:  # both ends come here at the same message
            known.clear()
        known[stream] = _Forecast()
    return known[stream]


def _values_in(frame: bytes) -> Iterator[object]:
    size = max(len(frame), 1)  # or it would set a megabyte aside for each frame
    unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=size, read_size=size)
    unpacker.feed(frame)
    while unpacker.tell() < len(frame):
        try:
            value = unpacker.unpack()
        except Exception as error:  # msgpack's errors share no base class
            raise DataError(f"malformed message: not msgpack ({type(error).__name__})") from error
        yield value


def _bits_of(time: float) -> int:
    [bits] = _INTEGER.unpack(_FLOAT.pack(time))
    return int(bits)
