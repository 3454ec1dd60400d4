"""Messages and progress on standard error."""

import logging
import sys
import time

ERASE_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """`text` without anything that a terminal would act on."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def say(text: str) -> None:
    print(ERASE_LINE * sys.stderr.isatty() + printable(text), file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.4g} s" if seconds < 120 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class Messages(logging.Handler):
    """The package's log as short lines, or `timed` as a service's log is."""

    def __init__(self, timed: bool) -> None:
        super().__init__()
        self.setFormatter(
            logging.Formatter(
                "%(asctime)s %(levelname)s %(message)s" if timed else "streamcoder: %(message)s"
            )
        )

    def emit(self, record: logging.LogRecord) -> None:
        try:
            say(self.format(record))
        except (OSError, ValueError):  # a closed log must not stop the work
            self.handleError(record)


class Progress:
    """One line that is redrawn on a terminal, and repeated only now and then elsewhere."""

    def __init__(self) -> None:
        self._redraws = sys.stderr.isatty()
        self._shown = time.monotonic()

    def show(self, text: str) -> None:
        if time.monotonic() - self._shown > (0.2 if self._redraws else 5):
            self._shown = time.monotonic()
            print(
                ERASE_LINE * self._redraws + text,
                end="" if self._redraws else "\n",
                file=sys.stderr,
                flush=True,
            )

    def clear(self) -> None:
        print(ERASE_LINE * self._redraws, end="", file=sys.stderr, flush=True)
