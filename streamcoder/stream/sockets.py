"""Binding a publisher's sockets, and who gets through to them."""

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

REMINDER_SECONDS = 60.0
_masking = threading.Lock()  # the umask is the whole process's

log = logging.getLogger(__name__)


def bind(unbound: zmq.Socket[bytes], endpoint: str, keys: KeyPair | None, domain: bytes) -> str:
    """Returns the endpoint with its port. `domain` tells the guard which socket a client has come to."""
    unbound.tcp_keepalive, unbound.tcp_keepalive_idle = 1, 30
    everywhere = endpoint.startswith("tcp://*:")
    unbound.ipv6 = "[" in endpoint or everywhere  # which takes IPv4 too
    if keys:
        unbound.curve_publickey, unbound.curve_secretkey = keys
        unbound.curve_server, unbound.zap_domain = True, domain
    try:
        if endpoint.startswith("ipc://") and _is_taken(Path(endpoint.removeprefix("ipc://"))):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        with _for_owner_alone(unbound, endpoint):
            unbound.bind(parse_endpoint(endpoint)[0])
    except zmq.ZMQError as error:
        unbound.close(linger=0)
        in_use = error.errno == zmq.EADDRINUSE  # which on Windows is not Python's
        cure = "stop what uses it, or choose another" if in_use else "check the address"
        raise LinkError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}; {cure}") from error
    bound = unbound.getsockopt_string(zmq.LAST_ENDPOINT)
    return bound.replace("[::]", "0.0.0.0") if everywhere else bound  # which any client can connect to


class ConnectionLimit:
    """Hangs up on clients that would take the last file descriptors. ZeroMQ itself accepts any number.

    Make it before `listener` is bound, call `check` when `events` is readable, and close it first.
    """

    def __init__(self, listener: zmq.Socket[bytes]) -> None:
        self._listener = listener
        self.events = listener.get_monitor_socket(
            zmq.EVENT_ACCEPTED, f"inproc://accepted-{secrets.token_hex(8)}"
        )
        self._quiet_until = 0.0

    def check(self) -> None:
        while self.events.poll(0):
            event = recv_monitor_message(self.events)
            if is_reserved(descriptor := int(event["value"])):
                self._hang_up(descriptor, event["endpoint"].decode())

    def close(self) -> None:
        if not self._listener.closed:
            self._listener.disable_monitor()  # or ZeroMQ would wait for ever to report the next client
        self.events.close(linger=0)

    def _hang_up(self, descriptor: int, endpoint: str) -> None:
        with contextlib.suppress(OSError):
            connection = socket.socket(fileno=descriptor)
            try:
                # The client may have left, and its number gone to another socket.
                address = connection.getsockname()
                if endpoint.endswith(f":{address[1]}" if isinstance(address, tuple) else str(address)):
                    connection.shutdown(socket.SHUT_RDWR)
            finally:
                connection.detach()  # it is ZeroMQ's to close
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + REMINDER_SECONDS
            log.warning("turning clients away, as few file descriptors are left; raise `ulimit -n`")


@contextlib.contextmanager
def _for_owner_alone(unbound: zmq.Socket[bytes], endpoint: str) -> Iterator[None]:
    """An ipc socket is born private, since a client could connect before a chmod."""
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
    """ZeroMQ would delete whatever is at an ipc path: a file, or another publisher's socket."""
    if not path.is_socket():
        return path.exists()
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
