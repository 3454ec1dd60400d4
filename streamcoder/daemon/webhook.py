"""One POST to the URL that takes the alerts."""

import base64
import hashlib
import http.client
import re
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from streamcoder.errors import UsageError

TIMEOUT = 10.0  # seconds for the receiver to answer
LONGEST_RETRY_AFTER = 3600.0  # seconds; a receiver's mistake must not silence the alerts for days


class Answer(NamedTuple):
    status: int
    retry_after: float = 0.0  # the seconds for which the receiver asks to be left alone


@dataclass(frozen=True)
class Webhook:
    """The `url` may hold a secret, so it is never shown or stored. It is sent the events of these `kinds`."""

    url: str
    kinds: frozenset[str]

    def __post_init__(self) -> None:
        if not _is_url(self.url):
            raise UsageError(
                "it is no URL; write it like https://example.org/alerts, in ASCII and without spaces"
            )

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.url.encode()).hexdigest()[:8]

    def post(self, alert_id: str, body: str) -> Answer:
        """A redirection is not followed, as that would drop the body."""
        parts = urlsplit(self.url)
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": alert_id,
            "User-Agent": "streamcoder",
        }
        credentials, _, host = parts.netloc.rpartition("@")
        if credentials:
            headers["Authorization"] = f"Basic {base64.b64encode(unquote(credentials).encode()).decode()}"
        target = parts.path or "/"
        if parts.query:
            target += f"?{parts.query}"
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        with closing(kind(host, timeout=TIMEOUT)) as connection:
            connection.request("POST", target, body.encode(), headers)
            with connection.getresponse() as answer:
                return Answer(answer.status, _seconds_in(answer.getheader("Retry-After", "").strip()))


def _seconds_in(retry_after: str) -> float:
    """The header has a number of seconds, or a date. Anything else counts as 0."""
    seconds = 0.0
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after):
        seconds = float(retry_after)
    elif date := parsedate_tz(retry_after):
        with suppress(OverflowError, ValueError):
            seconds = mktime_tz(date) - time.time()
    return min(max(seconds, 0.0), LONGEST_RETRY_AFTER)


def _is_url(text: str) -> bool:
    if not all("!" <= character <= "~" for character in text):
        return False
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
