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


class Link(ABC):
    """A way to get bytes. Making one checks its spec and opens nothing. Failures are OSError."""

    address: str  # for messages
    name: str  # for the stream
    is_device = True  # one that goes on without a reader, and never ends on purpose
    joins_midway = False  # the first bytes may be the rest of a line

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self) -> bytes:
        """What arrives within POLL. Raises EOFError at a proper end."""

    @abstractmethod
    def close(self) -> None: ...


class PipeLink(Link):
    """Standard input, or the named pipe `path`."""

    is_device = False

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self.address, self.name = (str(path), path.stem) if path else ("standard input", "stdin")

    def open(self) -> None:
        self._descriptor = os.open(self._path, os.O_RDONLY) if self._path else os.dup(0)

    def read(self) -> bytes:
        if not _is_readable(self._descriptor):
            return b""
        if data := os.read(self._descriptor, READ_SIZE):
            return data
        raise EOFError

    def close(self) -> None:
        os.close(self._descriptor)


def _is_readable(descriptor: int) -> bool:
    """Whether a read would return within POLL."""
    if sys.platform != "win32":
        return bool(select.select([descriptor], [], [], POLL)[0])
    import _winapi
    import msvcrt

    for _ in range(20):  # select takes only sockets there
        try:
            if _winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor))[0]:
                return True
        except OSError:  # it has ended, or is no pipe
            return True
        time.sleep(POLL / 20)
    return False


class TcpLink(Link):
    """A connection to the device at `tcp://HOST:PORT`."""

    def __init__(self, spec: str) -> None:
        try:
            parts = urlsplit(spec)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            host, port = "", None
        if not host or not port or host == "*" or parts.path.strip("/") or parts.query:
            raise UsageError(f"cannot understand {spec!r}; write the device's address as tcp://HOST:PORT")
        self._peer = host, port
        self.address, self.name = spec, re.sub(r"\W", "-", f"{host}-{port}")

    def open(self) -> None:
        self._socket = socket.create_connection(self._peer, _CONNECT_TIMEOUT)
        self._socket.settimeout(POLL)

    def read(self) -> bytes:
        try:
            data = self._socket.recv(READ_SIZE)
        except TimeoutError:
            return b""
        if not data:
            raise ConnectionError("it closed the connection")
        return data

    def close(self) -> None:
        self._socket.close()


class SerialLink(Link):
    """The port `serial:PORT?baud=9600`."""

    joins_midway = True

    def __init__(self, spec: str) -> None:
        port, _, query = spec.removeprefix("serial:").partition("?")
        settings = {"baud": str(_DEFAULT_BAUD)} | dict(parse_qsl(query, keep_blank_values=True))
        if not port or len(settings) > 1 or not re.fullmatch(r"[1-9]\d{0,7}", settings["baud"]):
            raise UsageError(f"cannot understand {spec!r}; write it like serial:/dev/ttyUSB0?baud=9600")
        self.address, self.name = port.removeprefix("//"), Path(port).name
        self._baud = int(settings["baud"])
        self._serial = require("serial", "serial")

    def open(self) -> None:
        try:
            self._port: Any = self._serial.Serial(self.address, self._baud, timeout=POLL, exclusive=True)
        except ValueError as error:
            raise UsageError(f"{self.address} cannot run at {self._baud} baud: {error}") from error

    def read(self) -> bytes:
        return self._port.read(max(1, self._port.in_waiting))

    def close(self) -> None:
        self._port.close()
