"""Findings into the database, and out of it again when they have expired."""

import hashlib
import json
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import datetime
from sqlite3 import Connection
from statistics import fmean
from typing import Any

from streamcoder.annotation import Annotation
from streamcoder.block import Block
from streamcoder.monitor import Beat, Event, Sparsity
from streamcoder.monitor.findings import KINDS
from streamcoder.monitor.watcher import Observation
from streamcoder.record.database import Database, Insertion, Insertions, Row, perform
from streamcoder.record.schema import EXPIRY
from streamcoder.signal import Signal

EventObject = dict[str, Any]  # as `Event.as_json` gives it, with an id and clock times

WAVE_LABELS = frozenset("NLRBAaJSVrFejnE/fQ?!x()ptu")  # WFDB's, for beats and their waves
ALARM_SECONDS = 7 * 86400  # for which an alarm that nobody has acknowledged outlasts its samples
_NEWEST_EVENTS = (
    "SELECT events.rowid FROM timelines JOIN events ON id = timeline WHERE stream = :stream "
    "ORDER BY id DESC, start DESC LIMIT :spared"
)
_REACHING = Insertion(
    "INSERT INTO timelines (stream, name, stay, rate, leads, reached, reached_time, bytes) VALUES {} "
    "ON CONFLICT (stream, name) DO UPDATE "
    "SET reached = excluded.reached, reached_time = excluded.reached_time, bytes = bytes + excluded.bytes",
    "(?, ?, ?, ?, ?, ?, ?, ?)",
)
# An event's end leaves what is known of its raising and its acknowledgement as it is.
_INSERT_EVENTS = (
    "INSERT INTO events (timeline, start, kind, lead, end, raised, settled, start_time, end_time, key, "
    "raised_time, is_alarm, object) VALUES {} ON CONFLICT (timeline, start, kind, lead) DO UPDATE SET "
    "end = excluded.end, raised = excluded.raised, settled = excluded.settled, end_time = excluded.end_time, "
    "object = excluded.object"
)
_EVENT_END = 3  # the place of `end` in what `_event_row` gives
_json = json.JSONEncoder(separators=(",", ":")).encode


def is_note(annotation: Annotation) -> bool:
    """Whether it is worth finding again, as a change of rhythm or a patient's button is."""
    return bool(annotation.text) or annotation.label not in WAVE_LABELS


def place_of(annotation: Annotation, span: range) -> int:
    """Where an annotation of the samples in `span` is shown. One beyond a recording is at its edge."""
    return min(max(annotation.sample, span.start), span.stop - 1)


def is_critical(kind: str) -> bool:
    return KINDS[kind].urgency == "critical"


def event_object(event: Event, signal: Signal, timeline: str, last: bool = False) -> EventObject:
    """An end among the `last` findings of a monitor that stops is not that of the condition."""
    identity = json.dumps([event.stream, timeline, event.kind, event.index, event.start])
    return event.as_json() | {
        "id": hashlib.sha256(identity.encode()).hexdigest()[:20],
        "time": _clock_time(signal, event.start),
        "end_time": _clock_time(signal, event.end),
        "interrupted": last and event.end is not None,
        "acknowledged": None,
    }


def acknowledge_event(database: Database, event_id: str, when: str) -> None:
    """Only the first time counts."""
    sql = "UPDATE events SET acknowledged = coalesce(acknowledged, ?), is_alarm = 0 WHERE key = ?"
    database.write(lambda connection: connection.execute(sql, [when, event_id]), vital=True)


def unix_time(text: str | None) -> float | None:
    if not text:
        return None
    try:
        return datetime.fromisoformat(text).timestamp()
    except (OverflowError, OSError, ValueError):  # before or after what the system can count
        return None


