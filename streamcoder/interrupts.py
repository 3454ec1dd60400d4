"""The signals that ask a program to end."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_ENDING_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


def ending_signals() -> list[signal.Signals]:
    """Ctrl-C, `kill`, and a closed terminal unless that is ignored, as under nohup, or has another use."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) in _ENDING_HANDLERS:
        numbers.append(signal.SIGHUP)
    return numbers


@contextlib.contextmanager
def in_one_piece() -> Iterator[None]:
    """Put off Ctrl-C during a short step that must not be left half done. A second one does not wait."""
    if threading.current_thread() is not threading.main_thread():  # which is the only one that it reaches
        yield
        return
    arrived: list[int] = []

    def put_off(number: int, _: object) -> None:
        if arrived:
            raise KeyboardInterrupt
        arrived.append(number)

    numbers = [
        number for number in ending_signals() if signal.getsignal(number) is signal.default_int_handler
    ]
    for number in numbers:
        signal.signal(number, put_off)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
    if arrived:
        raise KeyboardInterrupt
