"""File descriptors, of which clients must not take the ones that a journal needs."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from streamcoder.errors import is_shortage

if sys.platform != "win32":
    import resource

Result = TypeVar("Result")

MOST_RESERVED = 256  # descriptors that are kept from clients; under a low limit, a quarter of all
SHORTAGE_SECONDS = 30.0  # for which a shortage is waited out


def allow_many() -> None:
    """Raise the limit on open files. Each journal keeps one open, so the usual 1,024 is soon reached."""
    if sys.platform != "win32":
        _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def is_reserved(descriptor: int) -> bool:
    """Whether a client that got `descriptor` has taken one of the last.

    The system gives out the lowest free number, so a high one shows that all below it are in use.
    """
    if sys.platform == "win32":
        return False
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return limit != resource.RLIM_INFINITY and descriptor >= limit - min(limit // 4, MOST_RESERVED)


def patiently(opening: Callable[[], Result]) -> Result:
    """Call `opening`, and again while there is no descriptor for it. A flood of clients takes all briefly."""
    deadline = time.monotonic() + SHORTAGE_SECONDS
    while True:
        try:
            return opening()
        except OSError as error:
            if not is_shortage(error) or time.monotonic() > deadline:
                raise
        time.sleep(0.02)
