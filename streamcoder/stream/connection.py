"""Keep a subscriber connected to one publisher, with a new socket whenever the link breaks.

ZeroMQ would reconnect by itself, but it would not repeat the request. A fresh socket for each connection also
means that nothing from the old one can arrive out of order, and it avoids the trap that ZeroMQ never
reconnects a socket that has refused an oversized message.

A connection has no thread. Its owner calls `receive`, and `idle` whenever that gave nothing. `idle` notices a
broken link, from the socket's events or from the lack of heartbeats, and connects again after a short pause.
"""

import contextlib
import logging
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamcoder.codec import Header, unpack
from streamcoder.codec.messages import MAX_MESSAGE_BYTES
from streamcoder.errors import DataError, LinkError, UsageError
from streamcoder.stream import protocol
from streamcoder.stream.keys import KeyFile, key_pair, public_key
from streamcoder.stream.protocol import Frames, Request, unpack_map

# All of these are in seconds.
FIRST_CONTACT = 15.0  # to wait for a publisher that has never answered
REBUFFED = 5.0  # in place of FIRST_CONTACT, if something answers and then hangs up
FIRST_WARNING = 2.0  # before the user is told that no publisher has answered yet
SILENCE = 5.0  # without a heartbeat, before the publisher counts as gone
RECONNECT = 0.05  # the shortest pause before connecting again; it grows as the publisher stays away
LONGEST_RECONNECT = 1.0
POLL_SECONDS = 0.01  # between looks for the list of streams

FAREWELL_MILLISECONDS = 300  # for which closing waits until the `bye` has gone out

