"""One POST to the URL that takes the alerts."""

import base64
import hashlib
import http.client
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from streamcoder.errors import UsageError

TIMEOUT = 10.0  # seconds for the receiver to answer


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

    def post(self, alert_id: str, body: str) -> int:
        """The answer's status. A redirection is not followed, as that would drop the body."""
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
                return answer.status


def _is_url(text: str) -> bool:
    if not all("!" <= character <= "~" for character in text):
        return False
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
