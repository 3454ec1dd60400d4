"""The name of a timeline, which is one run of a stream's sample numbers.

It is the time in UTC at which the timeline began, with four random digits. So names sort by age, and they are
safe as part of a file's name. A timeline keeps its name through gateways, hubs and feeds.
"""

import contextlib
import re
import secrets
from datetime import UTC, datetime, timedelta
from functools import lru_cache

PATTERN = r"[0-9]{8}T[0-9]{6}Z-[0-9a-f]{4}"
_TIME_FORM = "%Y%m%dT%H%M%SZ"


def new_timeline(after: str = "") -> str:
    """A name that sorts `after` another, even on a machine whose clock has gone back."""
    began = datetime.now(UTC)
    with contextlib.suppress(ValueError, OverflowError):  # `after` is empty, or no time can follow it
        began = max(began, time_begun(after) + timedelta(seconds=1))
    return f"{began.strftime(_TIME_FORM)}-{secrets.token_hex(2)}"


def time_begun(timeline: str) -> datetime:
    """Return the time in a timeline's name. Raises ValueError if it has none."""
    return datetime.strptime(timeline.partition("-")[0], _TIME_FORM).replace(tzinfo=UTC)


@lru_cache(maxsize=2**13)  # it is asked about each message from a broker
def is_timeline(name: str) -> bool:
    try:
        time_begun(name)
    except ValueError:
        return False
    return re.fullmatch(PATTERN, name) is not None
