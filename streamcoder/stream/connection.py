"""Keep a subscriber or a gateway connected to one server, with a new socket whenever the link breaks.

ZeroMQ would reconnect by itself, but it would not repeat the request. A fresh socket for each connection also
means that nothing from the old one can arrive out of order, and it avoids the trap that ZeroMQ never
reconnects a socket that has refused an oversized message.

A connection has no thread. Its owner calls `receive`, and `idle` whenever that gave nothing. `idle` notices a
broken link, from the socket's events or from the lack of heartbeats, and connects again after a pause. The
pauses grow until the owner says that the link `works`.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any, Protocol

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamcoder.errors import LinkError, UsageError
from streamcoder.guard import Backoff
from streamcoder.stream import protocol
from streamcoder.stream.bundles import MAX_BUNDLE_BYTES
from streamcoder.stream.keys import KeyFile, key_pair, public_key
from streamcoder.stream.protocol import Frames

# All of these are in seconds.
FIRST_CONTACT = 15.0  # to wait for a publisher that has never answered
REBUFFED = 5.0  # in place of FIRST_CONTACT, if something answers and then hangs up
FIRST_WARNING = 2.0  # before the user is told that no publisher has answered yet
LOST_WARNING = 3.0  # before the user is told that one is lost
USUAL_SILENCE = protocol.HEARTBEAT_SECONDS + 1  # of a publisher that is well
OVERDUE = 2.0  # beyond the usual silence, before the link counts as broken
FIRST_PAUSE = 0.1  # before a subscriber connects again
LONGEST_PAUSE = 2.0

NEVER_MILLISECONDS = 10**6
FAREWELL_MILLISECONDS = 300  # for which closing waits until the `bye` has gone out

_BREAKS = (
    zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

log = logging.getLogger(__name__)


class Dialler(Protocol):
    """What a subscriber needs of its way to a publisher, be that a socket or a broker."""

    endpoint: str
    met: bool  # the publisher has answered at least once
    quiet: float  # the seconds for which it has been unreachable
    usual_silence: float  # seconds

    @property
    def patience(self) -> float: ...
    @property
    def pollable(self) -> list[Any]: ...
    def unanswered(self) -> LinkError: ...
    def receive(self) -> Frames | None: ...
    def works(self) -> None: ...
    def idle(self, seconds: float) -> None: ...
    def renew(self) -> None: ...
    def close(self, farewell: bytes = b"") -> None: ...


class Connection:
    """A DEALER socket to `endpoint`, which sends the frame `greeting()` each time that it connects.

    `server` is what messages call the other end. A link that is `metered` has its own pauses, and keeps them
    from the start. Any other is tried briskly until the server has once answered, since that may be starting.
    """

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: str,
        greeting: Callable[[], bytes],
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        server: str = "publisher",
        metered: Backoff | None = None,
    ) -> None:
        if bool(key) != bool(server_key):
            raise UsageError(f"encryption needs both your own key (--key) and the {server}'s (--server-key)")
        self.endpoint = endpoint
        self.quiet = 0.0
        self.met = False
        self.usual_silence = USUAL_SILENCE
        self.is_up = False  # the server has answered on the present socket, and that has not broken
        self._context = context
        self._greeting = greeting
        self._server = server
        self._is_metered = metered is not None
        self._backoff = metered or Backoff(FIRST_PAUSE, LONGEST_PAUSE)
        self._keys: tuple[bytes, bytes, bytes] | None = None  # our public and secret one, and the server's
        if key and server_key:
            self._keys = (*key_pair(key), public_key(server_key))
        self._rebuffed = False  # something at the endpoint has hung up, on this socket or an earlier one
        self._broken = False  # the same, but on the present socket
        self._silent = 0.0  # the seconds since the present socket was made, or had a frame
        self._renew_at: float | None = None  # once the socket is given up: when to make the next
        self._connect()

    @property
    def patience(self) -> float:
        """The seconds for which to wait for the first frame."""
        if self._rebuffed:
            return REBUFFED
        return FIRST_CONTACT

    @property
    def pause_left(self) -> float:
        """The seconds until `idle` will connect again, or infinity if it has a socket."""
        if self._renew_at is None:
            return math.inf
        return max(self._renew_at - time.monotonic(), 0.0)

    @property
    def pollable(self) -> list[zmq.Socket[bytes]]:
        """The sockets that become readable when there is a reason to call `receive` or `idle`."""
        if self._renew_at is not None:
            return []
        return [self.socket, self._events]

    def unanswered(self) -> LinkError:
        """The error that says why no frame has come yet, as far as that can be told."""
        if not self._rebuffed:
            return LinkError(
                f"nobody is publishing at {self.endpoint}; start the publisher, or check the address"
            )
        if self._keys:
            cause = "--server-key is not its key, it uses no keys"
        else:
            cause = "it needs --key and --server-key"
        return LinkError(f"{self.endpoint} hangs up: {cause}, or no streamcoder {self._server} is behind it")

    def receive(self) -> Frames | None:
        """Return the next frames, if any are waiting."""
        if self._renew_at is not None:
            return None
        try:
            frames = self.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None
        if self.met and self.quiet > LOST_WARNING:
            log.warning("%s is back", self.endpoint)
        self.quiet = 0.0
        self._silent = 0.0
        self.met = True
        self.is_up = not self._broken
        return frames

    def works(self) -> None:
        """Something good has come, so the next break is a new matter."""
        self._backoff.reset()

    def send(self, frame: bytes) -> None:
        """Queue a frame. If the socket has no room for it, the link counts as broken."""
        try:
            self.socket.send(frame, zmq.NOBLOCK)
        except zmq.Again:
            self.renew()

    def idle(self, seconds: float) -> None:
        """Count `seconds` in which nothing came, and reconnect when that is due."""
        self._silent += seconds
        if not self.is_up or self._silent > self.usual_silence:
            self._warn_if_overdue(seconds)
            self.quiet += seconds
        if self._renew_at is None:
            is_lost = self._has_broken() or self._silent > self.usual_silence + OVERDUE
            if is_lost and not self.socket.poll(0):  # what arrived before the break is still read
                self.renew()
        if self.pause_left == 0:
            self._connect()

    def renew(self) -> None:
        """Give up this socket with all that it holds. After a pause, `idle` greets again on a new one."""
        if self._renew_at is None:
            self.close()
            self._renew_at = time.monotonic() + self._backoff.next_pause()

    def close(self, farewell: bytes = b"") -> None:
        """Close the socket, after trying to send the `farewell`."""
        self.is_up = False
        if self.socket.closed:
            return
        linger = 0
        if farewell:
            with contextlib.suppress(zmq.ZMQError):
                self.socket.send(farewell, zmq.NOBLOCK)
            if self.met:
                linger = FAREWELL_MILLISECONDS
        self.socket.disable_monitor()
        self._events.close(linger=0)
        self.socket.close(linger=linger)

    def _warn_if_overdue(self, seconds: float) -> None:
        """Warn once, when these `seconds` take the silence past its limit."""
        if self.met:
            if self.quiet <= LOST_WARNING < self.quiet + seconds:
                log.warning("lost %s; trying again", self.endpoint)
        elif self.quiet <= FIRST_WARNING < self.quiet + seconds:
            if self._rebuffed:
                log.warning(
                    "waiting for a %s at %s, which hangs up; are the keys right?", self._server, self.endpoint
                )
            else:
                log.warning("waiting for a %s at %s", self._server, self.endpoint)

    def _connect(self) -> None:
        """Make a new socket, and queue the greeting on it."""
        address, _ = protocol.parse_endpoint(self.endpoint)
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.rcvhwm = protocol.QUEUED_MESSAGES
        self.socket.maxmsgsize = MAX_BUNDLE_BYTES
        self.socket.ipv6 = "[" in address
        self.socket.linger = 0
        if self._keys:
            self.socket.curve_publickey, self.socket.curve_secretkey, self.socket.curve_serverkey = self._keys
        events_address = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        events = _BREAKS
        if self.met or self._is_metered:
            # A failed try ends this socket, or ZeroMQ would try again ten times a second.
            events |= zmq.EVENT_CONNECT_RETRIED
            self.socket.reconnect_ivl = NEVER_MILLISECONDS
        self._events = self.socket.get_monitor_socket(events, events_address)
        self._renew_at = None
        self._silent = 0.0
        self._broken = False
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise UsageError(
                f"cannot connect to {self.endpoint}; name the {self._server}'s host and port"
            ) from error
        with contextlib.suppress(zmq.Again):  # a connection that has failed already is noticed as broken
            self.socket.send(self._greeting(), zmq.NOBLOCK)

    def _has_broken(self) -> bool:
        """Whether the socket has reported a break. Raises LinkError if trying again cannot help."""
        while self._events.poll(0):
            self._broken = True
            self.is_up = False
            event = recv_monitor_message(self._events)["event"]
            if event != zmq.EVENT_CONNECT_RETRIED:
                self._rebuffed = True
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise LinkError(
                    f"{self.endpoint} does not allow your key; ask for its .key file to be listed there"
                )
            if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL and not self.met:
                raise self.unanswered()
        return self._broken
