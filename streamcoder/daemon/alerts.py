"""Events to a webhook: at least once, in order, and from a thread that nobody waits for."""

import base64
import hashlib
import http.client
import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from sqlite3 import Connection
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from streamcoder.errors import UsageError
from streamcoder.source import Closing
from streamcoder.store.database import Database
from streamcoder.store.writing import EventObject

TIMEOUT = 10.0  # seconds for the receiver to answer
FIRST_RETRY, LAST_RETRY = 0.5, 30.0  # seconds
SLOW_SECONDS = 5.0  # for which an alert may wait, before that is reported
MAX_WAITING = 100_000
REJECTED_SECONDS = 86400.0  # for which an alert that the receiver rejects is offered again
_OF_THE_ALERT = (400, 409, 413, 422)  # statuses that say nothing of the next one

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Webhook:
    """The `url` may hold a secret, so it is never shown or stored."""

    url: str
    kinds: frozenset[str]

    def __post_init__(self) -> None:
        with suppress(ValueError):
            parts = urlsplit(self.url)
            is_plain = all("!" <= character <= "~" for character in self.url)
            if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return
        raise UsageError(
            "it is no URL; write it like https://example.org/alerts, in ASCII and without spaces"
        )

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.url.encode()).hexdigest()[:8]

    def post(self, alert_id: str, body: str) -> int:
        """The answer's status. A redirection is not followed, as that would drop the body."""
        parts = urlsplit(self.url)
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        headers = {"Content-Type": "application/json", "Idempotency-Key": alert_id}
        headers["User-Agent"] = "streamcoder"
        credentials, _, host = parts.netloc.rpartition("@")
        if credentials:
            headers["Authorization"] = f"Basic {base64.b64encode(unquote(credentials).encode()).decode()}"
        with closing(kind(host, timeout=TIMEOUT)) as connection:
            target = (parts.path or "/") + f"?{parts.query}" * bool(parts.query)
            connection.request("POST", target, body.encode(), headers)
            with connection.getresponse() as answer:
                return answer.status


class _Alert(NamedTuple):
    body: str
    queued: float  # on the monotonic clock


class _Row(NamedTuple):
    key: str
    stream: str
    webhook: str  # its digest
    body: str


def _store(row: _Row, connection: Connection) -> None:
    connection.execute("INSERT OR IGNORE INTO alerts VALUES (?, ?, ?, ?)", row)


