"""Send the streams on a plain PUB socket too, for stock clients and proxies.

A PUB socket does not know its clients, so nothing can be filled in for them. To the rest of the publisher the
whole socket is one subscriber of all streams. Its notices are left out, and its headers are repeated every
few seconds for clients that have just connected. Only the publisher's thread uses it, once that has started.
"""

import logging
import time

import zmq

from streamcoder.errors import LinkError
from streamcoder.stream.peer import Peer
from streamcoder.stream.sockets import ConnectionLimit, KeyPair, bind

DOMAIN = b"streamcoder-pub"  # by which the guard tells this socket's clients from the ROUTER's
HEADER_SECONDS = 2.0  # between repetitions of the headers
JOIN_SECONDS = 0.5  # after binding, for waiting clients to connect: ZeroMQ tries every 0.1 to 0.2 s
QUEUED_MESSAGES = 20_000  # for each client, before ZeroMQ drops them; well above a header for each stream
MAX_TOPIC_BYTES = 2**12  # of a frame from a client, which only ever sends the topics that it wants
TURN = 64  # messages to send before the other subscribers get their turn
FAILURES_TO_REPORT = 4  # of binding again; at first, the old socket may still have the port

log = logging.getLogger(__name__)


class Broadcast:
    """A PUB socket at `endpoint` that sends the messages which are due to `peer`."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], endpoint: str, keys: KeyPair | None, peer: Peer
    ) -> None:
        self._context = context
        self._keys = keys
        self._peer = peer
        self._announced_at = time.monotonic()
        self._failures = 0
        self.endpoint = self._bind(endpoint)

        # To bind again later, it needs the host as it was given, and the port that a `*` turned into.
        self._address = endpoint
        if endpoint.startswith("tcp:"):
            host = endpoint.rpartition(":")[0]
            port = self.endpoint.rpartition(":")[2]
            self._address = f"{host}:{port}"

    def deliver(self, now: float) -> None:
        """Send one turn of what is waiting. `now` is the time on the monotonic clock."""
        peer = self._peer
        if now < peer.retry_at:
            return
        if self._socket.closed:
            self._bind_again()
            return
        if now - self._announced_at >= HEADER_SECONDS and not peer.outbox:
            self._announced_at = now
            peer.announce()
        for _ in range(TURN):
            frames = peer.next()
            if frames is None or now < peer.retry_at:  # a failure just now has begun a pause
                return
            if frames[0]:  # a stream's name; a notice has none
                self._socket.send_multipart(frames)
            peer.outbox.popleft()

    def hang_up(self) -> None:
        """Disconnect all clients, since PUB cannot drop a single one.

        `deliver` binds the socket again. The messages wait until the clients have had time to come back.
        """
        self.limit.close()
        self._socket.close(linger=round(1000 * JOIN_SECONDS))
        self._peer.announce()

    def _bind(self, endpoint: str) -> str:
        """Make a new socket, and return the endpoint to which it is bound."""
        self._peer.retry_at = time.monotonic() + JOIN_SECONDS
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = QUEUED_MESSAGES
        self._socket.maxmsgsize = MAX_TOPIC_BYTES
        self.limit = ConnectionLimit(self._socket)
        try:
            return bind(self._socket, endpoint, self._keys, DOMAIN)
        except LinkError:
            self.limit.close()
            raise

    def _bind_again(self) -> None:
        try:
            self._bind(self._address)
            self._failures = 0
        except LinkError as error:
            self._failures += 1
            if self._failures == FAILURES_TO_REPORT:
                log.error("%s; trying on", error)
