"""Where a stream's findings go: to its record, the alerts, subscribers, log, metrics and page."""

import contextlib
import logging
import secrets
from collections import Counter
from collections.abc import Collection
from functools import partial
from weakref import proxy

from streamcoder.archive.stays import Stay
from streamcoder.daemon.alerts import Alerts
from streamcoder.errors import OutputError
from streamcoder.monitor import Sparsity
from streamcoder.monitor.watcher import Observation
from streamcoder.record import Board, Record
from streamcoder.record.database import Database
from streamcoder.record.reading import streams_with_open_events
from streamcoder.record.writing import FindingWriter, event_object
from streamcoder.stream.channel import Channel
from streamcoder.stream.findings import FindingFeed, FindingObject
from streamcoder.views.text import describe, duration

EVENT_PATIENCE = 0.25  # seconds that an event waits for the disk, before it is made known regardless
OPEN_PATIENCE = 10.0
EVENTS_WITHOUT_JOURNAL = 1000

log = logging.getLogger(__name__)


class StreamFindings:
    """The stream's monitor queue calls all of this, except for the expiry, which is upkeep."""

    def __init__(self, record: Record, channel: Channel, alerts: Alerts, board: Board | None) -> None:
        self.record = record
        # For the metrics.
        self.heart_rate: float | None = None
        self.sr: dict[tuple[int, str], float] = {}  # by the lead's index and name
        self.events = Counter[str]()  # raised, by kind

        self._channel = channel
        self._alerts = alerts
        self._board = board
        # The channel holds the feed, so any way back from the feed to the channel would keep both alive until
        # a garbage collection. A record's samples are such a way, and subscribers need only its findings.
        findings_only = Record(record.name, record.database, stay=record.stay)
        self._feed = FindingFeed(partial(_stored, findings_only, proxy(channel)))
        self._before_samples = secrets.token_hex(8)  # a timeline, so that its event's id is new in each run
        channel.findings = self._feed
        record.writer.recover(alerts.add_within)

    def add(self, observation: Observation) -> None:
        timeline = self._channel.timeline
        with self._alerting(observation, timeline):
            self.record.add(observation, timeline)
        self._feed.append(observation.position, observation.findings)
        if self._feed.followed:
            self._channel.changed()
        self._count_and_log(observation)
        if self._board:
            self._board.update(self.record, observation)

    def add_before_samples(self, observation: Observation) -> None:
        """While the source has yet to open, and so the stream has neither a timeline nor subscribers."""
        with self._alerting(observation, self._before_samples):
            self.record.writer.add(self._before_samples, observation)
        self._count_and_log(observation)
        if self._board:
            self._board.add_unplaced(self.record, observation, self._before_samples)

    def close(self) -> None:
        self._feed.closed = True
        self._channel.changed()

    def recall(self) -> None:
        """Put the events of earlier runs on the page."""
        if self._board:
            with contextlib.suppress(OutputError):  # which the database reports
                self._board.recall(self.record)

    def show_failure(self, reason: str | None) -> None:
        if self._board:
            self._board.set_failure(self.record, reason)

    def show_link(self, trouble: str | None) -> None:
        if self._board:
            self._board.set_link(self.record, trouble)

    def show_stay(self, latest: Stay) -> None:
        """From any thread."""
        if self._board:
            self._board.set_stay(self.record, latest.id, latest.subject)

    def expire(self, held: dict[str, int], max_age: float) -> None:
        """Keep those of the timelines `held` in the journal, each from that sample on."""
        self.record.forget(held | {self._before_samples: 0}, max_age=max_age)

    def expire_in_memory(self) -> None:
        oldest = self._channel.oldest
        if recent := self.record.history.recent:  # the page may hold more than the publisher
            oldest = min(oldest, recent.start)
        self.record.forget({self._channel.timeline: oldest}, EVENTS_WITHOUT_JOURNAL)

    def _alerting(self, observation: Observation, timeline: str) -> contextlib.AbstractContextManager[None]:
        """Store the observation within this, so that its events are on the disk before they are told."""
        events = [
            event_object(one, observation.signal, timeline, observation.last) for one in observation.events
        ]
        if not events:
            return contextlib.nullcontext()
        if self._board:
            for event in events:
                event["acknowledged"] = self._board.alarms.acknowledged_at(event["id"])
        if observation.behind:
            events = [event | {"behind": round(observation.behind, 1)} for event in events]
        return self._alerts.adding(events, EVENT_PATIENCE)

    def _count_and_log(self, observation: Observation) -> None:
        self.heart_rate = observation.heart_rate
        for finding in observation.findings:
            if isinstance(finding, Sparsity):
                self.sr[finding.index, finding.lead] = finding.sr
        for event in observation.events:
            line = describe(event, observation.signal)
            if observation.behind:
                line += f", {duration(observation.behind)} ago"
            if event.end is None:
                self.events[event.kind] += 1
                log.warning("%s", line)
            else:
                log.info("%s", line)


def _stored(
    record: Record, channel: Channel, start: int, complete: int, limit: int
) -> tuple[list[FindingObject], int]:
    findings, stop = record.replay(channel.timeline, start, complete, limit)
    return [finding.as_json() for finding in findings], stop


def end_abandoned_events(streams: Collection[str], database: Database, alerts: Alerts) -> None:
    """Those that a crash left open in streams that are no longer among these `streams`."""
    if database.commit(OPEN_PATIENCE):
        for name in streams_with_open_events(database):
            if name not in streams:
                FindingWriter(database, name).recover(alerts.add_within)
