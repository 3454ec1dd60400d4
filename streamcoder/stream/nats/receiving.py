"""A broker, made to look like a publisher, so that subscribers and feeds need to know no more of it.

One thread runs an event loop. It looks every few seconds for the streams that the request wants, and has a
task for each that reads its messages (reading.py). The tasks put the replies that a publisher would give
(protocol.py) into a queue, which the subscriber's thread empties. They pause while that is full.

A publisher has only its present timeline, but a broker has all. The next one is announced as a daemon
announces a stream that a reload has replaced.
"""

import asyncio
import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import Any

from nats.errors import Error as NatsError

from streamcoder.codec import End, Gap, Header, Segment, pack
from streamcoder.codec.annotations import without_annotations
from streamcoder.errors import LinkError, StreamcoderError
from streamcoder.guard import Backoff
from streamcoder.spelling import spelled
from streamcoder.stream.backlog import not_held, part_of
from streamcoder.stream.channel import pack_without_remarks
from streamcoder.stream.connection import FIRST_CONTACT, FIRST_PAUSE, LONGEST_PAUSE, USUAL_SILENCE
from streamcoder.stream.links.ends import GATHERING_SECONDS, MANY_STREAMS, let_messages_gather
from streamcoder.stream.nats.broker import Broker
from streamcoder.stream.nats.layout import Stored, Subject, streams_in
from streamcoder.stream.nats.reading import (
    Beginning,
    find_beginning,
    is_dated_by_stamps,
    messages_from,
    patiently,
)
from streamcoder.stream.protocol import MAX_STREAMS, Frames, Request, notice
from streamcoder.stream.waker import Waker
from streamcoder.times import parse_time, sample_at

QUEUED_REPLIES = 1024
SEARCHES = 256  # streams whose beginning is looked for at once
LOOK_SECONDS = 1.0  # between looks for new streams
FULL_PAUSE = 0.01  # seconds


class BrokerConnection:
    """It is a `Dialler`, and belongs to the subscriber's thread."""

    patience = FIRST_CONTACT

    def __init__(self, broker: Broker, request: Callable[[], Request]) -> None:
        self.endpoint = broker.address
        self.met = False
        self.quiet = 0.0
        self.usual_silence = USUAL_SILENCE
        self._broker = broker
        self._request = request
        self._silent = 0.0
        self._backoff = Backoff(FIRST_PAUSE, LONGEST_PAUSE)
        self._session = _Session(broker, request(), pause=0)

    @property
    def pollable(self) -> list[Any]:
        return [self._session.waker.descriptor]

    def unanswered(self) -> LinkError:
        trouble = self._session.trouble or f"{self.endpoint} does not answer"
        return LinkError(f"{trouble}; check that a NATS server with JetStream runs there")

    def receive(self) -> Frames | None:
        frames = self._session.take()
        if frames:
            self.met = True
            self.quiet = 0.0
            self._silent = 0.0
        return frames

    def works(self) -> None:
        self._backoff.reset()

    def idle(self, seconds: float) -> None:
        if refusal := self._session.refusal:
            raise LinkError(refusal)
        self._silent += seconds
        if not self.met or self._silent > USUAL_SILENCE:
            self.quiet += seconds

    def renew(self) -> None:
        self.close()
        self._session = _Session(self._broker, self._request(), self._backoff.next_pause())

    def close(self, farewell: bytes = b"") -> None:
        self._session.close()


