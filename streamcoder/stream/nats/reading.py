"""One stream out of JetStream: where to begin, and then its messages in order."""

import asyncio
import json
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from nats.errors import Error as NatsError
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy

from streamcoder.codec import Header, Segment
from streamcoder.guard import Backoff
from streamcoder.stream.nats.layout import STORE, Stored, Subject, stored_from
from streamcoder.stream.protocol import Request
from streamcoder.times import parse_time, sample_at

Result = TypeVar("Result")

BATCH = 256  # messages that are asked for at once
BATCH_BYTES = 2**23
# In seconds.
PULL_SECONDS = 4.0  # for which such a request stands
PULL_SLACK = 2.0  # by which its answer may be late, before the server counts as lost
UNUSED_SECONDS = 30.0  # after which JetStream forgets a consumer
FIRST_RETRY = 0.1
LAST_RETRY = 2.0

_PULL_IS_OVER = ("404", "408", "409")  # statuses


class Beginning(NamedTuple):
    """Reading begins at the header with this `sequence` number, or at the first one after it."""

    sequence: int = 1
    wanted: int = 0  # the first sample that was asked for, in that header's timeline
    is_resumed: bool = False  # the reader has the samples before `wanted`, and its decoder


async def patiently(question: Callable[[], Awaitable[Result]]) -> Result:
    """Ask until it is answered, which it is not while a server is away or a leader is being elected."""
    backoff = Backoff(FIRST_RETRY, LAST_RETRY)
    while True:
        try:
            return await question()
        except (NatsError, OSError):
            await asyncio.sleep(backoff.next_pause())


async def find_beginning(subject: Subject, stream: str, request: Request) -> Beginning:
    """Where a stream that was there before the `request` is to begin."""
    last = await subject.last()
    if last is None:
        return Beginning()
    if stream in request.resume:
        token, position = request.resume[stream]
        return await _at_sample(subject, last, token.partition("/")[0], position, is_resumed=True)
    if request.since is None and request.start is None:
        return Beginning(last.opening, last.end)

    is_from_the_start = request.start is None and (request.since or 0) >= 0
    opening = await subject.first_that(Header, 1 if is_from_the_start else last.opening)
    if opening is None or not isinstance(opening.message, Header):
        return Beginning()
    header = opening.message
    if request.start is None:
        origin = 0 if is_from_the_start else last.end
        sample = sample_at(header.signal, request.since or 0.0, origin)
        return await _at_sample(subject, last, opening.timeline, max(sample, 0))

    when = parse_time(request.start)
    assert isinstance(when, datetime)
    if is_dated_by_stamps(header):
        return await _at_stamp(subject, last, when.timestamp(), header.signal.rate)
    return await _at_sample(subject, last, opening.timeline, max(sample_at(header.signal, when), 0))


def is_dated_by_stamps(header: Header) -> bool:
    """A replay's stamps say when it was played, which is all there is to go by unless it has a start time."""
    return header.stamped or header.signal.start_time is None


async def _at_sample(
    subject: Subject, last: Stored, timeline: str, sample: int, is_resumed: bool = False
) -> Beginning:
    def is_not_after(stored: Stored) -> bool:
        return (stored.timeline, stored.start) <= (timeline, sample)

    found = last if is_not_after(last) else await subject.last_where(is_not_after, last)
    if found is None:  # it has expired
        return Beginning()
    if found.timeline != timeline:
        return Beginning(found.sequence + 1)
    return Beginning(found.opening, sample, is_resumed)


async def _at_stamp(subject: Subject, last: Stored, time: float, rate: float) -> Beginning:
    def stamp_of(stored: Stored) -> float:
        assert isinstance(stored.message, Segment)
        return stored.message.time or -math.inf

    found = await subject.last_where(lambda stored: stamp_of(stored) <= time, last, Segment)
    if found is None or not math.isfinite(stamp_of(found)):
        return Beginning()
    return Beginning(found.opening, found.start + round((time - stamp_of(found)) * rate))


async def messages_from(client: Any, subject: Subject, sequence: int) -> AsyncIterator[Stored]:
    """Yield the subject's messages from that `sequence` number on, for ever, whichever servers come and go.

    A consumer in JetStream holds only the place. If it is lost or skips a message, a new one is made.
    """
    backoff = Backoff(FIRST_RETRY, LAST_RETRY)
    while True:
        try:
            async for stored in _consume(client, subject, sequence):
                sequence = stored.sequence + 1
                backoff.reset()
                yield stored
        except (NatsError, OSError):
            pass
        await asyncio.sleep(backoff.next_pause())


async def _consume(client: Any, subject: Subject, sequence: int) -> AsyncIterator[Stored]:
    """Yield what one consumer gives, for as long as that works."""
    config = ConsumerConfig(
        filter_subject=subject.name,
        deliver_policy=DeliverPolicy.BY_START_SEQUENCE,
        opt_start_seq=sequence,
        ack_policy=AckPolicy.NONE,
        inactive_threshold=UNUSED_SECONDS,
        mem_storage=True,
        num_replicas=1,
    )
    consumer = await subject.jetstream.add_consumer(STORE, config)
    pull_subject = f"$JS.API.CONSUMER.MSG.NEXT.{STORE}.{consumer.name}"
    pull = json.dumps({"batch": BATCH, "max_bytes": BATCH_BYTES, "expires": round(PULL_SECONDS * 1e9)})
    replies: asyncio.Queue[Any] = asyncio.Queue()  # which holds one batch at most
    inbox = await client.subscribe(client.new_inbox(), cb=replies.put)
    delivered = 0
    try:
        while True:
            await client.publish(pull_subject, pull.encode(), reply=inbox.subject)
            for _ in range(BATCH):
                async with asyncio.timeout(PULL_SECONDS + PULL_SLACK):
                    reply = await replies.get()
                if not reply.reply:  # it is a status, and no message
                    if (reply.headers or {}).get("Status") in _PULL_IS_OVER:
                        break
                    return
                numbers = reply.metadata.sequence
                delivered += 1
                if numbers.consumer != delivered:
                    return
                yield stored_from(numbers.stream, reply.headers, reply.data)
    finally:
        if not client.is_closed:
            await inbox.unsubscribe()
