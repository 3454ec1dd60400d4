"""Where a stream's findings go besides the page: to the alerts, the store and the subscribers."""

import secrets
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

from streamcoder.archive import Journal
from streamcoder.block import Block
from streamcoder.daemon.alerts import Alerts
from streamcoder.errors import OutputError
from streamcoder.monitor import Event, Finding
from streamcoder.signal import Signal
from streamcoder.store.database import Database
from streamcoder.store.reading import FindingReader, StoredEvent, latest_events, streams_with_open_events
from streamcoder.store.writing import FindingWriter, event_object
from streamcoder.stream.channel import Channel
from streamcoder.stream.findings import FindingFeed, FindingObject

EVENT_PATIENCE = 0.25  # seconds that an event waits for the disk, before it is made known regardless
READ_PATIENCE, OPEN_PATIENCE = 1.0, 10.0
EVENTS_WITHOUT_JOURNAL = 1000


class StreamFindings:
    def __init__(self, channel: Channel, database: Database, alerts: Alerts) -> None:
        self.database, self._channel, self._alerts = database, channel, alerts
        self._writer = FindingWriter(database, channel.name)
        self._feed = channel.findings = FindingFeed(partial(_stored, database, weakref.proxy(channel)))
        self._writer.recover(alerts.add_within)
        self._before_samples = secrets.token_hex(8)  # a timeline, so that its event's id is new in each run

    @property
    def size(self) -> int:
        return self._writer.size

    def add(
        self,
        signal: Signal,
        position: int,
        block: Block | None,
        findings: Sequence[Finding],
        heart_rate: float | None,
        last: bool,
    ) -> None:
        """They are the `last` of a monitor that has stopped or failed."""
        timeline, events = self._channel.timeline, [one for one in findings if isinstance(one, Event)]
        with self._alerting(events, signal, timeline, last) if events else nullcontext():
            self._writer.add(timeline, signal, position, block, findings, heart_rate, last)
        self._feed.append(position, findings)
        if self._feed.followed:
            self._channel.changed()

    def add_before_samples(self, event: Event, signal: Signal, last: bool) -> None:
        """While the source has yet to open, and so the stream has neither a timeline nor subscribers."""
        with self._alerting([event], signal, self._before_samples, last):
            self._writer.add(self._before_samples, signal, 0, None, [event], None, last)

    def close(self) -> None:
        self._feed.closed = True
        self._channel.changed()

    def earlier_events(self, limit: int) -> list[StoredEvent]:
        return (
            latest_events(self.database, self._channel.name, limit)
            if self.database.commit(READ_PATIENCE)
            else []
        )

    def expire(self, journal: Journal | None) -> None:
        """Findings go with their samples, and count towards the journal's size."""
        if journal is None:
            self._writer.forget({self._channel.timeline: self._channel.oldest}, EVENTS_WITHOUT_JOURNAL)
        elif held := journal.expire(besides=self.size):
            self._writer.forget(held | {self._before_samples: 0}, max_age=journal.retention.max_age)

    @contextmanager
    def _alerting(self, events: list[Event], signal: Signal, timeline: str, last: bool) -> Iterator[None]:
        with self._alerts.adding(event_object(event, signal, timeline, last) for event in events):
            yield
            self.database.commit(EVENT_PATIENCE)


def _stored(
    database: Database, channel: Channel, start: int, safe: int, end: int
) -> tuple[list[FindingObject], int]:
    if not database.commit(READ_PATIENCE):
        raise OutputError(database.problem or "the findings' disk is slow")
    reader = FindingReader(database, channel.name, channel.timeline)
    if (stop := reader.replay_end(start)) is None or stop > safe:
        stop = end
    return [finding.as_json() for finding in reader.replay(start, stop)], stop


def end_abandoned_events(streams: Collection[str], database: Database, alerts: Alerts) -> None:
    """Those that a crash left open in streams that are no longer among these `streams`."""
    if database.commit(OPEN_PATIENCE):
        for name in streams_with_open_events(database):
            if name not in streams:
                FindingWriter(database, name).recover(alerts.add_within)
