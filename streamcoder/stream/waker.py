"""A way for any thread to wake one that polls sockets."""

import contextlib
import socket

from streamcoder.source import Closing


class Waker(Closing):
    """Poll its `descriptor`, which is readable from `wake` until `clear`."""

    def __init__(self) -> None:
        self._writing, self._reading = socket.socketpair()
        self._writing.setblocking(False)
        self._reading.setblocking(False)
        self.descriptor = self._reading.fileno()

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # a full socket wakes the thread already
            self._writing.send(b"!")

    def clear(self) -> None:
        with contextlib.suppress(OSError):  # nothing was sent
            self._reading.recv(4096)

    def close(self) -> None:
        self._writing.close()
        self._reading.close()
