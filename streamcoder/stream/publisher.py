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

import zmq

from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.source import Closing
from streamcoder.stream import protocol
from streamcoder.stream.channel import Channel
from streamcoder.stream.keys import Guard, KeyFile, check_access, key_pair, public_key
from streamcoder.stream.protocol import Frames, Request, notice
from streamcoder.stream.roster import Peer, Roster
from streamcoder.stream.workers import Workers

TURN = 64  # messages to one subscriber, or requests read, before the others get their turn
RETRY_SECONDS = 0.01  # for a subscriber whose socket is full

# As plain integers, since combining the enums takes longer than sending.
_MORE, _LAST = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)


class Publisher(Closing):
    """Serves the `streams` named from a thread of its own. Fill `channels` from any thread.

    `lasting` tells subscribers that this is a service, which is worth waiting for when it goes away.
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
        self._requests: Counter[bytes] = Counter()
        self._updated: set[Channel] = set()
        self._waking = False  # since `_updated` was last emptied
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
        if endpoint.startswith("tcp://*:"):
            self.endpoint = self.endpoint.replace("[::]", "0.0.0.0")  # which any client can connect to
        self._reader = Workers(1, "backlog")
        self.roster = Roster(self.channels, lasting, awaited, self._reader)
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
            self._reader.close()
            self._context.destroy(linger=round(min(1000 * patience, 2**31 - 1)))
            self._waker.close()
            self._woken.close()

    def _bind(self, endpoint: str, key: KeyFile | None) -> zmq.Socket[bytes]:
        router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = True  # a full or absent subscriber raises, rather than losing the message
        router.sndhwm, router.rcvhwm = protocol.QUEUED_MESSAGES, 8
        router.maxmsgsize = protocol.MAX_REQUEST_BYTES
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, 30
        router.ipv6 = "[" in endpoint or endpoint.startswith("tcp://*:")  # which takes IPv4 too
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
        poller = zmq.Poller()
        for source in (self._socket, self._woken.fileno(), *([self._guard.socket] if self._guard else [])):
            poller.register(source, zmq.POLLIN)
        next_heartbeat = 0.0
        while True:
            now = time.monotonic()
            due = [peer.retry_at for peer in self.roster.connected.values() if peer.busy]
            if now > self._closing_at or (self._closing_at < math.inf and not due and not self._updated):
                break
            ready = dict(poller.poll(math.ceil(1000 * max(min([next_heartbeat, *due]) - now, 0))))
            if self._woken.fileno() in ready:
                self._woken.recv(4096)
            if self._guard and self._guard.socket in ready:
                self._guard.answer()
            if self._socket in ready:
                self._read_requests()
            if now >= next_heartbeat:
                next_heartbeat = now + protocol.HEARTBEAT_SECONDS
                self._heartbeat(now)
            self._deliver()
            with self._progress:
                self._progress.notify_all()
        for identity in self.roster.connected:
            self._reply(identity, notice("closing"))

    def _heartbeat(self, now: float) -> None:
        self._requests.clear()
        self.roster.forget_absent(now)
        for peer in self.roster.connected.values():
            if not peer.outbox:
                peer.outbox.append(notice("alive"))

    def _deliver(self) -> None:
        self._waking = False
        while self._updated:
            channel = self._updated.pop()
            for peer in self.roster.connected.values():
                peer.wake(channel)
        now = time.monotonic()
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
        if request.ask == "subscribe":
            self.roster.subscribe(identity, request)
        elif request.ask == "bye":
            self.roster.forget(identity, request.client)
        else:
            streams = [
                {"name": one.name, "header": one.packed_header or None, "end": one.end, "ended": one.ended}
                for one in self.channels.values()
            ]
            self._reply(identity, notice("streams", streams=streams))


def _is_taken(path: Path) -> bool:
    """ZeroMQ would delete whatever is at an ipc path: a file, or another publisher's socket."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
