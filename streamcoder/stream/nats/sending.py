"""A gateway's outboxes to JetStream.

One thread runs an event loop, with a task for each stream. A task asks JetStream for its subject's last
message, and goes on from there. It sends one message at a time and waits for its acknowledgement, so none can
overtake another. After any failure it begins again with that question, so none is lost or stored twice.
"""

import asyncio
import contextlib
import logging
import threading
import time
from typing import Any

from nats.errors import Error as NatsError
from nats.errors import MaxPayloadError
from nats.js.errors import APIError, NotFoundError

from streamcoder.codec import Body, End, Header, Message, Segment, is_restart, pack
from streamcoder.errors import DataError, LinkError
from streamcoder.guard import Backoff, LoopGuard
from streamcoder.spelling import spelled
from streamcoder.stream.links.ends import Offer, Outbox
from streamcoder.stream.links.wire import heartbeat_seconds
from streamcoder.stream.nats.broker import Broker
from streamcoder.stream.nats.layout import PREFIX, REQUEST_SECONDS, STORE, Stored, Subject, labels_for

REPLICAS = 3
TRIES_FOR_ALL_REPLICAS = 8  # a cluster may still be forming, so only after these does it make do with two
_NOT_CLUSTERED = 10074  # JetStream's code for replicas that are asked of a lone server

# In seconds.
FIRST_RETRY = 0.1
LAST_RETRY = 5.0
WARNING_SECONDS = 3.0  # of trouble, before the user is told; a cluster elects a new leader sooner

log = logging.getLogger(__name__)