class _Session:
    """The thread that serves one request, after a `pause` in seconds."""

    def __init__(self, broker: Broker, request: Request, pause: float) -> None:
        self.waker = Waker()
        self.trouble: str | None = None
        self.refusal: str | None = None
        self._broker = broker
        self._request = request
        self._replies: deque[Frames] = deque()
        self._relays: dict[str, _Relay] = {}
        self._closing = asyncio.Event()
        self._pausing = asyncio.Lock()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, args=[pause], name="broker", daemon=True)
        self._thread.start()

    def take(self) -> Frames | None:
        if not self._replies:
            self.waker.clear()  # before the last look, so that no wake is lost
        if not self._replies:
            return None
        return self._replies.popleft()

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has ended
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(2)
        self.waker.close()

    # The rest runs in the loop's thread.

    def _run(self, pause: float) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve_until_closed(pause))

    async def _serve_until_closed(self, pause: float) -> None:
        serving = asyncio.create_task(self._serve(pause))
        await self._closing.wait()
        serving.cancel()
        await asyncio.wait([serving], timeout=1)

    async def _serve(self, pause: float) -> None:
        await asyncio.sleep(pause)
        client = None
        try:
            client = await self._broker.connect(self._note_trouble)
            if self._request.findings:
                raise LinkError("a broker has no findings; only a daemon with a monitor does")
            if self._request.ask == "list":
                await self._list(client)
            else:
                await self._follow(client)
        except* Exception as errors:
            self._put(notice("refused", reason=self._reason_for(errors.exceptions[0])))
        finally:
            if client:
                with contextlib.suppress(Exception):
                    await client.close()

    def _reason_for(self, error: Exception) -> str:
        if isinstance(error, StreamcoderError):
            return str(error)
        return spelled(self._broker.explain(error)[0])

    def _note_trouble(self, trouble: str, is_refusal: bool) -> None:
        self.trouble = trouble
        if is_refusal:
            self.refusal = trouble

    def _put(self, frames: Frames) -> None:
        self._replies.append(frames)
        if len(self._replies) == 1:
            self.waker.wake()

    async def _gather(self) -> None:
        """With many streams, stop the whole loop for moments, so that each read has many messages."""
        while True:
            has_many = len(self._relays) >= MANY_STREAMS
            running_seconds = GATHERING_SECONDS / 10 if has_many else LOOK_SECONDS
            await asyncio.sleep(running_seconds)
            let_messages_gather(len(self._relays))

    async def _await_room(self) -> None:
        async with self._pausing:  # so that one task looks, and not thousands
            while len(self._replies) > QUEUED_REPLIES // 2:
                await asyncio.sleep(FULL_PAUSE)

    async def _names(self, client: Any) -> list[str]:
        async def ask() -> list[str]:
            if client.is_closed:
                raise LinkError(self.trouble or "the broker has closed the connection")
            try:
                return await streams_in(client)
            except NatsError as error:
                self._note_trouble(*self._broker.explain(error))
                raise

        return await patiently(ask)

    async def _list(self, client: Any) -> None:
        streams = []
        for name in (await self._names(client))[:MAX_STREAMS]:
            subject = Subject(client, name)
            if last := await patiently(subject.last):
                opening = await subject.first_that(Header, last.opening)
                header = opening.message if opening else None
                packed = pack_without_remarks(header) if isinstance(header, Header) else None
                ended = isinstance(last.message, End)
                streams.append({"name": name, "header": packed, "end": last.end, "ended": ended})
        self._put(notice("streams", streams=streams))

    async def _follow(self, client: Any) -> None:
        request = self._request
        searching = asyncio.Semaphore(SEARCHES)
        earlier: set[str] | None = None  # the streams that were there before the request

        async def relay(name: str, is_new: bool) -> None:
            subject = Subject(client, name)
            beginning = Beginning()
            if not is_new:
                async with searching:
                    beginning = await patiently(lambda: find_beginning(subject, name, request))
            self._relays[name].begin_at(beginning)
            async for stored in messages_from(client, subject, beginning.sequence):
                self._relays[name].take(stored)
                if len(self._replies) > QUEUED_REPLIES:
                    await self._await_room()

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._gather())
            while True:
                present = await self._names(client)
                is_first_look = earlier is None
                if earlier is None:
                    earlier = set(present)
                # A stream that is asked for by name is waited for, since a broker cannot know all names.
                wanted = request.streams or filter(request.wants, present)
                added = [name for name in dict.fromkeys(wanted) if name not in self._relays]
                if len(self._relays) + len(added) > MAX_STREAMS:
                    raise LinkError(f"it has over {MAX_STREAMS} such streams; choose among them by name")
                for name in added:
                    self._relays[name] = _Relay(name, request, self._put)
                    tasks.create_task(relay(name, is_new=name not in earlier))
                if added or is_first_look:
                    self._welcome()
                elif not self._replies:
                    self._put(notice("alive"))
                await asyncio.sleep(LOOK_SECONDS)

    def _welcome(self) -> None:
        self._put(notice("welcome", streams=list(self._relays), lasting=True, findings=False))
        for relay in self._relays.values():
            relay.announce_again()


