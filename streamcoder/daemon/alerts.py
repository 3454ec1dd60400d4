"""Events to a webhook: at least once, in order, and from a thread that nobody waits for.

An alert waits in memory, so that a failing disk holds none back, and in the database, for the next run. It is
forgotten in both once the receiver has taken it.

A receiver can fail in two ways. If it is down or busy, the next alert would fare no better, so all wait and
the first is tried again. If it rejects this one alert, the others must not suffer: the alert is put aside,
and is tried again for a day whenever no other is waiting.
"""

import http.client
import json
import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from sqlite3 import Connection
from typing import NamedTuple

from streamcoder.archive.timeline import EARLIER
from streamcoder.daemon.webhook import Answer, Webhook
from streamcoder.guard import Backoff, LoopGuard
from streamcoder.record.database import Database
from streamcoder.record.writing import EventObject
from streamcoder.source import Closing

FIRST_RETRY = 0.5  # seconds
LAST_RETRY = 30.0
SLOW_SECONDS = 5.0  # for which an alert may wait, before that is reported
MAX_WAITING = 100_000
REJECTED_SECONDS = 86400.0  # for which an alert that the receiver rejects is offered again
_REJECTIONS = (400, 409, 413, 422)  # statuses that say nothing of the next alert
_NO_ANSWER = Answer(status=0)

log = logging.getLogger(__name__)


class _Alert(NamedTuple):
    body: str
    queued: float  # on the monotonic clock


class _Row(NamedTuple):
    key: str
    stream: str
    webhook: str  # its digest
    body: str


