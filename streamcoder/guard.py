"""The one guard of the loops that work in the background, and the one way in which they try again."""

import contextlib
import logging
import math
import random
import threading
import time
from collections.abc import Callable, Iterator

REPORTED_SECONDS = 60.0  # for which a failure counts as ill health, and is not logged again

log = logging.getLogger(__name__)


class LoopGuard:
    """Keeps an unexpected exception from ending a loop in silence: it is logged, and the loop goes on.

    Each piece of work has a name, such as "the upkeep", and is done by one thread at a time.
    """

    def __init__(self) -> None:
        self._failed_at: dict[str, float] = {}  # by name

    @property
    def problems(self) -> list[str]:
        """What has failed in the last minute."""
        now = time.monotonic()
        failures = self._failed_at.copy().items()
        return [f"{name} has failed" for name, when in failures if now - when < REPORTED_SECONDS]

    @contextlib.contextmanager
    def running(self, name: str) -> Iterator[None]:
        """Report an exception in the `with` block as a failure of `name`, and go on after the block."""
        try:
            yield
        except Exception as error:
            self.report(name, error)

    def repeat(self, name: str, step: Callable[[], None], seconds: float, stop: threading.Event) -> None:
        """Do `step` every so many `seconds`, until `stop` is set."""
        while not stop.wait(seconds):
            with self.running(name):
                step()

    def report(self, name: str, error: Exception) -> None:
        now = time.monotonic()
        is_news = now - self._failed_at.get(name, -math.inf) >= REPORTED_SECONDS
        self._failed_at[name] = now  # first, so that health agrees with the log
        if is_news:
            log.error("%s has failed; the rest goes on", name, exc_info=error)


class Backoff:
    """The pauses between tries, which double from `first` up to `last` seconds.

    Each is cut by up to half, at random. So clients that lost one server at once do not return at once.
    """

    def __init__(self, first: float, last: float) -> None:
        self._first = first
        self._last = last
        self._next = first

    def next_pause(self) -> float:
        pause = self._next
        self._next = min(2 * pause, self._last)
        return pause * random.uniform(0.5, 1)

    def reset(self) -> None:
        """Begin again with the shortest pause, after a success."""
        self._next = self._first
