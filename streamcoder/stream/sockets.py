"""Bind a publisher's sockets, and control who gets through to them."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamcoder.descriptors import is_reserved
from streamcoder.errors import LinkError
from streamcoder.stream.protocol import parse_endpoint

KeyPair = tuple[bytes, bytes]  # public and secret

KEEPALIVE_SECONDS = 30  # of silence, before TCP begins to ask whether a client is still there
ENDING_SECONDS = 1.0  # for ZeroMQ to close its sockets
REMINDER_SECONDS = 60.0  # between warnings that clients are being turned away

_masking = threading.Lock()  # the umask is the whole process's

log = logging.getLogger(__name__)


def bind(unbound: zmq.Socket[bytes], endpoint: str, keys: KeyPair | None, domain: bytes) -> str:
    """Bind a socket, and return its endpoint with the port that it got. If that fails, it is closed.

    With `keys`, the link is encrypted, and `domain` tells the guard which socket a client has come to.
    """
    unbound.tcp_keepalive = 1
    unbound.tcp_keepalive_idle = KEEPALIVE_SECONDS
    is_every_interface = endpoint.startswith("tcp://*:")
    unbound.ipv6 = "[" in endpoint or is_every_interface  # an IPv6 socket takes IPv4 too
    if keys:
        unbound.curve_publickey, unbound.curve_secretkey = keys
        unbound.curve_server = True
        unbound.zap_domain = domain

    try:
        if endpoint.startswith("ipc://") and _is_taken(Path(endpoint.removeprefix("ipc://"))):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        with _for_owner_alone(unbound, endpoint):
            address, _ = parse_endpoint(endpoint)
            unbound.bind(address)
    except zmq.ZMQError as error:
        unbound.close(linger=0)
        if error.errno == zmq.EADDRINUSE:  # on Windows, ZeroMQ's number for this is not Python's
            cure = "stop what uses it, or choose another"
        else:
            cure = "check the address"
        raise LinkError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}; {cure}") from error

    bound = unbound.getsockopt_string(zmq.LAST_ENDPOINT)
    if is_every_interface:
        return bound.replace("[::]", "0.0.0.0")  # the form that any client can connect to
    return bound


def end_context(context: zmq.Context[zmq.Socket[bytes]], linger: float = 0.0) -> None:
    """Close its sockets, which get `linger` seconds to send what they hold.

    Now and then ZeroMQ waits for ever here, after a client has broken the protocol. So a thread waits in
    the caller's place, and is left behind if need be.
    """
    ending = threading.Thread(target=context.destroy, args=[round(1000 * linger)], name="ending", daemon=True)
    ending.start()
    ending.join(linger + ENDING_SECONDS)


class ConnectionLimit:
    """Hangs up on clients that would take the last file descriptors. ZeroMQ itself accepts any number.

    Make it before `listener` is bound, call `check` when `events` is readable, and close it before the
    listener.
    """

    def __init__(self, listener: zmq.Socket[bytes]) -> None:
        self._listener = listener
        events_address = f"inproc://accepted-{secrets.token_hex(8)}"
        self.events = listener.get_monitor_socket(zmq.EVENT_ACCEPTED, events_address)
        self._quiet_until = 0.0  # on the monotonic clock; no warning is logged before

    def check(self) -> None:
        """Look at each connection that has been accepted since the last call."""
        while self.events.poll(0):
            event = recv_monitor_message(self.events)
            descriptor = int(event["value"])
            if is_reserved(descriptor):
                self._hang_up(descriptor, event["endpoint"].decode())

    def close(self) -> None:
        if not self._listener.closed:
            self._listener.disable_monitor()  # or ZeroMQ would wait for ever to report the next client
        self.events.close(linger=0)

    def _hang_up(self, descriptor: int, endpoint: str) -> None:
        """Shut a connection down, so that ZeroMQ sees it end and frees its descriptor."""
        with contextlib.suppress(OSError):
            connection = socket.socket(fileno=descriptor)
            try:
                # The client may have left, and its number gone to another socket.
                if _was_accepted_at(connection, endpoint):
                    connection.shutdown(socket.SHUT_RDWR)
            finally:
                connection.detach()  # it is ZeroMQ's to close
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + REMINDER_SECONDS
            log.warning("turning clients away, as few file descriptors are left; raise `ulimit -n`")


def _was_accepted_at(connection: socket.socket, endpoint: str) -> bool:
    """Whether the near end of `connection` has the port or the path of `endpoint`."""
    address = connection.getsockname()
    if isinstance(address, tuple):
        port = address[1]
        return endpoint.endswith(f":{port}")
    return endpoint.endswith(str(address))


@contextlib.contextmanager
def _for_owner_alone(unbound: zmq.Socket[bytes], endpoint: str) -> Iterator[None]:
    """Make an ipc socket private as it is bound, since a client could connect before a chmod."""
    if not endpoint.startswith("ipc://") or sys.platform == "win32":
        yield
        return
    if endpoint.startswith("ipc://@"):  # an abstract one has no file, and so no permissions
        unbound.setsockopt(zmq.IPC_FILTER_UID, os.geteuid())
    with _masking:
        usual = os.umask(0o077)
        try:
            yield
        finally:
            os.umask(usual)


def _is_taken(path: Path) -> bool:
    """Whether an ipc path holds a file or a live socket. ZeroMQ would delete either in order to bind."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
