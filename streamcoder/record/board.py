"""The records that a page shows: where the threads that monitor streams meet those that answer browsers.

Each change of a record's history is a *revision* of the board, and they are numbered. A browser says which
revision it saw last, and is sent only what is newer. The board's one lock makes numbering a revision and
publishing it a single step, so that no browser can miss one.
"""

import contextlib
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database
from streamcoder.record.episodes import Episode, new_id
from streamcoder.record.history import MAX_ENDED, History, Revision
from streamcoder.record.reading import StoredEvent, event_of
from streamcoder.record.record import Record
from streamcoder.record.writing import unix_time
from streamcoder.source import Closing
from streamcoder.stream.protocol import MAX_STREAMS

MEMORY_BYTES = 4 * 10**9  # for all histories, which share it equally
STREAM_BYTES = 20 * 10**6  # at most: ten minutes of ten leads at 360 Hz, and as much again for strips
FORGETTING_SECONDS = 60  # of signal, between deletions of the findings whose samples have gone


class Board(Closing):
    """Any thread may use it, and none waits for a browser."""

    def __init__(self) -> None:
        self.id = new_id()  # by which a browser tells a restarted server's revisions from the old one's
        self.asked = threading.Event()  # for a trace
        self._records: dict[str, Record] = {}
        self._revision = 0
        self._room = STREAM_BYTES
        self._lock = threading.Lock()
        self._database: Database | None = None  # for the records that `follow` makes

    def add(self, record: Record) -> None:
        """Show a stream, even before its first block."""
        with self._revising() as revision:
            self._make_way(revision)
            record.history = replace(record.history, revision=revision.number)
            self._records[record.name] = record

    def remove(self, streams: Iterable[str]) -> None:
        with self._lock:
            for stream in streams:
                self._records.pop(stream, None)

    def update(self, record: Record, observation: Observation) -> None:
        with self._revising() as revision:
            history = record.history
            if observation.block and record.samples and history.recent is None:
                # Until now, a journal was numbered by its last timeline, which need not be this one.
                history = replace(history, run=new_id())
            record.history = history.after(observation, revision, self._room)

    def follow(self, observation: Observation) -> None:
        """From one thread: show a stream that has nothing stored, and so no more than its history."""
        record = self.get(observation.stream) or self.begin(observation.stream)
        before = record.history
        self.update(record, observation)
        run = record.history.run
        assert run
        record.add(observation, timeline=run)
        if recent := record.history.recent:
            step = recent.samples_in(FORGETTING_SECONDS)
            has_moved_on = before.recent and recent.start // step != before.recent.start // step
            if has_moved_on or run != before.run:
                record.forget({run: recent.start})

    def begin(self, stream: str) -> Record:
        """Add an empty record, for `follow`."""
        self._database = self._database or Database()
        record = Record(stream, self._database)
        self.add(record)
        return record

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
            return self._revision, [(record, record.history) for record in self._records.values()]

    def close(self) -> None:
        if self._database:
            self._database.close()

    @contextlib.contextmanager
    def _revising(self) -> Iterator[Revision]:
        with self._lock:
            self._revision += 1
            yield Revision(self._revision, time.monotonic())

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
    age = max(time.time() - (unix_time(text) or 0), 0)
    raised_at = time.monotonic() - age
    return Episode(event_of(stored.event), stored.timeline, stored.rate, raised_at, time=began, origin=began)
