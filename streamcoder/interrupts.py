"""The signals that ask a program to end."""

import signal
import sys


def ending_signals() -> list[signal.Signals]:
    """Ctrl-C, `kill`, and a closed terminal unless that is ignored, as under nohup, or has another use."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) in _ENDING_HANDLERS:
        numbers.append(signal.SIGHUP)
    return numbers


_ENDING_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)
