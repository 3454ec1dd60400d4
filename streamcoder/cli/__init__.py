"""The command line: arguments, progress and exit codes. Nothing slow is imported before it is needed."""

import importlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from streamcoder.cli.arguments import make_parser
from streamcoder.cli.terminal import Messages, say
from streamcoder.errors import StreamcoderError, UsageError

FAILURE, MISTAKE, INTERRUPTED = 1, 2, 130


def main() -> NoReturn:
    # The one large product is quick anyway, and idle BLAS threads would spin against the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would complain again
    if threading.active_count() > 1:  # one may be compiling or blocked, and all that matters is saved
        os._exit(status)
    sys.exit(status)


def run(words: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    arguments = make_parser().parse_args(words)
    log, handler = logging.getLogger("streamcoder"), Messages(timed=arguments.command == "serve")
    log.addHandler(handler)
    log.setLevel(logging.INFO if arguments.command in ("serve", "publish") else logging.WARNING)
    try:
        return importlib.import_module(f"streamcoder.cli.{arguments.command}").run(arguments) or 0
    except StreamcoderError as error:
        say(f"streamcoder: error: {error}")
        return MISTAKE if isinstance(error, UsageError) else FAILURE
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # whoever reads the output has had enough
        return 0
    finally:
        log.removeHandler(handler)
