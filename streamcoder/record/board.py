"""The records that a page shows: where the threads that monitor streams meet those that answer browsers.

Each change of a record's history is a *revision* of the board, and they are numbered. A browser says which
revision it saw last, and is sent only what is newer. The board's one lock makes numbering a revision and
publishing it a single step, so that no browser can miss one.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime

from streamcoder.monitor.watcher import Observation
from streamcoder.record.alarms import Alarms
from streamcoder.record.database import Database
from streamcoder.record.episodes import Episode, new_id
from streamcoder.record.history import MAX_ENDED, History, Revision
from streamcoder.record.reading import StoredEvent, event_of
from streamcoder.record.record import Record
from streamcoder.source import Closing
from streamcoder.stream.protocol import MAX_STREAMS
from streamcoder.timelines import is_timeline

Listener = Callable[[Observation, str], None]  # it is also given the name of the timeline

MEMORY_BYTES = 4 * 10**9  # for all histories, which share it equally
STREAM_BYTES = 20 * 10**6  # at most: ten minutes of ten leads at 360 Hz, and as much again for strips
FORGETTING_SECONDS = 60  # of signal, between deletions of the findings whose samples have gone


class Board(Closing):
    """Any thread may use it, and none waits for a browser.

    Its records' findings are in `database`. Without one, it has its own in memory, for `follow`.
    """

    def __init__(self, database: Database | None = None) -> None:
        self.id = new_id()  # by which a browser tells a restarted server's revisions from the old one's
        self.asked = threading.Event()  # set once a browser has asked for a trace
        self.revision = 0
        self._has_own_database = database is None
        self._database = database or Database()
        self.alarms = Alarms(self._database)
        self._records: dict[str, Record] = {}
        self._listeners: dict[str, list[Listener]] = {}  # by stream; each list is replaced as a whole
        self._room = STREAM_BYTES
        self._lock = threading.Lock()

    def add(self, record: Record) -> None:
        """Show a stream, even before its first block."""
        with self._revising() as revision:
            self._make_way(revision)
            record.history = replace(record.history, revision=revision.number)
            self._records[record.name] = record

    def remove(self, streams: Iterable[str]) -> None:
        with self._revising():
            for stream in streams:
                self._records.pop(stream, None)

    def update(self, record: Record, observation: Observation) -> None:
        """Show what the record has just been given."""
        self._extend_history(record, observation)
        self._announce(record, observation)

    def follow(self, observation: Observation) -> None:
        """From one thread: show a stream that has nothing stored, and so no more than its history."""
        record = self.get(observation.stream)
        if record is None or record.stay != observation.signal.stay:
            record = self.begin(observation.stream, observation.signal.stay)
        before = record.history
        self._extend_history(record, observation)
        run = record.history.run
        assert run
        record.add(observation, timeline=run)
        self._announce(record, observation)
        if recent := record.history.recent:
            step = recent.samples_in(FORGETTING_SECONDS)
            has_moved_on = before.recent and recent.start // step != before.recent.start // step
            if has_moved_on or run != before.run:
                record.forget({run: recent.start})

    def begin(self, stream: str, stay: str | None = None) -> Record:
        """Add an empty record, for `follow`."""
        record = Record(stream, self._database, stay=stay)
        record.history = History(stay=stay)
        self.add(record)
        return record

    @contextlib.contextmanager
    def listening(self, stream: str, listener: Listener) -> Iterator[None]:
        """Meanwhile it is called with each observation, in the thread that monitors, and so must not wait."""
        with self._lock:
            self._listeners[stream] = [*self._listeners.get(stream, []), listener]
        try:
            yield
        finally:
            with self._lock:
                self._listeners[stream] = [
                    other for other in self._listeners[stream] if other is not listener
                ]

    def add_unplaced(self, record: Record, observation: Observation, run: str) -> None:
        with self._revising() as revision:
            record.history = record.history.with_unplaced(observation, run, revision)

    def set_stay(self, record: Record, stay: str, subject: str | None) -> None:
        """Name the stream's latest stay, which need not be the record's yet."""
        with self._revising() as revision:
            record.history = replace(record.history, revision=revision.number, stay=stay, subject=subject)

    def set_failure(self, record: Record, reason: str | None) -> None:
        if reason:
            reason = reason.encode(errors="replace").decode()  # it may quote a file's name
        with self._revising() as revision:
            record.history = replace(record.history, revision=revision.number, failure=reason)

    def set_link(self, record: Record, trouble: str | None) -> None:
        """For a stream that arrives by a link. Without `trouble`, that is up."""
        with self._revising() as revision:
            link = "lost" if trouble else "up"
            record.history = replace(
                record.history, revision=revision.number, link=link, link_trouble=trouble
            )

    def recall(self, record: Record) -> None:
        """List the stored events of earlier runs, before any others. This waits for the disk."""
        earlier = tuple(map(_episode_of, record.earlier_events(MAX_ENDED)))
        with self._revising() as revision:
            episodes = earlier + record.history.episodes
            record.history = replace(record.history, episodes=episodes, episodes_revision=revision.number)

    def get(self, stream: str) -> Record | None:
        return self._records.get(stream.encode(errors="replace").decode())

    def snapshot(self) -> tuple[int, list[tuple[Record, History]]]:
        """The number of the last revision, and every record with the history that this left it."""
        with self._lock:
            return self.revision, [(record, record.history) for record in self._records.values()]

    def close(self) -> None:
        if self._has_own_database:
            self._database.close()

    def _extend_history(self, record: Record, observation: Observation) -> None:
        with self._revising() as revision:
            history = record.history
            if observation.block and record.samples and history.recent is None:
                # Until now, a journal was numbered by its last timeline, which need not be this one.
                history = history.renamed()
            record.history = history.after(observation, revision, self._room)

    def _announce(self, record: Record, observation: Observation) -> None:
        self.alarms.note(observation, record.timeline)
        for listener in self._listeners.get(record.name, ()):
            listener(observation, record.timeline)

    @contextlib.contextmanager
    def _revising(self) -> Iterator[Revision]:
        with self._lock:
            self.revision += 1
            yield Revision(self.revision, time.monotonic())

    def _make_way(self, revision: Revision) -> None:
        """For one more record."""
        records = self._records
        # Only a monitor of several publishers can pass a daemon's limit.
        if len(records) >= MAX_STREAMS:
            ended = [record for record in records.values() if record.history.ended]
            if ended:
                longest_gone = min(ended, key=lambda record: record.history.revision)
                del records[longest_gone.name]
                longest_gone.forget({})
        if self._room * (len(records) + 1) > MEMORY_BYTES:
            self._room = MEMORY_BYTES >> len(records).bit_length()  # in halves, so that this is rare
            for record in records.values():
                record.history = record.history.within(self._room, revision)


def _episode_of(stored: StoredEvent) -> Episode:
    text = stored.event["time"]
    began = datetime.fromisoformat(text) if text else None
    raised_at = time.monotonic() - max(time.time() - stored.raised_at, 0)
    event = event_of(stored.event)
    is_placed = is_timeline(stored.timeline)
    return Episode(event, stored.timeline, stored.rate, raised_at, began, origin=began, is_placed=is_placed)
