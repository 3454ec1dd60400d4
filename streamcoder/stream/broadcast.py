"""The same messages on a plain PUB socket, for stock clients and proxies. Nothing is filled in there."""

import logging
import time

import zmq

from streamcoder.errors import LinkError
from streamcoder.stream.roster import Peer
from streamcoder.stream.sockets import ConnectionLimit, KeyPair, bind

DOMAIN = b"streamcoder-pub"
HEADER_SECONDS = 2.0
JOIN_SECONDS = 0.5  # after binding, for waiting clients to connect: ZeroMQ tries every 0.1 to 0.2 s
QUEUED_MESSAGES = 20_000  # for each client, before ZeroMQ drops them; well above a header for each stream
TURN = 64

log = logging.getLogger(__name__)


class Broadcast:
    """Sends what a `peer` of all streams would get, without the notices. It is for the publisher's thread."""

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], endpoint: str, keys: KeyPair | None, peer: Peer
    ) -> None:
        self._context, self._keys, self._peer = context, keys, peer
        self._announced_at = time.monotonic()
        self.endpoint = self._bind(endpoint)
        port = self.endpoint.rpartition(":")[2]
        self._address = f"{endpoint.rpartition(':')[0]}:{port}" if endpoint.startswith("tcp:") else endpoint
        self._failures = 0

    def deliver(self, now: float) -> None:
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
            if (frames := peer.next()) is None:
                return
            if frames[0]:
                self._socket.send_multipart(frames)
            peer.outbox.popleft()

    def hang_up(self) -> None:
        """PUB cannot drop one client. So all must come again, and meanwhile the messages wait."""
        self.limit.close()
        self._socket.close(linger=round(1000 * JOIN_SECONDS))
        self._peer.announce()

    def _bind(self, endpoint: str) -> str:
        self._peer.retry_at = time.monotonic() + JOIN_SECONDS
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.maxmsgsize = QUEUED_MESSAGES, 2**12  # clients send only topics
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
        except LinkError as error:  # at first, the old socket may still have the port
            self._failures += 1
            if self._failures == 4:
                log.error("%s; trying on", error)
