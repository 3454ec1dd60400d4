"""A TCP server with a bounded number of connections, which can hang up on all of them at once."""

import errno
import logging
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import Any

from streamcoder.errors import LinkError, UsageError
from streamcoder.views.web.access import format_address

MAX_CONNECTIONS = 64
MAX_THREADS = 2 * MAX_CONNECTIONS  # a thread outlives its connection while a route is still working
CURES = {
    errno.EADDRINUSE: "stop the program that has the port, or choose another (0 picks a free one)",
    errno.EACCES: "choose a port above 1023",
}

log = logging.getLogger(__name__)


class Listener(ThreadingTCPServer):
    """When it is full, the oldest connection makes way, so that stuck clients lock nobody out."""

    allow_reuse_address = sys.platform != "win32"  # there it would share a port that is in use
    daemon_threads = True
    request_queue_size = MAX_THREADS

    def __init__(self, host: str, port: int, handler: Callable[..., BaseRequestHandler]) -> None:
        self._connections: list[socket.socket] = []
        self._lock = threading.Lock()
        problem = f"cannot serve HTTP on {format_address(host, port)}"
        try:
            choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise UsageError(f"{problem}: the host is unknown; use an address of this machine") from error
        self.address_family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        try:
            super().__init__(address, handler)  # type: ignore[arg-type]
        except OSError as error:
            cure = CURES.get(error.errno or 0, "use an address of this machine, such as 127.0.0.1")
            raise LinkError(f"{problem}: {error.strerror}; {cure}") from error

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._lock:
            if len(self._connections) >= MAX_THREADS:
                return False
            self._connections.append(request)
            _hang_up(self._connections[:-MAX_CONNECTIONS])
            return True

    def shutdown_request(self, request: Any) -> None:
        with self._lock, suppress(ValueError):
            self._connections.remove(request)
        super().shutdown_request(request)

    def server_close(self) -> None:
        with self._lock:
            _hang_up(self._connections)
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # clients may leave at any time
            log.exception("an HTTP connection failed")


def _hang_up(connections: list[socket.socket]) -> None:
    for connection in connections:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
