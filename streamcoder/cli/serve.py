"""streamcoder serve"""

import contextlib
import gc
import os
import signal
import sys
import threading
from argparse import Namespace
from functools import partial
from typing import NoReturn

from streamcoder.api import serving
from streamcoder.cli import RELOAD_SIGNAL
from streamcoder.daemon.config import load_config

EXIT_SECONDS = 1.8  # after a signal, even if the disk or the log is blocked


def serve(arguments: Namespace) -> None:
    load = partial(load_config, arguments.config, arguments.insecure)
    if arguments.check:
        serving.check_sources(config := load())
        count = len(config.streams)
        print(f"{arguments.config} is valid: {count} stream{'s' * (count > 1)} at {config.bind}")
        return
    # Pauses of the whole daemon must be short: for the collector, and for a thread that writes a long page.
    gc.set_threshold(1000, 10, 1000)
    sys.setswitchinterval(0.001)
    asked: set[bool] = set()  # not an Event, whose lock a signal could find taken
    signal.signal(RELOAD_SIGNAL, lambda *_: asked.add(True))
    with contextlib.suppress(KeyboardInterrupt):
        _handle_signals(_stop)
        serving.serve(load, lambda: bool(asked) and asked.pop())


def _handle_signals(handler: "signal._HANDLER") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _stop(*_: object) -> NoReturn:
    _handle_signals(signal.SIG_IGN)  # a second one must not cut the flush short
    deadline = threading.Timer(EXIT_SECONDS, os._exit, [0])
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt
