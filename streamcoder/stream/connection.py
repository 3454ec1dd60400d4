"""A subscriber's connection to one publisher, made anew whenever it breaks.

A fresh socket for each connection means that nothing from the old one can arrive out of order, and it
sidesteps that ZeroMQ never reconnects a socket that has refused an oversized message.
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

# In seconds.
FIRST_CONTACT = 15.0
SILENCE = 5.0  # without a heartbeat, before the publisher counts as gone
RECONNECT = 0.05
REBUFFED = 5.0  # in place of FIRST_CONTACT, if something answers and then hangs up

_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


POLL_SECONDS = 0.01

log = logging.getLogger(__name__)


class Connection:
    """Sends `request()` on each new connection. `quiet` is the seconds spent waiting since the last frame."""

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
        self.quiet = 0.0
        self.met = False
        self._context, self._request = context, request
        self._keys = (*key_pair(key), public_key(server_key)) if key and server_key else None
        self._rebuffed = False
        self._silent = 0.0  # as `quiet`, but on this connection
        self._renew_at: float | None = None
        self._connect()

    @property
    def patience(self) -> float:
        """How long to wait for the first frame."""
        return REBUFFED if self._rebuffed else FIRST_CONTACT

    def unanswered(self) -> LinkError:
        """Why no frame has come yet."""
        if not self._rebuffed:
            return LinkError(
                f"nobody is publishing at {self.endpoint}; start the publisher, or check the address"
            )
        wrong_key = "--server-key is not its key, it uses no keys"
        cause = wrong_key if self._keys else "it needs --key and --server-key"
        return LinkError(f"{self.endpoint} hangs up: {cause}, or no streamcoder publisher is behind it")

    def receive(self) -> Frames | None:
        """The next frames, if any are waiting."""
        if self._renew_at is not None:
            return None
        try:
            frames = self.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None
        if self.met and self.quiet > SILENCE:
            log.warning("%s is back", self.endpoint)
        self.quiet = self._silent = 0.0
        self.met = True
        return frames

    def idle(self, seconds: float) -> None:
        """Be told that nothing was waiting for `seconds`. Reconnects when that is due."""
        warn_after = SILENCE if self.met else 2.0
        if self.quiet <= warn_after < self.quiet + seconds:
            hint = ", which hangs up; are the keys right?" * self._rebuffed
            waiting = f"waiting for a publisher at %s{hint}"
            log.warning("lost %s; trying again" if self.met else waiting, self.endpoint)
        self.quiet += seconds
        self._silent += seconds
        if (
            self._renew_at is None
            and (self._has_broken() or self._silent > SILENCE)
            and not self.socket.poll(0)
        ):
            self.renew()
        if self._renew_at is not None and time.monotonic() >= self._renew_at:
            self.close()
            self._connect()

    def renew(self) -> None:
        """Drop this connection with all that it holds, and ask again on a new one."""
        self._renew_at = time.monotonic() + min(RECONNECT + self.quiet / 10, 1.0)

    @property
    def pollable(self) -> list[zmq.Socket[bytes]]:
        return [self.socket, self._events] if self._renew_at is None else []

    def close(self, farewell: Request | None = None) -> None:
        if self.socket.closed:
            return
        if farewell:
            with contextlib.suppress(zmq.ZMQError):
                self.socket.send(farewell.pack(), zmq.NOBLOCK)
        self.socket.disable_monitor()
        self._events.close(linger=0)
        self.socket.close(linger=300 if farewell and self.met else 0)

    def _connect(self) -> None:
        address = protocol.parse_endpoint(self.endpoint)[0]
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.rcvhwm, self.socket.maxmsgsize = protocol.QUEUED_MESSAGES, MAX_MESSAGE_BYTES
        self.socket.ipv6, self.socket.linger = "[" in address, 0
        if self._keys:
            self.socket.curve_publickey, self.socket.curve_secretkey, self.socket.curve_serverkey = self._keys
        events = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        self._events = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | _FAILURES, events)
        self._renew_at, self._silent, self._broken = None, 0.0, False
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
        while self._events.poll(0):
            self._broken = self._rebuffed = True
            event = recv_monitor_message(self._events)["event"]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise LinkError(
                    f"{self.endpoint} does not allow your key; ask for its .key file to be listed there"
                )
            if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL and not self.met:
                raise self.unanswered()
        return self._broken


class Listed(NamedTuple):
    """A stream on offer. It has no header until its source has opened."""

    name: str
    header: Header | None
    end: int
    ended: bool


def list_streams(
    endpoint: str, key: KeyFile | None = None, server_key: KeyFile | None = None, timeout: float | None = None
) -> list[Listed]:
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
    match fields:
        case {"name": str(name), "header": bytes() | None as packed, "end": int(end), "ended": bool(ended)}:
            header = unpack(packed) if packed else None
            if header is None or isinstance(header, Header):
                return Listed(name, header, end, ended)
    raise DataError("malformed message: it is no description of a stream")
