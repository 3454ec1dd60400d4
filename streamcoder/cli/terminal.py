"""Results on standard output; messages and progress on standard error."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

from streamcoder.views.text import printable

ERASE_LINE = "\r\x1b[K"


def show(*lines: str) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def say(text: str, prefix: str = "streamcoder: ") -> None:
    lines = "\n".join(map(printable, text.split("\n")))
    with contextlib.suppress(OSError):  # a closed log must not stop the work
        # In one write, or another thread's line could come before the line's end.
        print(f"{ERASE_LINE * sys.stderr.isatty()}{prefix}{lines}\n", end="", file=sys.stderr, flush=True)


def stay_up(done: str) -> None:
    """Until Ctrl-C, which is then the ordinary end."""
    with contextlib.suppress(KeyboardInterrupt):
        say(f"{done}; the page stays up until Ctrl-C")
        while True:
            time.sleep(3600)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.4g} s" if seconds < 120 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


@contextlib.contextmanager
def logging_to_terminal(command: str) -> Iterator[None]:
    log, handler = logging.getLogger("streamcoder"), _Messages(timed=command == "serve")
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if command in ("serve", "publish") else logging.WARNING)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Messages(logging.Handler):
    """The package's log as short lines, or `timed` as a service's log is."""

    def __init__(self, timed: bool) -> None:
        super().__init__()
        prefix = "%(asctime)s %(levelname)s " if timed else "streamcoder: "
        self.setFormatter(logging.Formatter(prefix + "%(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record), prefix="")


class ProgressLine:
    """One line that is redrawn on a terminal, and repeated only now and then elsewhere."""

    def __init__(self) -> None:
        self._redraws = sys.stderr.isatty()
        self._shown = time.monotonic()

    def show(self, text: str) -> None:
        if time.monotonic() - self._shown > (0.2 if self._redraws else 5):
            self._shown = time.monotonic()
            self._write(ERASE_LINE + text if self._redraws else text + "\n")

    def clear(self) -> None:
        self._write(ERASE_LINE * self._redraws)

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)
