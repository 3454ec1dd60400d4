"""Results on standard output; messages and progress on standard error."""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamcoder.source import Closing
from streamcoder.views.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

BAR_SECONDS = 0.5  # that a job takes before it gets a bar
LINE_SECONDS = 5.0  # between lines of progress, where there is no terminal


def show(*lines: str) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def say(text: str, prefix: str = "streamcoder: ") -> None:
    lines = "\n".join(map(printable, text.split("\n")))
    with contextlib.suppress(OSError):  # a closed log must not stop the work
        # In one write, or another thread's line could come before the line's end.
        print(f"{prefix}{lines}\n", end="", file=sys.stderr, flush=True)


def stay_up(done: str) -> None:
    """Until Ctrl-C, which is then the ordinary end."""
    with contextlib.suppress(KeyboardInterrupt):
        say(f"{done}; the page stays up until Ctrl-C")
        while True:
            time.sleep(3600)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.4g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


@contextlib.contextmanager
def logging_to_terminal(command: str) -> Iterator[None]:
    log = logging.getLogger("streamcoder")
    handler = _Messages(timed=command == "serve")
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


class ProgressBar(Closing):
    """A bar on a terminal, and elsewhere a line now and then. Any thread may `show` how far a job is."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shown_at = time.monotonic()
        self._bar: tuple[Progress, TaskID] | None = None
        self._is_closed = False

    def show(self, text: str, share: float | None) -> None:
        """`share` is from 0 to 1, or None if the job's length is not known."""
        with self._lock:
            if self._is_closed:
                return
            waited = time.monotonic() - self._shown_at
            if not sys.stderr.isatty():
                if waited > LINE_SECONDS:
                    self._shown_at = time.monotonic()
                    say(text if share is None else f"{text}, {share:.0%}", prefix="")
            elif waited > BAR_SECONDS:
                self._bar = self._bar or _started_bar(has_end=share is not None)
                progress, task = self._bar
                progress.update(task, description=text, completed=share)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._bar:
                with contextlib.suppress(OSError):  # the terminal has been closed
                    self._bar[0].stop()


def _started_bar(has_end: bool) -> "tuple[Progress, TaskID]":
    from rich.console import Console
    from rich.progress import Progress

    # Results go above the bar only if they are meant for the terminal too.
    console = Console(stderr=True, soft_wrap=True)
    progress = Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty())
    progress.start()
    return progress, progress.add_task("", total=1 if has_end else None)
