"""The publishing socket.

It is a ROUTER rather than a PUB, which drops silently or stalls everyone. Each subscriber has its own
place in each stream's history, so a slow one only falls behind, and live delivery and backfill are one.
"""

import contextlib
import logging
import math
import queue
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import zmq

from streamcoder.errors import DataError, UsageError
from streamcoder.source import Closing
from streamcoder.stream import broadcast, protocol
from streamcoder.stream.channel import Channel
from streamcoder.stream.keys import Guard, KeyFile, check_access, key_pair, public_key
from streamcoder.stream.protocol import Frames, Request, notice
from streamcoder.stream.roster import Peer, Roster
from streamcoder.stream.sockets import ConnectionLimit, bind
from streamcoder.stream.workers import Workers

REVOKED = "your key is no longer allowed"
TURN = 64  # messages to one subscriber, or requests read, before the others get their turn
RETRY_SECONDS = 0.01  # for a subscriber whose socket is full

# As plain integers, since combining the enums takes longer than sending.
_MORE, _LAST = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)

log = logging.getLogger(__name__)


class Publisher(Closing):
    """Serves the `streams` named from a thread of its own. Fill `channels` from any thread.

    `lasting` tells subscribers that this is a service, which is worth waiting for when it goes away. With
    `findings`, each channel is given a feed of those. `pub` is the endpoint of a PUB socket.
    `unnamed` says that the stream is called after its source's file, which subscribers should not store.
    """

    def __init__(
        self,
        endpoint: str,
        streams: Sequence[str],
        *,
        history: float = math.inf,
        key: KeyFile | None = None,
        allow: Sequence[KeyFile] = (),
        insecure: bool = False,
        lasting: bool = False,
        awaited: int = 0,
        pub: str | None = None,
        findings: bool = False,
        unnamed: bool = False,
    ) -> None:
        for bound in filter(None, (endpoint, pub)):
            check_access(bound, key, allow, insecure)
        for name in streams:
            protocol.check_stream_name(name)
        self.channels = {name: Channel(name, self._changed, history) for name in streams}
        self._history = history
        self._requests: Counter[bytes] = Counter()
        self._commands: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._updated: set[Channel] = set()
        self._waking = False  # since `_updated` was last emptied
        self._closing_at = math.inf
        self.alive = True
        self._progress = threading.Condition()
        self._context = zmq.Context()
        self._reader = Workers(1, "backlog")
        self.roster = Roster(self.channels, lasting, awaited, self._reader, findings, unnamed)
        try:
            keys = key_pair(key) if key else None
            self._guard = Guard(self._context, map(public_key, allow)) if key else None
            self._socket = self._router()
            self._limit = ConnectionLimit(self._socket)
            self.endpoint = bind(self._socket, endpoint, keys, b"streamcoder")
            self.broadcast = (
                broadcast.Broadcast(self._context, pub, keys, self.roster.add_listener()) if pub else None
            )
        except BaseException:
            self._reader.close()
            self._context.destroy(linger=0)
            raise
        self._waker, self._woken = socket.socketpair()
        self._waker.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self._thread.start()

    def wait_for(self, condition: Callable[[Roster], bool], timeout: float | None = None) -> None:
        with self._progress:
            self._progress.wait_for(lambda: condition(self.roster) or not self.alive, timeout)

    def close(self, patience: float = 0.2) -> None:
        """Send what can be sent within `patience` seconds, and stop."""
        if self._closing_at == math.inf:
            self._closing_at = time.monotonic() + patience
            self._wake()
            self._thread.join()
            for limit in self._limits():
                limit.close()
            self._reader.close()
            self._context.destroy(linger=round(min(1000 * patience, 2**31 - 1)))
            self._waker.close()
            self._woken.close()

    def open_anew(self, names: Iterable[str]) -> None:
        """Add channels, or replace those that have stopped. Their subscribers go on with the new ones."""
        channels = {name: Channel(name, self._changed, self._history) for name in names}
        for channel in channels.values():
            channel.by_reload = True
        self._run_there(lambda: self.channels.update(channels))

    def remove(self, names: Iterable[str]) -> None:
        """Offer streams no longer. Their subscribers still get the rest."""
        self._run_there(lambda: [self.channels.pop(name) for name in names])

    def allow(self, keys: Iterable[bytes]) -> None:
        """Admit these public keys only, and drop the clients that have any other."""

        def revoke(guard: Guard) -> None:
            if broadcast.DOMAIN in guard.allow(keys) and self.broadcast:
                self.broadcast.hang_up()
            for identity, peer in list(self.roster.connected.items()):
                if not guard.allows(peer.key):
                    log.warning("cut off a client whose key is no longer allowed")
                    self._reply(identity, notice("refused", reason=REVOKED))
                    del self.roster.connected[identity]

        if self._guard:
            self._run_there(partial(revoke, self._guard))

    def _run_there(self, command: Callable[[], object]) -> None:
        """In the publisher's thread."""
        done = threading.Event()

        def run() -> None:
            command()
            self.roster.follow_changes(anew=True)
            done.set()

        self._commands.put(run)
        self._wake()
        self.wait_for(lambda _: done.is_set())

    def _router(self) -> zmq.Socket[bytes]:
        router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = True  # a full or absent subscriber raises, rather than losing the message
        router.sndhwm, router.rcvhwm = protocol.QUEUED_MESSAGES, 8
        router.maxmsgsize = protocol.MAX_REQUEST_BYTES
        return router

    def _changed(self, channel: Channel) -> None:
        self._updated.add(channel)
        if not self._waking:
            self._waking = True
            self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # a full socket wakes the thread already
            self._waker.send(b"!")

    # The rest runs in the publisher's thread, which alone touches the sockets.

    def _run(self) -> None:
        try:
            self._serve()
        finally:
            for peer in self.roster.connected.values():
                peer.lose(time.monotonic())
            with self._progress:
                self.alive = False
                self._progress.notify_all()

    def _serve(self) -> None:
        next_heartbeat = 0.0
        while True:
            now = time.monotonic()
            due = [peer.retry_at for peer in self.roster.served if peer.busy]
            if now > self._closing_at or (self._closing_at < math.inf and not due and not self._updated):
                break
            ready = self._poll(max(min([next_heartbeat, *due]) - now, 0))
            for limit in self._limits():
                if limit.events in ready:
                    limit.check()
            if self._woken.fileno() in ready:
                self._woken.recv(4096)
            if self._guard and self._guard.socket in ready:
                self._guard.answer()
            if self._socket in ready:
                self._read_requests()
            while not self._commands.empty():
                self._commands.get()()
            if now >= next_heartbeat:
                next_heartbeat = now + protocol.HEARTBEAT_SECONDS
                self._heartbeat(now)
            self._deliver()
            with self._progress:
                self._progress.notify_all()
        for identity in self.roster.connected:
            self._reply(identity, notice("closing"))

    def _poll(self, seconds: float) -> dict[object, int]:
        """The sockets that are readable, as soon as there is one."""
        sources: list[Any] = [self._socket, self._woken.fileno(), *(limit.events for limit in self._limits())]
        if self._guard:
            sources.append(self._guard.socket)
        return dict(zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(1000 * seconds)))

    def _limits(self) -> list[ConnectionLimit]:
        if self.broadcast and not self.broadcast.limit.events.closed:
            return [self._limit, self.broadcast.limit]
        return [self._limit]

    def _heartbeat(self, now: float) -> None:
        self._requests.clear()
        self.roster.forget_absent(now)
        self.roster.follow_changes()
        for peer in self.roster.connected.values():
            if not peer.outbox:
                peer.outbox.append(notice("alive"))

    def _deliver(self) -> None:
        self._waking, served = False, self.roster.served
        while self._updated:
            channel = self._updated.pop()
            for peer in served:
                peer.wake(channel)
        now = time.monotonic()
        if self.broadcast:
            self.broadcast.deliver(now)
        for identity, peer in list(self.roster.connected.items()):
            if peer.busy and now >= peer.retry_at:
                self._send_turn(identity, peer)

    def _send_turn(self, identity: bytes, peer: Peer) -> None:
        try:
            for _ in range(TURN):
                if (frames := peer.next()) is None:
                    return
                self._send(identity, frames)
                peer.outbox.popleft()
        except zmq.Again:
            peer.retry_at = time.monotonic() + RETRY_SECONDS
        except zmq.ZMQError:  # it has gone
            self.roster.lose(identity)

    def _send(self, identity: bytes, frames: Frames) -> None:
        self._socket.send(identity, _MORE)
        self._socket.send(frames[0], _MORE)
        self._socket.send(frames[1], _LAST)

    def _reply(self, identity: bytes, frames: Frames) -> None:
        with contextlib.suppress(zmq.ZMQError):
            self._send(identity, frames)

    def _read_requests(self) -> None:
        for _ in range(TURN):
            try:
                first, *frames = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            identity = first.bytes
            self._requests[identity] += 1
            if self._requests[identity] > protocol.MAX_REQUESTS_A_SECOND:
                continue
            try:
                key = self._guard.key_of(frames[-1]) if self._guard else b""
                if self._guard and not self._guard.allows(key):
                    raise UsageError(REVOKED)
                self._answer(identity, Request.unpack(frames[-1].bytes), key)
            except (DataError, UsageError) as error:
                self._reply(identity, notice("refused", reason=str(error)))

    def _answer(self, identity: bytes, request: Request, key: bytes) -> None:
        if request.ask == "subscribe":
            self.roster.subscribe(identity, request, key)
        elif request.ask == "bye":
            self.roster.forget(identity, request.client)
        else:
            streams = [
                {"name": one.name, "header": one.packed_header or None, "end": one.end, "ended": one.ended}
                for one in self.channels.values()
            ]
            self._reply(identity, notice("streams", streams=streams))