class Alerts(Closing):
    def __init__(self, webhook: Webhook | None, database: Database, guard: LoopGuard | None = None) -> None:
        self._database = database
        self._guard = guard or LoopGuard()
        self._has_resumed = False

        # Written by the thread that posts.
        self.sent = 0
        self.failures = 0
        self._failure: str | None = None

        # Shared between the threads, under `_changed`.
        self._changed = threading.Condition()
        self.dropped = 0
        self._webhook = webhook
        self._waiting: dict[str, _Alert] = {}  # by id, in order
        self._rejected: dict[str, _Alert] = {}
        self._closed = False

        self.configure(webhook)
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
            for alert in self._waiting.values():
                return time.monotonic() - alert.queued
        return 0.0

    @property
    def problem(self) -> str | None:
        if not self.enabled:
            return None
        if failure := self._failure:
            return f"the webhook does not take the alerts: {failure}"
        if self._rejected:
            return "the webhook does not take the alerts: it rejects some"
        if self.delay > SLOW_SECONDS:
            return "the webhook is slow to take the alerts"
        return None

    def configure(self, webhook: Webhook | None) -> None:
        """What is waiting goes to the new webhook, or waits until there is one."""
        with self._changed:
            self._webhook = webhook
            self._changed.notify_all()
        if webhook and not self._has_resumed:
            self._has_resumed = True
            self._database.write(self._resume, vital=True)

    @contextmanager
    def adding(self, events: Iterable[EventObject], patience: float) -> Iterator[None]:
        """Events that have been raised or have ended, and that the `with` block stores.

        Their alerts are stored before it, and posted once the disk has both or `patience` is up. So a crash
        leaves neither a stored event without its alert, nor a posted one that the next run cannot end.
        """
        rows = list(filter(None, map(self._row_of, events)))
        for row in rows:
            self._database.write(partial(_store, row), vital=True)
        try:
            yield
            self._database.commit(patience)
        finally:
            for row in rows:
                self._queue(row)
                self._drop_excess()

    def add_within(self, event: EventObject, transaction: Connection) -> None:
        if row := self._row_of(event):
            _store(row, transaction)
            self._queue(row)

    def forget_stay(self, stream: str, stay: str) -> None:
        """Drop those that still wait, here or in the database, of a stay that is deleted."""
        with self._changed:
            alerts = self._waiting | self._rejected
        for key, alert in alerts.items():
            event = json.loads(alert.body)
            if (event["stream"], event.get("stay", EARLIER)) == (stream, stay):
                self._forget(key)
        sql = "DELETE FROM alerts WHERE stream = ? AND coalesce(json_extract(object, '$.stay'), ?) = ?"
        self._database.write(lambda connection: connection.execute(sql, [stream, EARLIER, stay]), vital=True)

    def close(self, patience: float = 0.2) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self._waiting and self.enabled) or self._failure, patience)
            self._closed = True
            self._changed.notify_all()

    def _resume(self, connection: Connection) -> None:
        """Take up what an earlier run has left, before anything new."""
        rows = connection.execute("SELECT id, object FROM alerts ORDER BY rowid").fetchall()
        now = time.monotonic()
        with self._changed:
            self._waiting = {key: _Alert(body, now) for key, body in rows} | self._waiting
            self._changed.notify_all()

    def _row_of(self, event: EventObject) -> _Row | None:
        webhook = self._webhook
        if webhook is None or event["kind"] not in webhook.kinds:
            return None
        key = event["id"]
        if event["end"] is not None:
            key += "-end"
        return _Row(key, event["stream"], webhook.digest, json.dumps(event | {"id": key}))

    def _queue(self, row: _Row) -> None:
        with self._changed:
            self._waiting[row.key] = _Alert(row.body, time.monotonic())
            self._changed.notify_all()

    def _drop_excess(self) -> None:
        with self._changed:
            if self.depth <= MAX_WAITING:
                return
            oldest = next(iter(self._rejected or self._waiting))
        self._drop(oldest, f"{MAX_WAITING} wait for the webhook")

    def _drop(self, key: str, reason: str) -> None:
        with self._changed:
            is_news = self.dropped % 1000 == 0
            self.dropped += 1
        if is_news:
            log.error("the alert %s is dropped, as %s; the metrics count any more", key, reason)
        self._forget(key)

    def _forget(self, key: str) -> None:
        with self._changed:
            self._waiting.pop(key, None)
            self._rejected.pop(key, None)
            self._changed.notify_all()
        self._database.write(partial(_delete, key), vital=True)

    # The rest runs in the thread that posts.

    def _run(self) -> None:
        self._database.commit(1.0)  # so that those of the last run come first
        backoff = Backoff(FIRST_RETRY, LAST_RETRY)
        while due := self._next():
            webhook, key, alert = due
            answer = _NO_ANSWER
            with self._guard.running("posting an alert"):
                answer = self._post(webhook, key, alert)
            if _is_taken(answer.status):
                backoff.reset()
                continue
            is_for_all = answer.status not in _REJECTIONS
            self._pause(max(backoff.next_pause(), answer.retry_after), webhook, is_for_all)

    def _next(self) -> tuple[Webhook, str, _Alert] | None:
        """None once this is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or (self.depth and self._webhook))
            if self._closed or not self._webhook:
                return None
            key, alert = next(iter((self._waiting or self._rejected).items()))
            return self._webhook, key, alert

    def _pause(self, seconds: float, failed: Webhook, is_for_all: bool) -> None:
        def has_other_work() -> bool:
            return self._closed or self._webhook != failed or (bool(self._waiting) and not is_for_all)

        with self._changed:
            self._changed.notify_all()
            self._changed.wait_for(has_other_work, seconds)

    def _post(self, webhook: Webhook, key: str, alert: _Alert) -> Answer:
        was_failing = bool(self._failure or self._rejected)
        try:
            answer = webhook.post(key, alert.body)
            reason = f"it answers {answer.status}"
        except (OSError, ValueError, http.client.HTTPException) as error:
            answer = _NO_ANSWER
            reason = getattr(error, "strerror", None) or type(error).__name__

        if _is_taken(answer.status):
            self.sent += 1
            self._failure = None
            self._forget(key)
            if was_failing and not self._rejected:
                log.info("the webhook takes the alerts again")
            return answer

        self.failures += 1
        self._failure = reason
        if not was_failing:
            log.error("%s; trying again", self.problem)
        if answer.status in _REJECTIONS:
            self._put_aside(key, alert)
        return answer

    def _put_aside(self, key: str, alert: _Alert) -> None:
        with self._changed:
            is_still_there = self._waiting.pop(key, None) or self._rejected.pop(key, None)
            if is_still_there:
                self._rejected[key] = alert
        if time.monotonic() - alert.queued > REJECTED_SECONDS:
            self._failure = None
            self._drop(key, "the webhook has rejected it for a day")


def _is_taken(status: int) -> bool:
    return 200 <= status < 300


def _store(row: _Row, connection: Connection) -> None:
    connection.execute("INSERT OR IGNORE INTO alerts VALUES (?, ?, ?, ?)", row)


def _delete(key: str, connection: Connection) -> None:
    connection.execute("DELETE FROM alerts WHERE id = ?", [key])
