"""The command line: arguments, progress and exit codes. Nothing slow is imported before it is needed."""

import gc
import io
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import NoReturn

from streamcoder.cli.arguments import parse
from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.interrupts import ending_signals
from streamcoder.spelling import with_flags

# Exit statuses.
FAILURE = 1
MISTAKE = 2
INTERRUPTED = 130

RELOAD_SIGNAL = signal.Signals["SIGBREAK" if sys.platform == "win32" else "SIGHUP"]
# The commands that as a rule need their kernels at once.
COMPILING = {"compile", "decode", "demo", "encode", "monitor", "publish"}


def main() -> NoReturn:
    # The one large product is quick anyway, and idle BLAS threads would spin against the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Little here makes cycles, and at its usual pace the collector slows the start.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has µ
    # An extension module that is interrupted while it loads fails loudly, and there is nothing to save yet.
    on_interrupt(lambda *_: os._exit(INTERRUPTED))
    arguments = parse(sys.argv[1:])
    if arguments.command == "serve":
        signal.signal(RELOAD_SIGNAL, signal.SIG_IGN)  # the configuration is yet to be read
    if arguments.command in COMPILING:
        import_module("streamcoder.kernels.cache").expect_compiling()
    _command(arguments)  # imports its module now, while Ctrl-C still exits at once
    for number in ending_signals():
        signal.signal(number, signal.default_int_handler)
    status = _run(arguments)
    on_interrupt(lambda *_: os._exit(status))
    try:
        sys.stdout.flush()
    except OSError:
        os._exit(status)  # or the exit would complain again
    if threading.active_count() > 1:  # one may be compiling or blocked, and all that matters is saved
        os._exit(status)
    gc.freeze()  # or the exit would search all that was imported for garbage
    sys.exit(status)


def run(words: Sequence[str]) -> int:
    """Run one command in this process, and return its exit status."""
    try:
        return _run(parse(words))
    except SystemExit as exit:  # argparse has printed its help or its complaint
        return MISTAKE if exit.code else 0


def _run(arguments: Namespace) -> int:
    if arguments.command == "serve":  # whose options are the keys of its file
        return _run_command(arguments)
    with with_flags():
        return _run_command(arguments)


def _run_command(arguments: Namespace) -> int:
    from streamcoder.cli.terminal import logging_to_terminal, say

    try:
        with logging_to_terminal(arguments.command):
            _command(arguments)(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # whoever reads the output has had enough
        return 0
    except (StreamcoderError, OSError) as error:
        say(f"error: {error}")
        return MISTAKE if isinstance(error, UsageError) else FAILURE
    except MemoryError:
        say("error: there is not enough memory; choose fewer leads, workers or samples a segment")
        return FAILURE
    return 0


def _command(arguments: Namespace) -> Callable[[Namespace], None]:
    return import_module(f"streamcoder.cli.{arguments.command}").run


def on_interrupt(handler: "signal._HANDLER") -> None:
    """Have Ctrl-C and `kill` call `handler`."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)
