"""What systemd needs of a service: to hear that it is ready and alive, and whether a reload has worked.

A signal cannot be answered. So `serve --reload PID` leaves an empty file named after that process in the
user's state folder, sends SIGHUP, and waits for the daemon to write the outcome into the file.
"""

import contextlib
import json
import os
import socket
import time
from pathlib import Path

from streamcoder.daemon.state import state_folder
from streamcoder.errors import LinkError, UsageError, writing
from streamcoder.formats.disk import make_private_folder, open_private

RELOAD_SECONDS = 300.0  # a new profile may have to be compiled


def notify(state: str) -> None:
    """Tell systemd, if that has started this process. sd_notify(3) has the protocol."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # an abstract socket
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(state.encode(), socket.MSG_DONTWAIT, address)


def request_reload(process: int, reload_signal: int) -> None:
    """Have the daemon with that process id reload, and raise if it does not."""
    answer = _answer_file(process)
    with writing(answer):
        make_private_folder(answer.parent)
        open_private(answer, "wb").close()
    try:
        _send(process, reload_signal)
        deadline = time.monotonic() + RELOAD_SECONDS
        while not (text := answer.read_text()).endswith("\n"):
            _send(process, 0)  # which only looks whether it is still there
            if time.monotonic() > deadline:
                raise LinkError(f"process {process} does not answer; run this as the daemon's own user")
            time.sleep(0.05)
    finally:
        answer.unlink(missing_ok=True)
    if error := json.loads(text):
        raise UsageError(f"the daemon has not taken the configuration: {error}")


def tell_reloader(error: str | None) -> None:
    """In the daemon, after each reload. As a rule nobody waits, and there is no file."""
    with contextlib.suppress(OSError, RuntimeError), _answer_file(os.getpid()).open("r+") as answer:
        answer.write(json.dumps(error) + "\n")


def _answer_file(process: int) -> Path:
    return state_folder() / f"reload-{process}"


def _send(process: int, number: int) -> None:
    try:
        os.kill(process, number)
    except OSError as error:
        raise LinkError(f"cannot signal process {process}: {error.strerror}") from error
