"""The decoder client."""

import asyncio
import logging
import threading
import weakref
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, Self, TypedDict, TypeVar, Unpack, cast, overload

from streamcoder.block import Block
from streamcoder.codec import Decoder, End, Header
from streamcoder.codec.header import describe_promises
from streamcoder.errors import DataError, UsageError
from streamcoder.monitor.findings import Finding, finding_of
from streamcoder.monitor.watcher import Ended
from streamcoder.signal import MAX_NAME
from streamcoder.source import Closing
from streamcoder.sparse import Dictionary
from streamcoder.stream.follower import is_new_stay
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.protocol import Request
from streamcoder.stream.subscriber import Subscriber
from streamcoder.times import When

Delivery = Header | Block | Ended | Finding | None  # None says that nothing came for a moment
Item = TypeVar("Item", bound=Block | Finding)

log = logging.getLogger(__name__)


class Subscription(Closing, Generic[Item]):
    """Decoded blocks, a segment each, and any findings, for `for` or `async for`. See `subscribe`."""

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        self._decoders: dict[str, Decoder] = {}
        self._steps = _decode(subscriber, self._decoders)
        self._lock = threading.Lock()  # since a ZeroMQ socket may be used by one thread at a time only
        self._closed = False
        self._interrupted = False
        self._fetch: asyncio.Future[Delivery | Literal[False]] | None = None
        # Left to the collector, ZeroMQ's context would wait for ever for sockets that it has lost sight of.
        weakref.finalize(self, subscriber.close).atexit = False

    def dictionary(self, stream: str) -> Dictionary:
        """The dictionary whose columns a block's `atoms` number."""
        if stream not in self._decoders:
            raise UsageError(f"nothing of a stream {stream!r} has arrived yet")
        return self._decoders[stream].header.dictionary

    def _quality_of(self, stream: str) -> str:
        """The bound of a stream whose blocks have begun to arrive, in words."""
        headers = [decoder.header for decoder in self._decoders.values() if decoder.header.stream == stream]
        leads = [lead for header in headers for lead in header.signal.leads]
        bounds = [bound for header in headers for bound in header.bounds]
        return describe_promises(leads, bounds)

    def __iter__(self) -> Iterator[Item]:
        if self._interrupted:
            log.warning("this subscription ended when it was interrupted; subscribe again")
        return (cast(Item, step) for step in self._deliveries() if isinstance(step, Block | Finding))

    async def __aiter__(self) -> AsyncIterator[Item]:
        while (step := await self._await_step()) is not False:
            if isinstance(step, Block | Finding):
                yield cast(Item, step)

    def close(self) -> None:
        """Leave the publishers. From any thread, this ends the iteration."""
        self._closed = True
        with self._lock:
            self._subscriber.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.to_thread(self.close)

    async def _await_step(self) -> Delivery | Literal[False]:
        # The fetch outlives a cancelled wait, or a timeout would lose its block.
        fetch = self._fetch or asyncio.ensure_future(asyncio.to_thread(self._next_step))
        self._fetch = fetch
        await asyncio.wait([fetch])
        self._fetch = None
        return fetch.result()

    def _deliveries(self) -> Iterator[Delivery]:
        """Headers, blocks, findings, ends of streams, and None whenever nothing came for a moment."""
        while (step := self._next_step()) is not False:
            yield step

    def _next_step(self) -> Delivery | Literal[False]:
        """Wait for the next delivery. False is the end."""
        if self._closed:  # before the lock, which `close` is waiting for
            return False
        with self._lock:
            if self._closed:
                return False
            try:
                return next(self._steps, False)
            except KeyboardInterrupt:  # it may have struck between two halves of a step
                self._interrupted = True
                raise


def _decode(subscriber: Subscriber, decoders: dict[str, Decoder]) -> Iterator[Delivery]:
    """Turn what arrives into deliveries, with one of the `decoders` for each stream."""
    with subscriber:
        for arrival in subscriber:
            if arrival is None:
                yield None
                continue
            stream, message, first_wanted = arrival
            name = stream[:MAX_NAME]
            if isinstance(message, dict):
                yield _finding(message, name)
            elif isinstance(message, Header):
                if stream in decoders and is_new_stay(decoders[stream].header, message):
                    yield Ended(name)
                decoders[stream] = Decoder(replace(message, stream=name))
                yield decoders[stream].header
            else:
                # An adaptive stream is sent from the restart point before the first sample that is wanted.
                for block in decoders[stream].decode_or_gap(message):
                    if block.end > first_wanted:
                        yield block
                if isinstance(message, End):
                    yield Ended(name)


def _finding(fields: dict[str, Any], stream: str) -> Finding | None:
    """None for a type of finding that this release does not know."""
    try:
        return finding_of(fields | {"stream": stream})
    except KeyError as error:
        raise DataError(f"malformed message: a finding lacks {error}") from error


class _Wishes(TypedDict, total=False):
    name: str | Sequence[str]
    since: When | None
    until: When | None
    annotations: bool
    key: KeyFile | None
    server_key: KeyFile | Sequence[KeyFile] | None
    timeout: float | None
    insecure: bool


@overload
def subscribe(
    *endpoints: str, findings: Literal[False] = False, **options: Unpack[_Wishes]
) -> Subscription[Block]: ...
@overload
def subscribe(
    *endpoints: str, findings: bool, **options: Unpack[_Wishes]
) -> Subscription[Block | Finding]: ...
def subscribe(
    *endpoints: str,
    name: str | Sequence[str] = (),
    since: When | None = None,
    until: When | None = None,
    annotations: bool = False,
    findings: bool = False,
    key: KeyFile | None = None,
    server_key: KeyFile | Sequence[KeyFile] | None = None,
    timeout: float | None = None,
    insecure: bool = False,
) -> Subscription[Any]:
    """Follow the streams at `endpoints`, or those that `name` picks, until they end.

    Each stream's blocks are contiguous: what cannot be filled in after an outage comes as a gap block.
    Only when a block's `stay` changes do the sample numbers begin anew, since it is then another subject's.
    `since` asks for history: a clock time, or seconds from the stream's start or, if negative, before now.
    With `until`, each stream ends after the segment that reaches it. Blocks have `annotations` on request.
    With `findings`, a daemon's Sparsity, Beat and Event objects come between the blocks.
    `key` is your secret key file and `server_key` the publisher's public one, or one for each endpoint.
    After `timeout` seconds without a publisher, iteration raises LinkError.
    A nats:// endpoint beyond this machine needs TLS and credentials, unless it is `insecure`.
    """
    names = [name] if isinstance(name, str) else name
    wish = Request.subscription(since, until, annotations, findings)
    return Subscription(Subscriber(endpoints, names, wish, key, server_key, timeout, insecure))
