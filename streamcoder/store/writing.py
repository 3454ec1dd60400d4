"""Findings into the database, and out of it again when they have expired."""

import hashlib
import json
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from sqlite3 import Connection
from statistics import fmean
from typing import Any

from streamcoder.annotation import Annotation
from streamcoder.block import Block
from streamcoder.monitor import Beat, Event, Finding, Sparsity
from streamcoder.signal import Signal
from streamcoder.store.database import Database, Insertion, Insertions, perform
from streamcoder.store.schema import EXPIRY

EventObject = dict[str, Any]  # as `Event.as_json` gives it, with an id and clock times

WAVE_LABELS = frozenset("NLRBAaJSVrFejnE/fQ?!x()ptu")  # WFDB's, for beats and their waves
_NEWEST_EVENTS = (
    "SELECT events.rowid FROM timelines JOIN events ON id = timeline WHERE stream = :stream "
    "ORDER BY id DESC, start DESC LIMIT :spared"
)
_REACHING = Insertion(
    "INSERT INTO timelines (stream, name, rate, leads, reached, reached_time, bytes) VALUES {} "
    "ON CONFLICT (stream, name) DO UPDATE "
    "SET reached = excluded.reached, reached_time = excluded.reached_time, bytes = bytes + excluded.bytes",
    "(?, ?, ?, ?, ?, ?, ?)",
)


def is_note(annotation: Annotation) -> bool:
    """Whether it is worth finding again, as a change of rhythm or a patient's button is."""
    return bool(annotation.text) or annotation.label not in WAVE_LABELS


def event_object(event: Event, signal: Signal, timeline: str, last: bool = False) -> EventObject:
    """An end among the `last` findings of a monitor that stops is not that of the condition."""
    identity = json.dumps([event.stream, timeline, event.kind, event.index, event.start])
    return event.as_json() | {
        "id": hashlib.sha256(identity.encode()).hexdigest()[:20],
        "time": _clock_time(signal, event.start),
        "end_time": _clock_time(signal, event.end),
        "interrupted": last and event.end is not None,
    }


def unix_time(text: str | None) -> float | None:
    try:
        return datetime.fromisoformat(text).timestamp() if text else None
    except (OverflowError, OSError, ValueError):  # before or after what the system can count
        return None