class FindingWriter:
    """One stream's. A timeline is a run of sample numbers, as in the journal."""

    def __init__(self, database: Database, stream: str) -> None:
        self._database = database
        self._stream = stream
        self._added = 0  # bytes, by the thread that calls `add`
        self._others = 0  # what the last weighing found beyond those, by the database's thread
        self._named_signal: Signal | None = None
        self._lead_names = ""  # of that signal, as JSON

    @property
    def size(self) -> int:
        """About the bytes of all the stream's findings."""
        return max(self._added + self._others, 0)

    def add(self, timeline: str, observation: Observation) -> None:
        signal = observation.signal
        position = observation.position
        events = [event_object(event, signal, timeline, observation.last) for event in observation.events]
        tables: dict[str, list[Row]] = {
            "beats": [(one.sample, one.label) for one in observation.findings if isinstance(one, Beat)],
            "trends": _trend_rows(observation),
            "events": [_event_row(event, position, time.time() - observation.behind) for event in events],
            "notes": _note_rows(observation.block),
        }
        size = sum(_size_of(table, rows) for table, rows in tables.items())
        self._added += size

        if signal is not self._named_signal:
            self._named_signal = signal
            self._lead_names = _json(signal.names)
        reached_time = _clock_time(signal, position)
        identity = (self._stream, timeline, signal.stay, signal.rate, self._lead_names)
        reaching = (*identity, position, reached_time, size)
        insertions = {_REACHING: [reaching]} | _insertions(self._stream, timeline, tables)
        self._database.write(insertions, vital=bool(events))

    def recover(self, on_ended: Callable[[EventObject, Connection], None]) -> None:
        """End the events that a crash has left open, at the last sample that was monitored."""
        added = self._added
        sql = """
            SELECT name, reached, reached_time, object FROM timelines JOIN events ON timeline = id
            WHERE stream = ? AND end IS NULL
        """

        def end_all(connection: Connection) -> None:
            for timeline, reached, reached_time, text in connection.execute(sql, [self._stream]).fetchall():
                event = json.loads(text) | {"end": reached, "end_time": reached_time, "interrupted": True}
                tables = {"events": [_event_row(event, reached, time.time())]}
                perform(connection, [_insertions(self._stream, timeline, tables)])
                on_ended(event, connection)
            self._weigh(connection, added)

        self._database.write(end_all, vital=True)

    def forget(self, held: Mapping[str, int], spared_events: int = 0, max_age: float = math.inf) -> None:
        """Keep only the timelines `held`, each from that sample on, and at least the newest events.

        One that never had a sample stays for `max_age` seconds.
        """
        added = self._added
        sql = "SELECT id, name, reached, reached_time FROM timelines WHERE stream = ?"

        def delete(connection: Connection) -> None:
            for number, name, reached, reached_time in connection.execute(sql, [self._stream]).fetchall():
                age = time.time() - (unix_time(reached_time) or 0)
                if not reached and age < max_age:
                    continue
                self._delete_before(connection, number, held.get(name, math.inf), spared_events)
                if name not in held:
                    _delete_unless_spared(connection, number)
            self._weigh(connection, added)

        self._database.write(delete, vital=True)

    def delete_stay(self, stay: str) -> None:
        """All of its findings, for good."""
        added = self._added
        own = "SELECT id FROM timelines WHERE stream = :stream AND stay = :stay"
        values = {"stream": self._stream, "stay": stay}

        def delete(connection: Connection) -> None:
            for table in EXPIRY:
                connection.execute(f"DELETE FROM {table} WHERE timeline IN ({own})", values)
            connection.execute(f"DELETE FROM timelines WHERE id IN ({own})", values)
            self._weigh(connection, added)

        self._database.write(delete, vital=True)
        self._database.erase_deleted()

    def _delete_before(self, connection: Connection, timeline: int, first: float, spared: int) -> None:
        values = {"number": timeline, "first": first, "stream": self._stream, "spared": spared}
        values["unseen"] = time.time() - ALARM_SECONDS
        for table, expiry in EXPIRY.items():
            past = f"FROM {table} WHERE timeline = :number AND {expiry.column} < :first"
            if table == "events":
                past += f" AND rowid NOT IN ({_NEWEST_EVENTS}) AND NOT (is_alarm AND raised_time > :unseen)"
            row_size = str(expiry.size)
            if expiry.text:
                row_size += f" + length({expiry.text})"
            freed = f"SELECT total({row_size}) {past}"
            connection.execute(
                f"UPDATE timelines SET bytes = max(bytes - ({freed}), 0) WHERE id = :number", values
            )
            connection.execute(f"DELETE {past}", values)

    def _weigh(self, connection: Connection, added: int) -> None:
        """So many bytes had been `added` when this transaction took its place in the line."""
        sql = "SELECT total(bytes) FROM timelines WHERE stream = ?"
        [total] = connection.execute(sql, [self._stream]).fetchone()
        self._others = round(total) - added


def _delete_unless_spared(connection: Connection, timeline: int) -> None:
    spared = "SELECT 1 FROM events WHERE timeline = ? AND end IS NOT NULL"
    if not connection.execute(spared, [timeline]).fetchone():
        connection.execute("DELETE FROM events WHERE timeline = ?", [timeline])
        connection.execute("DELETE FROM timelines WHERE id = ?", [timeline])


def _insertions(stream: str, timeline: str, tables: Mapping[str, list[Row]]) -> Insertions:
    """Each row is given the number of the timeline as its first column."""
    number = "(SELECT id FROM timelines WHERE stream = ? AND name = ?)"
    insertions: Insertions = {}
    for table, rows in tables.items():
        if rows:
            placeholders = ", ".join([number, *"?" * len(rows[0])])
            statement = _INSERT_EVENTS if table == "events" else f"REPLACE INTO {table} VALUES {{}}"
            insertion = Insertion(statement, f"({placeholders})")
            insertions[insertion] = [(stream, timeline, *row) for row in rows]
    return insertions


def _note_rows(block: Block | None) -> list[Row]:
    if block is None:
        return []
    span = range(block.start, block.end)
    return [(place_of(one, span),) for one in block.annotations if is_note(one)]


def _trend_rows(observation: Observation) -> list[Row]:
    """One for each segment."""
    segments: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    for finding in observation.findings:
        if isinstance(finding, Sparsity):
            segments[finding.start, finding.end][finding.index] = round(finding.sr, 3)
    rows: list[Row] = []
    for (start, end), by_lead in segments.items():
        ratios = [by_lead.get(index) for index in range(max(by_lead) + 1)]
        rows.append((start, end, observation.heart_rate, fmean(by_lead.values()), _json(ratios)))
    return rows


def _event_row(event: EventObject, position: int, raised_time: float) -> Row:
    lead = -1 if event["index"] is None else event["index"]  # in a key, no NULL equals another
    settled = None if event["end"] is None else position
    start_time = unix_time(event["time"]) or 0
    end_time = unix_time(event["end_time"])
    place = event["start"], event["kind"], lead, event["end"], event["raised"], settled
    is_alarm = is_critical(event["kind"])
    return *place, start_time, end_time, event["id"], raised_time, is_alarm, _json(event)


def _size_of(table: str, rows: list[Row]) -> int:
    """About their bytes."""
    expiry = EXPIRY[table]
    size = 0
    for row in rows:
        is_open_event = table == "events" and row[_EVENT_END] is None
        if is_open_event:  # it counts once it has ended, as only then can it expire
            continue
        size += expiry.size
        if expiry.text:
            size += len(row[-1])
    return size


def _clock_time(signal: Signal, sample: int | None) -> str | None:
    if sample is None or (moment := signal.time_of(sample)) is None:
        return None
    return moment.isoformat(timespec="milliseconds")
