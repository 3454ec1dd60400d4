"""The critical events that nobody has acknowledged yet, of all streams and stays.

An alarm outlasts its event, its stay and a restart: only `acknowledge` removes it. The database says which
there are, and they are also kept in memory, so that a page learns of one at once and while the disk hangs.
"""

import threading
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from streamcoder.monitor import Event
from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database
from streamcoder.record.reading import acknowledgement_of, event_of, unacknowledged_events
from streamcoder.record.writing import acknowledge_event, event_object, is_critical

COMMIT_PATIENCE = 1.0  # seconds
MOST_OF_A_STREAM = 100  # in memory; older ones come back after a restart, if they are still unacknowledged
MOST_REMEMBERED = 10_000  # acknowledgements


class Alarm(NamedTuple):
    id: str  # of its event
    event: Event
    seconds: float  # from its stream's sample 0 to its start
    time: str | None  # of its start, by the stream's clock
    raised_at: float  # Unix time
    has_ended: bool
    was_interrupted: bool  # its monitor stopped, so the condition may have gone on


class Alarms:
    """Any thread may use it. `pending` is replaced as a whole, so a reader can tell a change."""

    def __init__(self, database: Database) -> None:
        self.pending: dict[str, Alarm] = {}  # by id; each stream's are together, oldest first
        self._database = database
        self._acknowledged: dict[str, str] = {}  # the times of the latest, by id
        self._lock = threading.Lock()

    def note(self, observation: Observation, timeline: str) -> None:
        """Take in its critical events, as they are raised and as they end."""
        signal = observation.signal
        for event in observation.events:
            if not is_critical(event.kind):
                continue
            stored = event_object(event, signal, timeline)
            raised_at = time.time() - observation.behind
            has_ended = event.end is not None
            seconds = event.start / signal.rate
            was_interrupted = has_ended and observation.last
            alarm = Alarm(stored["id"], event, seconds, stored["time"], raised_at, has_ended, was_interrupted)
            with self._lock:
                if raised := self.pending.get(alarm.id):
                    self._replace([*self.pending.values(), alarm._replace(raised_at=raised.raised_at)])
                elif not has_ended:
                    self._replace([*self.pending.values(), alarm])

    def recall(self) -> None:
        """Take up those of earlier runs. This waits for the disk."""
        earlier = []
        for stored in unacknowledged_events(self._database, MOST_OF_A_STREAM):
            fields = stored.event
            event = event_of(fields)
            seconds = event.start / stored.rate
            was_interrupted = event.end is None or bool(fields.get("interrupted"))
            earlier.append(
                Alarm(fields["id"], event, seconds, fields["time"], stored.raised_at, True, was_interrupted)
            )
        with self._lock:
            unseen = [alarm for alarm in earlier if alarm.id not in self._acknowledged]
            self._replace([*unseen, *self.pending.values()])

    def acknowledge(self, event_id: str) -> str | None:
        """Note that someone has seen an event. Returns when that first was, or None if the id is unknown."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        with self._lock:
            was_pending = event_id in self.pending
            if was_pending:
                self._remember(event_id, now)
                self._replace(alarm for alarm in self.pending.values() if alarm.id != event_id)
        acknowledge_event(self._database, event_id, now)
        self._database.commit(COMMIT_PATIENCE)
        if was_pending:
            return now
        if first := acknowledgement_of(self._database, event_id):
            with self._lock:
                self._remember(event_id, first)
        return first

    def acknowledged_at(self, event_id: str) -> str | None:
        """Of an event that is still open. This does not wait for the disk."""
        return self._acknowledged.get(event_id)

    def forget_stay(self, stream: str, stay: str) -> None:
        with self._lock:
            alarms = self.pending.values()
            self._replace(one for one in alarms if (one.event.stream, one.event.stay) != (stream, stay))

    def _remember(self, event_id: str, when: str) -> None:
        self._acknowledged[event_id] = when
        if len(self._acknowledged) > MOST_REMEMBERED:
            del self._acknowledged[next(iter(self._acknowledged))]

    def _replace(self, alarms: Iterable[Alarm]) -> None:
        """Of two with one id, the later counts. One stream that alarms without end crowds out no other."""
        by_stream: dict[str, dict[str, Alarm]] = {}
        for alarm in alarms:
            by_stream.setdefault(alarm.event.stream, {})[alarm.id] = alarm
        kept = [alarm for own in by_stream.values() for alarm in list(own.values())[-MOST_OF_A_STREAM:]]
        self.pending = {alarm.id: alarm for alarm in kept}
