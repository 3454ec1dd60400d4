"""Where live bytes come from: a pipe, a TCP connection or a serial port."""

import os
import re
import select
import socket
import sys
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from streamcoder.devices.live import POLL
from streamcoder.errors import UsageError, require

READ_SIZE = 2**16  # bytes
_CONNECT_TIMEOUT = 2.0  # seconds
_DEFAULT_BAUD = 9600
_PEEKS = 20  # at a pipe within one POLL, on Windows


NO_SOURCE = (
    "is a publisher or a broker, and no source of samples; subscribe to it, or make it a daemon's [[feed]]"
)
# With which ZeroMQ and NATS begin a connection, before they wait for an answer.
_GREETINGS = re.compile(rb"\xff\0{7}\x01\x7f|INFO \{.*", re.DOTALL)


class Link(ABC):
    """A way to get bytes. Making one checks its spec and opens nothing. Failures are OSError."""

    address: str  # for messages
    name: str  # for the stream
    is_device = True  # It goes on without a reader, and never ends on purpose.
    joins_midway = False  # The first bytes may be the rest of a line.

    @abstractmethod
    def open(self) -> None:
        """Connect. After `close`, this may be called again."""

    @abstractmethod
    def read(self) -> bytes:
        """Return what arrives within POLL, which may be nothing. Raise EOFError at a proper end."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect."""


class PipeLink(Link):
    """Standard input, or the named pipe `path`."""

    is_device = False

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        if path:
            self.address = str(path)
            self.name = path.stem
        else:
            self.address = "standard input"
            self.name = "stdin"

    def open(self) -> None:
        if self._path:
            self._descriptor = os.open(self._path, os.O_RDONLY)
        else:
            self._descriptor = os.dup(0)  # a copy, so that `close` leaves standard input open

    def read(self) -> bytes:
        if not _is_readable(self._descriptor):
            return b""
        data = os.read(self._descriptor, READ_SIZE)
        if not data:
            raise EOFError
        return data

    def close(self) -> None:
        os.close(self._descriptor)


def _is_readable(descriptor: int) -> bool:
    """Wait up to POLL for a pipe to have data or end, and say whether it did."""
    if sys.platform != "win32":
        readable, _, _ = select.select([descriptor], [], [], POLL)
        return bool(readable)

    # On Windows, select takes only sockets.
    import _winapi
    import msvcrt

    for _ in range(_PEEKS):
        try:
            if _winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor))[0]:
                return True
        except OSError:  # It has ended, or is no pipe. A read will tell.
            return True
        time.sleep(POLL / _PEEKS)
    return False


class TcpLink(Link):
    """A connection to the device at `tcp://HOST:PORT`."""

    def __init__(self, spec: str) -> None:
        refusal = f"cannot understand {spec!r}; write the device's address as tcp://HOST:PORT"
        try:
            parts = urlsplit(spec)
            host = (parts.hostname or "").encode("idna").decode()
            port = parts.port
        except ValueError:
            raise UsageError(refusal) from None
        has_more_parts = bool(parts.path.strip("/") or parts.query)
        if host in ("", "*") or not port or has_more_parts:
            raise UsageError(refusal)
        self._peer = (host, port)
        self.address = spec
        self.name = re.sub(r"\W", "-", f"{host}-{port}")

    def open(self) -> None:
        self._socket = socket.create_connection(self._peer, _CONNECT_TIMEOUT)
        self._socket.settimeout(POLL)
        self._has_spoken = False

    def read(self) -> bytes:
        try:
            data = self._socket.recv(READ_SIZE)
        except TimeoutError:
            return b""
        if not data:  # A device has no proper end, so this is a failure.
            raise ConnectionError("it closed the connection")
        if not self._has_spoken and _GREETINGS.fullmatch(data):
            raise UsageError(f"{self.address} {NO_SOURCE}")
        self._has_spoken = True
        return data

    def close(self) -> None:
        self._socket.close()


class SerialLink(Link):
    """The port `serial:PORT?baud=9600`."""

    joins_midway = True

    def __init__(self, spec: str) -> None:
        port, _, query = spec.removeprefix("serial:").partition("?")
        settings = dict(parse_qsl(query, keep_blank_values=True))
        baud = settings.pop("baud", str(_DEFAULT_BAUD))
        has_unknown_settings = bool(settings)
        if not port or has_unknown_settings or not re.fullmatch(r"[1-9]\d{0,7}", baud):
            raise UsageError(f"cannot understand {spec!r}; write it like serial:/dev/ttyUSB0?baud=9600")
        self.address = port.removeprefix("//")
        self.name = Path(port).name
        self._baud = int(baud)
        self._serial = require("serial", "serial")

    def open(self) -> None:
        try:
            self._port: Any = self._serial.Serial(self.address, self._baud, timeout=POLL, exclusive=True)
        except ValueError as error:
            raise UsageError(f"{self.address} cannot run at {self._baud} baud: {error}") from error

    def read(self) -> bytes:
        # Asking for more than is there would wait for it, and so blur the time of arrival.
        return self._port.read(max(1, self._port.in_waiting))

    def close(self) -> None:
        self._port.close()
