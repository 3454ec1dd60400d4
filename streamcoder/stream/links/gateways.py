"""A hub's socket for gateways, and the thread that serves it.

ZeroMQ hands over the frames of all gateways in turn, so a busy one cannot starve the others. Each frame goes
to that connection's `Gateway`, which puts its messages into the daemon's queues. The thread never waits for
the disk. Whatever goes wrong with one gateway ends only that one's connection.

It alone touches the socket, the guard and the gateways. `allow` queues a command for it.
"""

import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import zmq

from streamcoder.errors import DataError, UsageError
from streamcoder.guard import LoopGuard
from streamcoder.source import Closing
from streamcoder.stream.keys import Guard, KeyFile, key_pair
from streamcoder.stream.links import wire
from streamcoder.stream.links.ends import Inlet, Offer, Receiver, let_messages_gather
from streamcoder.stream.links.gateway import LOST, Gateway
from streamcoder.stream.protocol import MAX_STREAMS, REVOKED, notice
from streamcoder.stream.sockets import ConnectionLimit, bind, end_context
from streamcoder.stream.waker import Waker

DOMAIN = b"gateways"
MAX_GATEWAYS = 2 * MAX_STREAMS  # connections; a gateway that returns has two for a while
QUEUED_FRAMES = 16  # of each connection, before ZeroMQ stops reading from it
TURN = 256  # frames that are read before answers are sent

# In seconds.
WAITING_SECONDS = 0.02  # between looks at the gateways that wait; with the window, it limits their pace
ROUND_SECONDS = 1.0  # between looks at all
FORGET_SECONDS = 300.0  # of silence, after which a connection is forgotten

log = logging.getLogger(__name__)