class Alerts(Closing):
    """Alerts wait in memory, so a failing disk holds none back, and in the `database` for the next run.

    Daemons may share that. Each takes up what is for its webhook, or of its `streams`.
    """

    def __init__(self, webhook: Webhook | None, database: Database, streams: list[str]) -> None:
        self.sent = self.failures = self.dropped = 0
        self._webhook, self._database = webhook, database
        self._waiting: dict[str, _Alert] = {}  # by id, in order
        self._rejected: dict[str, _Alert] = {}  # tried only while none is waiting
        self._failure: str | None = None
        self._changed = threading.Condition()
        self._closed = self._resumed = False
        self.configure(webhook, streams)
        threading.Thread(target=self._run, name="alerts", daemon=True).start()

    @property
    def enabled(self) -> bool:
        return self._webhook is not None

    @property
    def depth(self) -> int:
        return len(self._waiting) + len(self._rejected)

    @property
    def delay(self) -> float:
        """The seconds for which the next alert has waited."""
        with self._changed:
            return next((time.monotonic() - alert.queued for alert in self._waiting.values()), 0.0)

    @property
    def problem(self) -> str | None:
        if self.enabled and (failure := self._failure or (self._rejected and "it rejects some")):
            return f"the webhook does not take the alerts: {failure}"
        return (
            "the webhook is slow to take the alerts" if self.enabled and self.delay > SLOW_SECONDS else None
        )

    def configure(self, webhook: Webhook | None, streams: list[str]) -> None:
        """What is waiting goes to the new webhook, or waits until there is one."""

        def resume(connection: Connection) -> None:
            rows = connection.execute(
                "SELECT id, stream, webhook, object FROM alerts ORDER BY rowid"
            ).fetchall()
            own, digest, now = set(streams), webhook and webhook.digest, time.monotonic()
            earlier = {key: _Alert(body, now) for key, name, to, body in rows if name in own or to == digest}
            with self._changed:
                self._waiting = earlier | self._waiting
                self._changed.notify_all()

        with self._changed:
            self._webhook = webhook
            self._changed.notify_all()
        if webhook and not self._resumed:
            self._resumed = True
            self._database.write(resume, vital=True)

    @contextmanager
    def adding(self, events: Iterable[EventObject]) -> Iterator[None]:
        """Events that have been raised or have ended, and that the `with` block stores.

        Their alerts are stored before it and posted after it, so that a crash leaves neither a stored event
        without its alert, nor a posted one that the next run knows nothing of and cannot end.
        """
        rows = list(filter(None, map(self._row_of, events)))
        for row in rows:
            self._database.write(partial(_store, row), vital=True)
        try:
            yield
        finally:
            for row in rows:
                self._queue(row)
                self._drop_excess()

    def add_within(self, event: EventObject, transaction: Connection) -> None:
        if row := self._row_of(event):
            _store(row, transaction)
            self._queue(row)

    def close(self, patience: float = 0.2) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self._waiting and self.enabled) or self._failure, patience)
            self._closed = True
            self._changed.notify_all()

    def _row_of(self, event: EventObject) -> _Row | None:
        if not (webhook := self._webhook) or event["kind"] not in webhook.kinds:
            return None
        key = event["id"] + "-end" * (event["end"] is not None)
        return _Row(key, event["stream"], webhook.digest, json.dumps(event | {"id": key}))

    def _queue(self, row: _Row) -> None:
        with self._changed:
            self._waiting[row.key] = _Alert(row.body, time.monotonic())
            self._changed.notify_all()

    def _drop_excess(self) -> None:
        with self._changed:
            oldest = next(iter(self._rejected or self._waiting)) if self.depth > MAX_WAITING else None
        if oldest:
            self._drop(oldest, f"{MAX_WAITING} wait for the webhook")

    def _run(self) -> None:
        self._database.commit(1.0)  # so that those of the last run come first
        retry = FIRST_RETRY
        while due := self._next():
            status = self._post(*due)
            if 200 <= status < 300:
                retry = FIRST_RETRY
            else:
                self._back_off(due[0], retry, for_all=status not in _OF_THE_ALERT)
                retry = min(2 * retry, LAST_RETRY)

    def _next(self) -> tuple[Webhook, str, _Alert] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or (self.depth and self._webhook))
            if self._closed or not self._webhook:
                return None
            return self._webhook, *next(iter((self._waiting or self._rejected).items()))

    def _back_off(self, failed: Webhook, seconds: float, for_all: bool) -> None:
        with self._changed:
            self._changed.notify_all()
            self._changed.wait_for(
                lambda: self._closed or self._webhook != failed or (self._waiting and not for_all), seconds
            )

    def _post(self, webhook: Webhook, key: str, alert: _Alert) -> int:
        """Returns the status, or 0 without one."""
        before = bool(self._failure or self._rejected)
        try:
            status = webhook.post(key, alert.body)
            reason = f"it answers {status}"
        except (OSError, ValueError, http.client.HTTPException) as error:
            status, reason = 0, getattr(error, "strerror", None) or type(error).__name__
        if 200 <= status < 300:
            self.sent, self._failure = self.sent + 1, None
            self._forget(key)
            if before and not self._rejected:
                log.info("the webhook takes the alerts again")
            return status
        self.failures, self._failure = self.failures + 1, reason
        if not before:
            log.error("%s; trying again", self.problem)
        if status in _OF_THE_ALERT:
            with self._changed:
                if self._waiting.pop(key, None) or self._rejected.pop(key, None):
                    self._rejected[key] = alert
            if time.monotonic() - alert.queued > REJECTED_SECONDS:
                self._failure = None
                self._drop(key, "the webhook has rejected it for a day")
        return status

    def _drop(self, key: str, reason: str) -> None:
        if self.dropped % 1000 == 0:
            log.error("the alert %s is dropped, as %s; the metrics count any more", key, reason)
        self.dropped += 1
        self._forget(key)

    def _forget(self, key: str) -> None:
        with self._changed:
            self._waiting.pop(key, None)
            self._rejected.pop(key, None)
            self._changed.notify_all()
        self._database.write(
            lambda database: database.execute("DELETE FROM alerts WHERE id = ?", [key]), True
        )