class FindingWriter:
    """One stream's. A timeline is a run of sample numbers, as in the journal. `size` is about its bytes."""

    def __init__(self, database: Database, stream: str) -> None:
        self.size = 0
        self._database, self._stream = database, stream
        self._named: tuple[Signal | None, str] = None, ""  # the latest signal, and its leads' names

    def add(
        self,
        timeline: str,
        signal: Signal,
        position: int,
        block: Block | None,
        findings: Sequence[Finding],
        heart_rate: float | None,
        last: bool = False,
    ) -> None:
        """What a monitor has found on reaching sample `position`, in a block or without one."""
        segments: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
        for one in findings:
            if isinstance(one, Sparsity):
                segments[one.start, one.end][one.index] = round(one.sr, 3)
        notes = filter(is_note, block.annotations if block else ())
        rows: dict[str, list[tuple[Any, ...]]] = {
            "beats": [(one.sample, one.label) for one in findings if isinstance(one, Beat)],
            "trends": [
                (*span, heart_rate, fmean(srs.values()), _json([*map(srs.get, range(max(srs) + 1))]))
                for span, srs in segments.items()
            ],
            "events": [
                _event_row(event_object(one, signal, timeline, last), position)
                for one in findings
                if isinstance(one, Event)
            ],
            "notes": [(one.sample,) for one in notes],
        }
        size = sum(_size_of(table, own) for table, own in rows.items())
        self.size += size
        key, reached = (self._stream, timeline), (position, _clock_time(signal, position))
        if signal is not self._named[0]:
            self._named = signal, _json(signal.names)
        insertions = {_REACHING: [(*key, signal.rate, self._named[1], *reached, size)]}
        self._database.write(insertions | _insertions(key, rows), vital=bool(rows["events"]))

    def recover(self, on_ended: Callable[[EventObject, Connection], None]) -> None:
        """End the events that a crash has left open, at the last sample that was monitored."""

        def end_all(connection: Connection) -> None:
            for timeline, reached, reached_time, text in connection.execute(
                "SELECT name, reached, reached_time, object FROM timelines JOIN events ON timeline = id "
                "WHERE stream = ? AND end IS NULL",
                [self._stream],
            ).fetchall():
                event = json.loads(text) | {"end": reached, "end_time": reached_time, "interrupted": True}
                rows = {"events": [_event_row(event, reached)]}
                perform(connection, [_insertions((self._stream, timeline), rows)])
                on_ended(event, connection)
            self._weigh(connection)

        self._database.write(end_all, vital=True)

    def forget(self, held: Mapping[str, int], spared_events: int = 0, max_age: float = math.inf) -> None:
        """Keep only the timelines `held`, each from that sample on, and at least the newest events.

        One that never had a sample stays for `max_age` seconds.
        """

        def delete(connection: Connection) -> None:
            query = "SELECT id, name, reached, reached_time FROM timelines WHERE stream = ?"
            for number, name, reached, when in connection.execute(query, [self._stream]).fetchall():
                if not reached and time.time() - (unix_time(when) or 0) < max_age:
                    continue
                values = {
                    "number": number,
                    "first": held.get(name, math.inf),
                    "stream": self._stream,
                    "spared": spared_events,
                }
                for table, (column, size, text) in EXPIRY.items():
                    past = f"FROM {table} WHERE timeline = :number AND {column} < :first"
                    if table == "events":
                        past += f" AND rowid NOT IN ({_NEWEST_EVENTS})"
                    each = f"{size} + length({text})" if text else size
                    freed = f"bytes = max(bytes - (SELECT total({each}) {past}), 0)"
                    connection.execute(f"UPDATE timelines SET {freed} WHERE id = :number", values)
                    connection.execute(f"DELETE {past}", values)
                spared = "SELECT 1 FROM events WHERE timeline = ? AND end IS NOT NULL"
                if name not in held and not connection.execute(spared, [number]).fetchone():
                    connection.execute("DELETE FROM events WHERE timeline = ?", [number])
                    connection.execute("DELETE FROM timelines WHERE id = ?", [number])
            self._weigh(connection)

        self._database.write(delete, vital=True)

    def _weigh(self, connection: Connection) -> None:
        query = "SELECT total(bytes) FROM timelines WHERE stream = ?"
        self.size = round(connection.execute(query, [self._stream]).fetchone()[0])


def _insertions(timeline: tuple[str, str], tables: Mapping[str, list[tuple[Any, ...]]]) -> Insertions:
    """`timeline` is its stream and its name."""
    number = "(SELECT id FROM timelines WHERE stream = ? AND name = ?)"
    return {
        Insertion(f"REPLACE INTO {table} VALUES {{}}", f"({number}{', ?' * len(rows[0])})"): [
            timeline + row for row in rows
        ]
        for table, rows in tables.items()
        if rows
    }


def _size_of(table: str, rows: list[tuple[Any, ...]]) -> int:
    """About their bytes. An event counts once it has ended, as only then can it expire."""
    counted = [row for row in rows if table != "events" or row[3] is not None]
    _, size, text = EXPIRY[table]
    return sum(size + (len(row[-1]) if text else 0) for row in counted)


def _event_row(event: EventObject, position: int) -> tuple[Any, ...]:
    lead = -1 if event["index"] is None else event["index"]  # in a key, no NULL equals another
    settled = None if event["end"] is None else position
    times = unix_time(event["time"]) or 0, unix_time(event["end_time"])
    return event["start"], event["kind"], lead, event["end"], event["raised"], settled, *times, _json(event)


def _clock_time(signal: Signal, sample: int | None) -> str | None:
    moment = None if sample is None else signal.time_of(sample)
    return moment.isoformat(timespec="milliseconds") if moment else None


_json = json.JSONEncoder(separators=(",", ":")).encode
