"""How our messages lie in JetStream, and how one is found. docs/nats.md describes this for other clients.

A stream's subject is `streamcoder.` and its name, in which all but letters, digits, `_` and `-` is escaped.
Each message's body is as docs/format.md specifies, and it has two labels:

    Nats-Msg-Id            the subject, the timeline, the first sample and the kind. JetStream drops a message
                           whose id it has seen in the last minutes, so one that is in doubt can be sent
                           again.
    Streamcoder-Opening    the sequence number of the last header before it

The header is repeated before the first restart point of each period. So any message leads in one step to a
place where decoding can begin. And since a subject's messages are in order, any is found by bisection.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote

from nats.js.errors import NotFoundError

from streamcoder.codec import Header, Message, unpack
from streamcoder.errors import DataError
from streamcoder.timelines import is_timeline

STORE = "STREAMCODER"  # JetStream's name for what it calls a stream
PREFIX = "streamcoder."
REQUEST_SECONDS = 5.0  # for an answer of JetStream's

_ID = "Nats-Msg-Id"
_OPENING = "Streamcoder-Opening"


class Stored(NamedTuple):
    """A message in JetStream. A header's `start` is the sample at which the messages after it begin."""

    sequence: int
    timeline: str
    start: int
    opening: int  # the sequence number of its header
    message: Message
    packed: bytes

    @property
    def end(self) -> int:
        if isinstance(self.message, Header):
            return self.start
        return self.message.end


def subject_of(stream: str) -> str:
    def escaped(sign: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in sign[0].encode())

    return PREFIX + re.sub(r"[^A-Za-z0-9_-]", escaped, stream)


def stream_of(subject: str) -> str | None:
    """None if it is no subject that `subject_of` gives."""
    stream = unquote(subject.removeprefix(PREFIX))
    if subject_of(stream) != subject or not stream.isprintable():
        return None
    return stream


def labels_for(subject: str, timeline: str, start: int, message: Message, opening: int) -> dict[str, str]:
    labels = {_ID: f"{subject} {timeline} {start} {type(message).__name__.lower()}"}
    if not isinstance(message, Header):
        labels[_OPENING] = str(opening)
    return labels


def stored_from(sequence: int, labels: dict[str, str] | None, packed: bytes) -> Stored:
    """Raises DataError unless it is one of ours."""
    labels = labels or {}
    message = unpack(packed)
    match labels.get(_ID, "").split(), labels.get(_OPENING, str(sequence)):
        case [_, timeline, start, _], opening if is_timeline(timeline) and (start + opening).isdecimal():
            return Stored(sequence, timeline, int(start), int(opening or sequence), message, packed)
    raise DataError(f"malformed message: number {sequence} in JetStream lacks its labels")


class Subject:
    """One stream's messages in JetStream. Each question is a request, which raises if it is not answered."""

    def __init__(self, client: Any, stream: str) -> None:
        self.name = subject_of(stream)
        self.jetstream = client.jetstream(timeout=REQUEST_SECONDS)

    async def last(self) -> Stored | None:
        return await self._get(subject=self.name)

    async def first_from(self, sequence: int) -> Stored | None:
        return await self._get(seq=max(sequence, 1), subject=self.name, next=True)

    async def first_that(self, kind: type[Message], sequence: int) -> Stored | None:
        """The first message of that `kind`, from `sequence` on."""
        stored = await self.first_from(sequence)
        while stored and not isinstance(stored.message, kind):
            stored = await self.first_from(stored.sequence + 1)
        return stored

    async def last_where(
        self, holds: Callable[[Stored], bool], last: Stored, kind: type[Message] | None = None
    ) -> Stored | None:
        """The last message for which a test `holds`, as it does for all before. It may be of one `kind`."""
        found = None
        low = 1
        high = last.sequence
        while low <= high:
            middle = (low + high) // 2
            stored = await (self.first_that(kind, middle) if kind else self.first_from(middle))
            if stored and stored.sequence <= high and holds(stored):
                found = stored
                low = stored.sequence + 1
            else:
                high = middle - 1
        return found

    async def _get(self, **which: object) -> Stored | None:
        try:
            found = await self.jetstream.get_msg(STORE, **which)
        except NotFoundError:  # also if nobody has set JetStream up yet
            return None
        return stored_from(found.seq, found.headers, found.data or b"")


async def streams_in(client: Any) -> list[str]:
    """The names of all streams that have messages."""
    try:
        info = await client.jetstream(timeout=REQUEST_SECONDS).stream_info(
            STORE, subjects_filter=f"{PREFIX}>"
        )
    except NotFoundError:
        return []
    return list(filter(None, map(stream_of, sorted(info.state.subjects or ()))))
