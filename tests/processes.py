"""Child processes, ports, and a relay that cuts links. Everything stays on loopback."""

import atexit
import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PATIENCE = 240.0  # seconds: a first run compiles, perhaps on a busy machine
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals, file modes or Unix sockets")


def wait_until(condition, patience=PATIENCE):
    """The first true value of `condition()`."""
    asked = began = time.monotonic()
    while not (value := condition()):
        now = time.monotonic()
        assert now - began < patience, f"it did not happen within {patience} s"
        time.sleep(min(0.01 + 3 * (now - asked), 0.2))  # a costly question must not take a core
        asked = time.monotonic()
    return value


def free_port():
    """A port on which nobody listens. On Linux it stays reserved, so that no other test gets it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    if sys.platform == "linux":
        atexit.register(holder.close)
    else:
        holder.close()
    return port


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


class Child:
    """`streamcoder` with these arguments, or another `program`. Leaving the `with` block kills it."""

    def __init__(self, *arguments, program=("-B", "-m", "streamcoder"), **options):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._log = Path(self._folder.name, "out"), Path(self._folder.name, "log")
        command = [sys.executable, *program, *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        with self._out.open("wb") as out, self._log.open("wb") as log:
            files = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": log}
            self.process = subprocess.Popen(command, env=environment, **files | options)

    @property
    def out(self):
        return self._out.read_text(errors="replace")

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def until(self, condition):
        """Like `wait_until`, but it fails as soon as the process has ended."""

        def holds():
            running = self.process.poll() is None
            value = condition()
            assert value or running, f"the process has ended:\n{self.log}"
            return value

        return wait_until(holds)

    def says(self, pattern):
        """Wait for `pattern` in the log or the output."""
        return self.until(lambda: re.search(pattern, self.log + self.out))

    def send(self, number):
        self.process.send_signal(number)

    def wait(self):
        """The exit status."""
        status = self.process.wait(PATIENCE)
        assert "Traceback" not in self.log, self.log
        return status

    def stop(self, number=signal.SIGTERM):
        self.send(number)
        return self.wait()

    def __enter__(self):
        return self

    def __exit__(self, kind, *exception):
        self.process.kill()
        self.process.wait()
        if kind:
            print(self.log, file=sys.stderr)
        self._folder.cleanup()


class Relay:
    """One forwarded port, at `endpoint`. It cuts each connection after `budget()` bytes to the client.

    With `upward`, that many go to the server instead. `passed` counts the bytes of both directions.
    """

    def __init__(self, target, budget=lambda: sys.maxsize, upward=False):
        self.cuts = 0
        self.passed = 0
        self._upward = upward
        self._target, self._budget = ("127.0.0.1", int(target.rpartition(":")[2])), budget
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = set()
        self._lock = threading.Lock()
        self._down = self._closed = False
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def cut(self):
        with self._lock:
            self.cuts += bool(self._sockets)
            _hang_up(*self._sockets)

    @contextlib.contextmanager
    def down(self):
        """Let nothing through meanwhile."""
        self._down = True
        self.cut()
        yield
        self._down = False

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._closed = True
        self._thread.join()
        self._listener.close()
        self.cut()
        wait_until(lambda: not self._sockets)

    def _accept(self):
        while not self._closed:
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                client = stack.enter_context(self._listener.accept()[0])
                server = stack.enter_context(socket.create_connection(self._target))
                with self._lock:
                    if not self._down:
                        self._sockets |= {client, server}
                        arguments = stack.pop_all(), client, server
                        threading.Thread(target=self._join, args=arguments, daemon=True).start()

    def _join(self, stack, client, server):
        limited, free = ((client, server), (server, client))[:: 1 if self._upward else -1]
        other = threading.Thread(target=_pump, args=(*free, sys.maxsize, self), daemon=True)
        other.start()
        spent = _pump(*limited, self._budget(), self)
        other.join()
        with self._lock, stack:
            self.cuts += spent
            self._sockets -= {client, server}


def _pump(source, sink, budget, relay):
    """Forward until either end hangs up, or the budget is spent, which it returns."""
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while budget and (data := source.recv(min(budget, 2**16))):
            sink.sendall(data)
            budget -= len(data)
            relay.passed += len(data)
    _hang_up(source, sink)
    return not budget


def _hang_up(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