class BrokerSender:
    """It is a `Sender`."""

    def __init__(self, broker: Broker, guard: LoopGuard) -> None:
        self.address = broker.address
        self.refusal: str | None = None
        self._broker = broker
        self._guard = guard
        self._loop = asyncio.new_event_loop()

        # Of the loop's thread.
        self._client: Any = None
        self._connected = asyncio.Event()
        self._closing = asyncio.Event()
        self._patience = 0.0
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._busy: set[str] = set()  # the streams that have something to send
        self._timelines: dict[str, set[str]] = {}  # by stream: those that it has offered
        self._setting_up = asyncio.Lock()
        self._is_set_up = False
        self._failed_setups = 0
        self._troubled_since: float | None = None
        self._has_warned = False

        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    @property
    def is_connected(self) -> bool:
        return bool(self._client and self._client.is_connected) and not self._has_warned

    def add(self, outbox: Outbox) -> None:
        self._call(self._begin, outbox)

    def close(self, patience: float) -> None:
        self._patience = patience
        self._call(self._closing.set)
        self._thread.join(patience + 1)

    def _call(self, *function_and_arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(*function_and_arguments)

    # The rest runs in the loop's thread.

    def _run(self) -> None:
        with (
            self._guard.running("the link to the broker"),
            asyncio.Runner(loop_factory=lambda: self._loop) as runner,
        ):
            runner.run(self._serve())

    async def _serve(self) -> None:
        connecting = asyncio.create_task(self._stay_connected())
        await self._closing.wait()
        deadline = time.monotonic() + self._patience
        while self._busy and self.is_connected and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for task in [connecting, *self._tasks.values()]:
            task.cancel()
        if self._client:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(self._client.close(), 0.5)

    async def _stay_connected(self) -> None:
        """The client connects again by itself, unless a server has thrown it out."""
        while True:
            if self._client is None or self._client.is_closed:
                self._connected.clear()
                try:
                    self._client = await self._broker.connect(self._note_trouble)
                    self._connected.set()
                except (NatsError, OSError) as error:
                    self._note_trouble(*self._broker.explain(error))
            await asyncio.sleep(LAST_RETRY)

    def _begin(self, outbox: Outbox) -> None:
        if earlier := self._tasks.get(outbox.name):
            earlier.cancel()
        has_more = asyncio.Event()
        outbox.notify(lambda: self._call(has_more.set))
        self._tasks[outbox.name] = asyncio.create_task(self._send_until_delivered(outbox, has_more))

    async def _send_until_delivered(self, outbox: Outbox, has_more: asyncio.Event) -> None:
        backoff = Backoff(FIRST_RETRY, LAST_RETRY)
        self._busy.add(outbox.name)
        while not outbox.is_delivered:
            try:
                await self._connected.wait()
                await self._set_up()
                await self._send_timeline(outbox, has_more, backoff)
                continue
            except MaxPayloadError:
                trouble = f"a message of {outbox.name!r} is past the max_payload of {self.address}"
                self._note_trouble(trouble, is_refusal=True)
            except (LinkError, DataError) as error:
                self._note_trouble(f"{self.address}: {error}", is_refusal=isinstance(error, LinkError))
            except (NatsError, OSError) as error:
                self._is_set_up = False  # in case it has been deleted
                self._note_trouble(*self._broker.explain(error))
            except Exception as error:
                self._guard.report("the link to the broker", error)
            await asyncio.sleep(backoff.next_pause())
        self._busy.discard(outbox.name)

    async def _set_up(self) -> None:
        """Make JetStream's stream, unless it is there. One that an operator has made is left as it is."""
        async with self._setting_up:
            if self._is_set_up:
                return
            jetstream = self._client.jetstream(timeout=REQUEST_SECONDS)
            try:
                await jetstream.stream_info(STORE)
            except NotFoundError:
                await self._add_store(jetstream)
            self._is_set_up = True

    async def _add_store(self, jetstream: Any) -> None:
        settings = {"name": STORE, "subjects": [f"{PREFIX}>"], "max_age": self._broker.max_age}
        replicas = REPLICAS if self._failed_setups < TRIES_FOR_ALL_REPLICAS else 2
        try:
            await jetstream.add_stream(num_replicas=replicas, **settings)
        except APIError as error:
            if error.err_code != _NOT_CLUSTERED:
                self._failed_setups += 1
                raise
            await jetstream.add_stream(num_replicas=1, **settings)

    async def _send_timeline(self, outbox: Outbox, has_more: asyncio.Event, backoff: Backoff) -> None:
        """Until the outbox offers another, or is delivered."""
        has_more.clear()
        offer = outbox.offer()
        if offer is None:
            await self._idle(outbox, has_more)
            return
        own_timelines = self._timelines.setdefault(outbox.name, set())
        own_timelines.add(offer.timeline)
        writer = _SubjectWriter(Subject(self._client, outbox.name), offer, own_timelines)
        position = await writer.find_position()
        outbox.seek(position)
        outbox.confirm(position)
        self._note_success()

        while outbox.offer() is offer:
            has_more.clear()
            message = outbox.next()
            if message is None:
                await self._idle(outbox, has_more)
                continue
            await writer.write(message)
            backoff.reset()
            if isinstance(message, End):
                outbox.confirm_end()
                return
            outbox.confirm(message.end)

    async def _idle(self, outbox: Outbox, has_more: asyncio.Event) -> None:
        self._busy.discard(outbox.name)
        await has_more.wait()
        self._busy.add(outbox.name)

    def _note_trouble(self, trouble: str, is_refusal: bool) -> None:
        if is_refusal:
            self.refusal = spelled(trouble)
            return
        self._troubled_since = self._troubled_since or time.monotonic()
        if not self._has_warned and time.monotonic() >= self._troubled_since + WARNING_SECONDS:
            self._has_warned = True
            log.warning("%s; the messages wait, and it is tried again", trouble)

    def _note_success(self) -> None:
        if self._has_warned:
            log.info("%s takes messages again", self.address)
        self.refusal = None
        self._troubled_since = None
        self._has_warned = False


class _SubjectWriter:
    """Appends one timeline to a subject, with its header where that is due."""

    def __init__(self, subject: Subject, offer: Offer, own_timelines: set[str]) -> None:
        self._subject = subject
        self._offer = offer
        self._own_timelines = own_timelines
        self._opening = 0  # the sequence number of the last header
        self._opened_period: int | None = None  # the restart period in which this writer last sent one

    async def find_position(self) -> int:
        last = await self._subject.last()
        if last is None:
            return self._offer.first
        if last.timeline == self._offer.timeline:
            self._opening = last.opening
            return last.end
        if last.timeline not in self._own_timelines and not isinstance(last.message, End):
            await self._await_silence(last)
        return self._offer.first

    async def write(self, message: Body) -> None:
        header = self._offer.header
        period = message.start // (header.restart * header.segment)
        is_due = is_restart(message) and period != self._opened_period and not isinstance(message, End)
        if is_due or not self._opening:
            if self._opening:
                self._check_alone(await self._subject.last())
            self._opening = await self._publish(message.start, header)
            self._opened_period = period
        await self._publish(message.start, message)

    async def _publish(self, start: int, message: Message) -> int:
        subject = self._subject
        labels = labels_for(subject.name, self._offer.timeline, start, message, self._opening)
        acknowledgement = await subject.jetstream.publish(subject.name, pack(message), headers=labels)
        return int(acknowledgement.seq)

    async def _await_silence(self, last: Stored) -> None:
        """The subject has another's unfinished timeline. That may be dead, or two may have one name."""
        opening = await self._subject.first_from(last.opening)
        if opening and isinstance(opening.message, Header):
            await asyncio.sleep(heartbeat_seconds(opening.message))
        latest = await self._subject.last()
        if latest and latest.sequence != last.sequence and isinstance(latest.message, Segment):
            self._check_alone(latest)

    def _check_alone(self, last: Stored | None) -> None:
        if last and last.timeline not in self._own_timelines:
            raise LinkError(
                f"another gateway is sending a stream {self._offer.stream!r}; give it another name"
            )
