"""The publishing socket.

It is a ROUTER rather than a PUB, which drops silently or stalls everyone. Each subscriber has its own
place in each stream's history, so a slow one only falls behind, and live delivery and backfill are one.
"""

import contextlib
import errno
import math
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import zmq

from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.stream import protocol
from streamcoder.stream.channel import MAX_HISTORY_BYTES, Channel
from streamcoder.stream.keys import Guard, KeyFile, key_pair, public_key
from streamcoder.stream.peer import FROM_FIRST, Peer
from streamcoder.stream.protocol import Frames, Request, notice
from streamcoder.stream.workers import Workers

TURN = 64  # messages to one subscriber, or requests read, before the others get their turn
RETRY_SECONDS = 0.01  # for a subscriber whose socket is full
RETURN_SECONDS = 60.0  # for which a subscriber that vanished is expected back

# As plain integers, since combining the enums takes longer than sending.
_MORE, _LAST = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)


def check_access(endpoint: str, key: KeyFile | None, allow: Sequence[KeyFile], insecure: bool) -> None:
    """Raise unless the keys can be used, and guard an endpoint that other machines can reach."""
    _, local = protocol.parse_endpoint(endpoint)
    if bool(key) != bool(allow):
        raise UsageError("encryption needs both the publisher's key and at least one allowed client key")
    if not (local or key or insecure):
        raise UsageError(
            f"{endpoint} can be reached from other machines, and anyone could listen; "
            "give keys (see `streamcoder keygen`), or --insecure"
        )
    if key:
        key_pair(key)
    for path in allow:
        public_key(path)