class GatewayPort(Closing):
    """Takes gateways at `endpoint`. With the hub's secret `key` file, only those with an `allowed` key."""

    def __init__(
        self,
        endpoint: str,
        key: KeyFile | None,
        allowed: Iterable[bytes],
        receiver: Receiver,
        guard: LoopGuard,
    ) -> None:
        self._receiver = receiver
        self._loop_guard = guard
        self._gateways: dict[bytes, Gateway] = {}  # by ZeroMQ's identity
        self._identities: dict[Gateway, bytes] = {}
        self._holders: dict[str, Gateway] = {}  # by stream: the one that offered it last
        self._waiting: set[Gateway] = set()
        self._commands: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._closing = False

        self._context = zmq.Context()
        self._guard = Guard(self._context, allowed) if key else None  # before any client can connect
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True
        self._socket.backlog = MAX_STREAMS  # after a restart, all dial at once
        self._socket.rcvhwm = QUEUED_FRAMES
        self._socket.maxmsgsize = wire.MAX_FRAME_BYTES
        self._limit = ConnectionLimit(self._socket)
        try:
            self.endpoint = bind(self._socket, endpoint, key_pair(key) if key else None, DOMAIN)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self._waker = Waker()
        self._thread = threading.Thread(target=self._run, name="gateways", daemon=True)
        self._thread.start()

    @property
    def count(self) -> int:
        """The gateways that are connected."""
        return sum(not gateway.trouble for gateway in self._gateways.copy().values())

    def allow(self, keys: Iterable[bytes]) -> None:
        """Admit these public keys only. It returns once gateways with any other have been cut off."""
        done = threading.Event()

        def admit_only() -> None:
            try:
                self._admit_only(keys)
            finally:
                done.set()

        self._commands.put(admit_only)
        self._waker.wake()
        while self._thread.is_alive() and not done.wait(ROUND_SECONDS):
            pass

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        self._waker.wake()
        self._thread.join()
        self._limit.close()
        end_context(self._context)
        self._waker.close()

    # The rest runs in the port's thread.

    def _run(self) -> None:
        next_round = 0.0
        next_look = 0.0
        while not self._closing:
            with self._loop_guard.running("serving the gateways"):
                wake_at = next_look if self._waiting else next_round
                self._read_sockets(max(wake_at - time.monotonic(), 0))
                while not self._commands.empty():
                    command = self._commands.get()
                    command()
                now = time.monotonic()
                if now >= next_round:
                    next_round = now + ROUND_SECONDS
                    self._forget_silent(now)
                    self._waiting.update(self._identities)
                if now >= next_look:
                    next_look = now + WAITING_SECONDS
                    self._answer_waiting(now)

    def _read_sockets(self, seconds: float) -> None:
        sources: list[Any] = [self._socket, self._waker.descriptor, self._limit.events]
        if self._guard:
            sources.append(self._guard.socket)
        ready = dict(zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(1000 * seconds)))
        if self._waker.descriptor in ready:
            self._waker.clear()
        if self._limit.events in ready:
            self._limit.check()
        if self._guard and self._guard.socket in ready:
            self._guard.answer_all()
        if self._socket not in ready:
            return
        for _ in range(TURN):
            try:
                # Without a copy they are Frame objects, which know the sender's key.
                identity, *_, frame = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                let_messages_gather(len(self._gateways))
                return
            self._take(identity.bytes, frame)

    def _take(self, identity: bytes, frame: zmq.Frame) -> None:
        gateway = self._gateways.get(identity)
        is_new = gateway is None
        if gateway is None:
            if len(self._gateways) >= MAX_GATEWAYS:
                self._send(identity, notice("refused", reason=f"the hub has {MAX_GATEWAYS} gateways")[1])
                return
            gateway = Gateway(Guard.key_of(frame), self._admit)
            self._gateways[identity] = gateway
            self._identities[gateway] = identity
        if gateway.is_over:
            gateway.heard_at = time.monotonic()
            return
        try:
            if self._guard and not self._guard.allows(gateway.key):
                raise UsageError(REVOKED)
            gateway.take(frame.bytes)
        except (DataError, UsageError) as error:
            self._refuse(gateway, str(error))
        except Exception as error:
            self._loop_guard.report("serving a gateway", error)
            self._refuse(gateway, f"the hub failed with {type(error).__name__}; its log has the details")
        if is_new or gateway.is_waiting:
            self._waiting.add(gateway)

    def _admit(self, gateway: Gateway, offer: Offer) -> Future[Inlet]:
        """A stream comes by one connection at a time. A gateway that returns takes over from its old one."""
        holder = self._holders.get(offer.stream)
        held = holder.streams.get(offer.stream) if holder else None
        if holder and held and held.is_open and holder is not gateway:
            is_the_same = holder.key == gateway.key and held.offer.timeline == offer.timeline
            if not is_the_same and (holder.key != gateway.key or self._is_alive(holder)):
                return _refusal("another gateway is sending a stream of this name; give it another")
            self._refuse(holder, f"another connection has taken over {offer.stream!r}", is_news=False)
        self._holders[offer.stream] = gateway
        return self._receiver.admit(offer, gateway.key.decode(), is_fed=False)

    def _is_alive(self, gateway: Gateway) -> bool:
        return not gateway.trouble and self._send(self._identities[gateway], notice("alive")[1])

    def _answer_waiting(self, now: float) -> None:
        looked_at = self._waiting
        self._waiting = set()
        for gateway in looked_at:
            if gateway.is_over:
                continue
            gateway.answer(now)
            answers = gateway.outbox
            gateway.outbox = []
            if not all(self._send(self._identities[gateway], answer) for answer in answers):
                gateway.end(LOST)
            elif gateway.is_waiting:
                self._waiting.add(gateway)

    def _forget_silent(self, now: float) -> None:
        for gateway, identity in list(self._identities.items()):
            # One that is over is kept only while it goes on sending.
            longest = wire.RECEIPT_SECONDS if gateway.is_over else FORGET_SECONDS
            if now - gateway.heard_at > longest:
                gateway.end(LOST)
                self._waiting.discard(gateway)
                del self._identities[gateway]
                del self._gateways[identity]
        self._holders = {name: holder for name, holder in self._holders.items() if not holder.is_over}

    def _admit_only(self, keys: Iterable[bytes]) -> None:
        if self._guard is None:
            return
        self._guard.allow(keys)
        for gateway in self._identities:
            if not gateway.is_over and not self._guard.allows(gateway.key):
                self._refuse(gateway, REVOKED)

    def _refuse(self, gateway: Gateway, reason: str, is_news: bool = True) -> None:
        """End its connection here. ZeroMQ cannot hang up on one client, so its later frames are ignored."""
        if is_news:
            names = ", ".join(map(repr, list(gateway.streams)[:3])) or "no stream"
            log.warning("refused the gateway of %s: %s", names, reason)
        with contextlib.suppress(zmq.ZMQError):
            # In two frames, which a subscriber that has come to the wrong port can read too.
            frames = [self._identities[gateway], *notice("refused", reason=reason)]
            self._socket.send_multipart(frames, zmq.NOBLOCK)
        gateway.end("the hub has refused the gateway" if is_news else LOST)

    def _send(self, identity: bytes, frame: bytes) -> bool:
        """Returns whether that worked. It does not if the gateway has gone, or reads nothing."""
        try:
            self._socket.send_multipart([identity, frame], zmq.NOBLOCK)
        except zmq.ZMQError:
            return False
        return True


def _refusal(reason: str) -> Future[Inlet]:
    refused: Future[Inlet] = Future()
    refused.set_exception(UsageError(reason))
    return refused
