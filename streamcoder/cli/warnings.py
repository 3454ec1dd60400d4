"""Keeps the package's warnings while they are logged, for a report or for another process to show."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

MOST_WARNINGS = 100  # different ones; a live source may warn without end


class _Keeper(logging.Handler):
    def __init__(self, thread: int | None) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = thread

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        is_new = message not in self.messages and len(self.messages) < MOST_WARNINGS
        if is_new and self._thread in (None, record.thread):
            self.messages.append(message)


@contextmanager
def kept_warnings(of_this_thread: bool = False) -> Iterator[list[str]]:
    """Give a list that grows with each warning."""
    keeper = _Keeper(threading.get_ident() if of_this_thread else None)
    package = logging.getLogger("streamcoder")
    package.addHandler(keeper)
    try:
        yield keeper.messages
    finally:
        package.removeHandler(keeper)