class Publisher:
    """Serves the `streams` named from a thread of its own. Fill `channels` from any thread.

    `lasting` tells subscribers that this is a service, which is worth waiting for when it goes away.
    The first `awaited` subscribers get the streams from their start, however late they come.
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
    ) -> None:
        check_access(endpoint, key, allow, insecure)
        for name in streams:
            protocol.check_stream_name(name)
        self.channels = {name: Channel(name, self._changed, history) for name in streams}
        self._lasting, self._awaited = lasting, awaited
        self._peers: dict[bytes, Peer] = {}
        self._absent: dict[str, Peer] = {}
        self._requests: Counter[bytes] = Counter()
        self._news: set[Channel] = set()
        self._rung = False  # since the news was last taken
        self._closing_at = math.inf
        self.alive = True
        self._progress = threading.Condition()
        self._context = zmq.Context()
        try:
            self._guard = Guard(self._context, map(public_key, allow)) if key else None
            self._socket = self._bind(endpoint, key)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._reader = Workers(1)
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self._thread.start()

    @property
    def subscribers(self) -> int:
        return len(self._peers)

    def lag(self, channel: Channel) -> int:
        """How many samples are still to be sent to the slowest subscriber."""
        cursors = [peer.cursors.get(channel) for peer in self._peers.copy().values()]
        return max([0, *(channel.end - cursor.position for cursor in cursors if cursor)])

    def wait_for_subscribers(self) -> None:
        self._wait(lambda: not self._awaited, None)

    def wait_for_room(self, channel: Channel) -> None:
        """Hold back a replay at full speed while even its quickest subscriber is near the end of history."""

        def has_room() -> bool:
            cursors = [peer.cursors.get(channel) for peer in self._expected()]
            entries = [channel.entry_at(cursor.position if cursor else channel.first) for cursor in cursors]
            behind = [channel.volume - entry.volume if entry else 0 for entry in entries]
            return min(behind, default=0) < MAX_HISTORY_BYTES / 2

        self._wait(has_room, None)

    def wait_until_delivered(self, timeout: float) -> int:
        """Wait for subscribers to confirm the end. Returns how many have not."""

        def behind() -> int:
            return sum(bool(peer.request.client) or not peer.done for peer in self._expected())

        self._wait(lambda: not behind(), timeout)
        return behind()

    def close(self, patience: float = 0.2) -> None:
        """Send what can be sent within `patience` seconds, and stop."""
        if self._closing_at == math.inf:
            self._closing_at = time.monotonic() + patience
            self._ring()
            self._thread.join()
            self._reader.close()
            self._context.destroy(linger=round(min(1000 * patience, 2**31 - 1)))
            self._bell.close()
            self._ear.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _bind(self, endpoint: str, key: KeyFile | None) -> zmq.Socket[bytes]:
        router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = True  # a full or absent subscriber raises, rather than losing the message
        router.sndhwm, router.rcvhwm = protocol.QUEUED_MESSAGES, 8
        router.maxmsgsize = protocol.MAX_REQUEST_BYTES
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, 30
        router.ipv6 = "[" in endpoint
        if key:
            router.curve_publickey, router.curve_secretkey = key_pair(key)
            router.curve_server, router.zap_domain = True, b"streamcoder"
        try:
            if endpoint.startswith("ipc://") and _is_taken(Path(endpoint.removeprefix("ipc://"))):
                raise zmq.ZMQError(errno.EADDRINUSE)
            router.bind(protocol.parse_endpoint(endpoint)[0])
        except zmq.ZMQError as error:
            router.close(linger=0)
            in_use = error.errno == errno.EADDRINUSE
            cure = "stop what uses it, or choose another" if in_use else "check the address"
            raise LinkError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}; {cure}") from error
        return router

    def _expected(self) -> list[Peer]:
        return [*self._peers.copy().values(), *self._absent.copy().values()]

    def _wait(self, condition: Callable[[], bool], timeout: float | None) -> None:
        with self._progress:
            self._progress.wait_for(lambda: condition() or not self.alive, timeout)

    def _changed(self, channel: Channel) -> None:
        self._news.add(channel)
        if not self._rung:
            self._rung = True
            self._ring()

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # a full bell is ringing already
            self._bell.send(b"!")

    # The rest runs in the publisher's thread, which alone touches the sockets.

    def _run(self) -> None:
        try:
            self._serve()
        finally:
            for peer in self._peers.values():
                peer.lose(time.monotonic())
            with self._progress:
                self.alive = False
                self._progress.notify_all()

    def _serve(self) -> None:
        poller = zmq.Poller()
        for source in (self._socket, self._ear.fileno(), *([self._guard.socket] if self._guard else [])):
            poller.register(source, zmq.POLLIN)
        next_beat = 0.0
        while True:
            now = time.monotonic()
            due = [peer.retry_at for peer in self._peers.values() if peer.busy]
            if now > self._closing_at or (self._closing_at < math.inf and not due and not self._news):
                break
            ready = dict(poller.poll(math.ceil(1000 * max(min([next_beat, *due]) - now, 0))))
            if self._ear.fileno() in ready:
                self._ear.recv(4096)
            if self._guard and self._guard.socket in ready:
                self._guard.answer()
            if self._socket in ready:
                self._read_requests()
            if now >= next_beat:
                next_beat = now + protocol.HEARTBEAT_SECONDS
                self._beat(now)
            self._deliver()
            with self._progress:
                self._progress.notify_all()
        for identity in self._peers:
            self._reply(identity, notice("closing"))

    def _beat(self, now: float) -> None:
        self._requests.clear()
        self._absent = {
            client: peer for client, peer in self._absent.items() if now - peer.lost_at < RETURN_SECONDS
        }
        for peer in self._peers.values():
            if not peer.outbox:
                peer.outbox.append(notice("alive"))

    def _deliver(self) -> None:
        self._rung = False
        while self._news:
            channel = self._news.pop()
            for peer in self._peers.values():
                peer.wake(channel)
        now = time.monotonic()
        for identity, peer in list(self._peers.items()):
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
            peer.lose(time.monotonic())
            if peer.request.client and len(self._absent) < protocol.MAX_SUBSCRIBERS:
                self._absent[peer.request.client] = peer
            del self._peers[identity]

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
                identity, *frames = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self._requests[identity] += 1
            if self._requests[identity] > protocol.MAX_REQUESTS_A_SECOND:
                continue
            try:
                self._answer(identity, Request.unpack(frames[-1]))
            except (DataError, UsageError) as error:
                self._reply(identity, notice("refused", reason=str(error)))

    def _answer(self, identity: bytes, request: Request) -> None:
        if request.ask == "list":
            streams = [
                {
                    "name": name,
                    "header": channel.packed_header or None,
                    "end": channel.end,
                    "ended": channel.ended,
                }
                for name, channel in self.channels.items()
            ]
            self._reply(identity, notice("streams", streams=streams))
            return
        same = [
            other
            for other, peer in self._peers.items()
            if request.client and peer.request.client == request.client
        ]
        earlier = self._absent.get(request.client or "") or next(map(self._peers.get, same), None)
        if request.ask == "subscribe":
            peer = self._admit(request, earlier)
        self._absent.pop(request.client or "", None)
        for other in {identity, *same}:
            self._peers.pop(other, None)
        if request.ask == "subscribe":
            self._peers[identity] = peer
            if self._awaited and not earlier:
                self._awaited -= 1

    def _admit(self, request: Request, earlier: Peer | None) -> Peer:
        names = list(self.channels) if request.streams is None else list(dict.fromkeys(request.streams))
        for name in names:
            if name not in self.channels:
                listing = ", ".join(map(repr, list(self.channels)[:20]))
                raise UsageError(f"there is no stream {name[:100]!r}; choose from {listing}")
        if len(self._peers) >= protocol.MAX_SUBSCRIBERS and not earlier:
            raise UsageError(f"it has its limit of {protocol.MAX_SUBSCRIBERS} subscribers already")
        joined = earlier.joined if earlier else dict.fromkeys(names if self._awaited else (), FROM_FIRST)
        peer = Peer(request, map(self.channels.__getitem__, names), joined, self._reader)
        peer.outbox.append(notice("welcome", streams=names, lasting=self._lasting))
        return peer


def _is_taken(path: Path) -> bool:
    """ZeroMQ would delete whatever is at an ipc path: a file, or another publisher's socket."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