class _Relay:
    """Turns one stream's messages into replies, which it gives to `put`. It has no I/O."""

    def __init__(self, name: str, request: Request, put: Callable[[Frames], None]) -> None:
        self._name = name
        self._request = request
        self._put = put
        self._beginning = Beginning()
        self._opening: Stored | None = None  # the header under which the messages are being given
        self._position = 0  # the sample after the last message that was given
        self._wanted = 0
        self._is_announced = False
        self._has_ended = False
        self._is_done = False  # it has reached the request's end

    def begin_at(self, beginning: Beginning) -> None:
        self._beginning = beginning

    def announce_again(self) -> None:
        if self._is_announced and not self._has_ended:
            self._announce(is_resumed=True)

    def take(self, stored: Stored) -> None:
        message = stored.message
        if self._is_done:
            return
        if isinstance(message, Header):
            self._take_header(stored, message)
            return
        if self._opening is None or stored.timeline != self._opening.timeline or self._has_ended:
            return  # its header has expired, or it is a stray repeat
        if isinstance(message, End):
            self._end()
        elif message.end > self._position:
            self._take_samples(message)

    def _take_header(self, stored: Stored, header: Header) -> None:
        earlier = self._opening
        is_same_timeline = earlier is not None and earlier.timeline == stored.timeline
        if earlier and is_same_timeline and earlier.message == header and not self._has_ended:
            return
        if earlier and not self._is_announced:  # the time asked for lies beyond that timeline
            self._beginning = Beginning()

        self._opening = stored
        self._has_ended = False
        if earlier and self._is_announced:
            if not is_same_timeline:
                self._position = stored.start
            self._wanted = self._position
            self._announce(is_resumed=is_same_timeline)
            return

        beginning = self._beginning
        self._wanted = max(beginning.wanted, stored.start)
        self._position = stored.start
        if beginning.is_resumed and beginning.wanted >= stored.start:
            self._position = beginning.wanted
            self._announce(is_resumed=True)

    def _take_samples(self, message: Segment | Gap) -> None:
        header = self._header
        if not self._is_announced:
            # Only an adaptive stream needs its decoder led in.
            if header.profile == "plain" and message.end <= self._wanted:
                self._position = message.end
                return
            self._announce(is_resumed=False)
        if message.start > self._position:
            self._give(not_held(self._position, message.start))
        elif message.start < self._position:
            message = part_of(message, self._position, message.end)
        self._give(message)
        if self._reaches_the_end(message):
            self._end()
            self._is_done = True

    @property
    def _header(self) -> Header:
        assert self._opening and isinstance(self._opening.message, Header)
        return self._opening.message

    def _announce(self, is_resumed: bool) -> None:
        assert self._opening
        self._is_announced = True
        token = f"{self._opening.timeline}/{self._opening.sequence}"
        place = {"position": self._position, "wanted": self._wanted, "resumed": is_resumed}
        self._put(notice("start", stream=self._name, token=token, reloaded=True, **place))
        header = replace(self._header, stream=self._name)
        packed = pack(header) if self._request.annotations else pack_without_remarks(header)
        self._put([self._name.encode(), packed])

    def _give(self, message: Segment | Gap) -> None:
        if not self._request.annotations:
            message = without_annotations(message)
        self._put([self._name.encode(), pack(message)])
        self._position = message.end

    def _end(self) -> None:
        if not self._is_announced:
            self._announce(is_resumed=False)
        self._put([self._name.encode(), pack(End(self._position))])
        self._has_ended = True

    def _reaches_the_end(self, message: Segment | Gap) -> bool:
        if self._request.end is None:
            return False
        header = self._header
        end = parse_time(self._request.end)
        if not (isinstance(end, datetime) and is_dated_by_stamps(header)):
            return message.end >= sample_at(header.signal, end)
        stamp = message.time if isinstance(message, Segment) else None
        return (stamp or -math.inf) + message.length / header.signal.rate >= end.timestamp()