_BREAKS = (
    zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

log = logging.getLogger(__name__)


class Connection:
    """A DEALER socket to `endpoint`, which sends `request()` each time that it connects."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: str,
        request: Callable[[], Request],
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
    ) -> None:
        if bool(key) != bool(server_key):
            raise UsageError("encryption needs both your own key (--key) and the publisher's (--server-key)")
        self.endpoint = endpoint
        self.quiet = 0.0  # the seconds spent waiting since the last frame
        self.met = False  # the publisher has answered at least once
        self._context = context
        self._request = request
        self._keys: tuple[bytes, bytes, bytes] | None = None  # our public and secret one, and the server's
        if key and server_key:
            self._keys = (*key_pair(key), public_key(server_key))
        self._rebuffed = False  # something at the endpoint has hung up, on this socket or an earlier one
        self._broken = False  # the same, but on the present socket
        self._silent = 0.0  # as `quiet`, but on the present socket
        self._renew_at: float | None = None  # once the socket is given up: when to make the next
        self._connect()

    @property
    def patience(self) -> float:
        """The seconds for which to wait for the first frame."""
        if self._rebuffed:
            return REBUFFED
        return FIRST_CONTACT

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
        return LinkError(f"{self.endpoint} hangs up: {cause}, or no streamcoder publisher is behind it")

    def receive(self) -> Frames | None:
        """Return the next frames, if any are waiting."""
        if self._renew_at is not None:
            return None
        try:
            frames = self.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None
        if self.met and self.quiet > SILENCE:
            log.warning("%s is back", self.endpoint)
        self.quiet = 0.0
        self._silent = 0.0
        self.met = True
        return frames

    def idle(self, seconds: float) -> None:
        """Count `seconds` in which nothing came, and reconnect when that is due."""
        self._warn_if_overdue(seconds)
        self.quiet += seconds
        self._silent += seconds
        if self._renew_at is None:
            is_lost = self._has_broken() or self._silent > SILENCE
            if is_lost and not self.socket.poll(0):  # what arrived before the break is still read
                self.renew()
        if self._renew_at is not None and time.monotonic() >= self._renew_at:
            self.close()
            self._connect()

    def renew(self) -> None:
        """Give up this socket with all that it holds. After a pause, `idle` asks again on a new one."""
        pause = min(RECONNECT + self.quiet / 10, LONGEST_RECONNECT)
        self._renew_at = time.monotonic() + pause

    def close(self, farewell: Request | None = None) -> None:
        """Close the socket, after trying to send the `farewell`."""
        if self.socket.closed:
            return
        linger = 0
        if farewell:
            with contextlib.suppress(zmq.ZMQError):
                self.socket.send(farewell.pack(), zmq.NOBLOCK)
            if self.met:
                linger = FAREWELL_MILLISECONDS
        self.socket.disable_monitor()
        self._events.close(linger=0)
        self.socket.close(linger=linger)

    def _warn_if_overdue(self, seconds: float) -> None:
        """Warn once, when these `seconds` take the silence past its limit."""
        if self.met:
            if self.quiet <= SILENCE < self.quiet + seconds:
                log.warning("lost %s; trying again", self.endpoint)
        elif self.quiet <= FIRST_WARNING < self.quiet + seconds:
            if self._rebuffed:
                log.warning(
                    "waiting for a publisher at %s, which hangs up; are the keys right?", self.endpoint
                )
            else:
                log.warning("waiting for a publisher at %s", self.endpoint)

    def _connect(self) -> None:
        """Make a new socket, and queue the request on it."""
        address, _ = protocol.parse_endpoint(self.endpoint)
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.rcvhwm = protocol.QUEUED_MESSAGES
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES
        self.socket.ipv6 = "[" in address
        self.socket.linger = 0
        if self._keys:
            self.socket.curve_publickey, self.socket.curve_secretkey, self.socket.curve_serverkey = self._keys
        events_address = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        self._events = self.socket.get_monitor_socket(_BREAKS, events_address)
        self._renew_at = None
        self._silent = 0.0
        self._broken = False
        try:
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise UsageError(
                f"cannot connect to {self.endpoint}; name the publisher's host and port"
            ) from error
        with contextlib.suppress(zmq.Again):  # a connection that has failed already is noticed as broken
            self.socket.send(self._request().pack(), zmq.NOBLOCK)

    def _has_broken(self) -> bool:
        """Whether the socket has reported a break. Raises LinkError if trying again cannot help."""
        while self._events.poll(0):
            self._broken = True
            self._rebuffed = True
            event = recv_monitor_message(self._events)["event"]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise LinkError(
                    f"{self.endpoint} does not allow your key; ask for its .key file to be listed there"
                )
            if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL and not self.met:
                raise self.unanswered()
        return self._broken


class Listed(NamedTuple):
    """A stream on offer, whose next sample is `end`. It has no header until its source has opened."""

    name: str
    header: Header | None
    end: int
    ended: bool


def list_streams(
    endpoint: str, key: KeyFile | None = None, server_key: KeyFile | None = None, timeout: float | None = None
) -> list[Listed]:
    """Ask the publisher at `endpoint` which streams it has, and wait `timeout` seconds at most."""
    with (
        zmq.Context() as context,
        closing(Connection(context, endpoint, lambda: Request("list"), key, server_key)) as connection,
    ):
        while not (frames := connection.receive()):
            time.sleep(POLL_SECONDS)
            connection.idle(POLL_SECONDS)
            if connection.quiet > (timeout or connection.patience):
                raise connection.unanswered()
    match unpack_map(frames[-1]):
        case {"notice": "streams", "streams": tuple(streams)}:
            return [_listed(stream) for stream in streams]
    raise DataError(f"malformed message: {endpoint} did not answer with its streams")


def _listed(fields: Any) -> Listed:
    """Check and convert one entry of a `streams` notice."""
    match fields:
        case {"name": str(name), "header": bytes() | None as packed, "end": int(end), "ended": bool(ended)}:
            if not packed:
                return Listed(name, None, end, ended)
            header = unpack(packed)
            if isinstance(header, Header):
                return Listed(name, header, end, ended)
    raise DataError("malformed message: it is no description of a stream")
