"""Questions to the stored findings, in SQL. A record asks them of each of its timelines."""

import json
from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

from streamcoder.monitor import Beat, Event, Finding, Sparsity
from streamcoder.monitor.findings import KINDS, Label, finding_of
from streamcoder.record.database import Database
from streamcoder.record.writing import EventObject

REPLAYED_SEGMENTS = 64  # at a time

# Parts of statements. Each query of a FindingReader is given :stream, :timeline, :start and :end.
_OWN = "timeline = (SELECT id FROM timelines WHERE stream = :stream AND name = :timeline)"
_SAMPLE_IN_RANGE = "sample >= :start AND sample < :end"
_START_IN_RANGE = "start >= :start AND start < :end"
_ECTOPIC_BEATS = f"beats INDEXED BY ectopic_beats WHERE {_OWN} AND label IN ('S', 'V')"
_URGENCY = f"instr(' {' '.join(KINDS)} ', ' ' || kind || ' ')"  # a kind's place in the list of them

# The timelines of the stay that the JSON object :stays has for each stream, or else of its last stay.
_OF_THE_STAYS = """
    SELECT id FROM timelines JOIN (
        SELECT key AS stream, value AS stay FROM json_each(:stays)
        UNION ALL SELECT stream, stay FROM timelines
        WHERE id IN (SELECT max(id) FROM timelines GROUP BY stream)
        AND stream NOT IN (SELECT key FROM json_each(:stays))
    ) USING (stream, stay)
"""


class TrendBin(NamedTuple):
    """The segments from `start` up to `end`: their least, mean and greatest heart rate, and their mean sr."""

    start: int
    end: int
    slowest: float | None
    heart_rate: float | None
    fastest: float | None
    sr: float


class StoredEvent(NamedTuple):
    event: EventObject
    timeline: str
    rate: float
    raised_at: float  # Unix time, by the daemon's clock and not the stream's


def event_of(stored: EventObject) -> Event:
    event = finding_of(stored)
    assert isinstance(event, Event)
    return event


def events_between(
    database: Database,
    stream: str | None,
    start: float,
    end: float,
    limit: int,
    offset: int = 0,
    stays: str | Mapping[str, str] | None = None,
) -> list[EventObject]:
    """Of one stream or all: those that reach into the Unix times `start` to `end`, oldest first.

    They are of all `stays`, of one, or of that which is given for each stream, and else of its last.
    """
    conditions = ["start_time < :end", "(end_time IS NULL OR end_time >= :start)"]
    if stream:
        conditions.append("stream = :stream")
    if isinstance(stays, str):
        conditions.append("stay = :stays")
    elif stays is not None:
        conditions.append(f"timeline IN ({_OF_THE_STAYS})")
        stays = json.dumps(stays)
    sql = f"""
        SELECT object, acknowledged FROM events JOIN timelines ON id = timeline
        WHERE {" AND ".join(conditions)}
        ORDER BY start_time, stream, kind, lead LIMIT :limit OFFSET :offset
    """
    rows = database.query(sql, stream=stream, stays=stays, start=start, end=end, limit=limit, offset=offset)
    return [json.loads(text) | {"acknowledged": acknowledged} for text, acknowledged in rows]


def acknowledgement_of(database: Database, event_id: str) -> str | None:
    for (when,) in database.query("SELECT acknowledged FROM events WHERE key = :key", key=event_id):
        return when
    return None


def unacknowledged_events(database: Database, most: int) -> list[StoredEvent]:
    """The critical ones, oldest first. Of each stream, only so many of the newest."""
    sql = """
        SELECT object, name, rate, raised_time FROM (
            SELECT *, row_number() OVER (PARTITION BY stream ORDER BY raised_time DESC) AS newness
            FROM events JOIN timelines ON id = timeline WHERE is_alarm
        ) WHERE newness <= :most ORDER BY raised_time
    """
    return [StoredEvent(json.loads(text), *rest) for text, *rest in database.query(sql, most=most)]


def has_stream(database: Database, stream: str) -> bool:
    return bool(database.query("SELECT 1 FROM timelines WHERE stream = :stream LIMIT 1", stream=stream))


def has_stay(database: Database, stay: str) -> bool:
    return bool(database.query("SELECT 1 FROM timelines WHERE stay = :stay LIMIT 1", stay=stay))


def streams_with_open_events(database: Database) -> list[str]:
    sql = "SELECT DISTINCT stream FROM timelines JOIN events ON id = timeline WHERE end IS NULL"
    return [stream for (stream,) in database.query(sql)]


def reached_in(database: Database, stream: str, timeline: str) -> int:
    sql = "SELECT max(reached) FROM timelines WHERE stream = :stream AND name = :timeline"
    [(reached,)] = database.query(sql, stream=stream, timeline=timeline)
    return int(reached or 0)


def latest_events(database: Database, stream: str, stay: str | None, limit: int) -> list[StoredEvent]:
    """Of one stay, oldest first."""
    sql = """
        SELECT object, name, rate, raised_time FROM timelines JOIN events ON id = timeline
        WHERE stream = :stream AND stay IS :stay ORDER BY raised_time DESC, start DESC LIMIT :limit
    """
    rows = database.query(sql, stream=stream, stay=stay, limit=limit)
    return [StoredEvent(json.loads(text), *rest) for text, *rest in reversed(rows)]


class FindingReader:
    """Of one timeline of a stream. Each range is in samples, from `start` up to `end`."""

    def __init__(self, database: Database, stream: str, timeline: str, stay: str | None = None) -> None:
        self._stay = stay
        self._database = database
        self._stream = stream
        self._timeline = timeline

    def beats(self, start: int, end: int) -> list[tuple[int, Label]]:
        return self._rows(f"SELECT sample, label FROM beats WHERE {_OWN} AND {_SAMPLE_IN_RANGE}", start, end)

    def events(self, start: int, end: int, limit: int | None = None) -> list[tuple[Event, float]]:
        """Those that reach into the range, the most urgent first, each with the Unix time of its raising."""
        sql = f"""
            SELECT object, raised_time FROM events
            WHERE {_OWN} AND start < :end AND (end IS NULL OR end >= :start)
            ORDER BY {_URGENCY}, start, lead LIMIT coalesce(:limit, -1)
        """
        return [(event_of(json.loads(text)), time) for text, time in self._rows(sql, start, end, limit=limit)]

    def trend(self, start: int, end: int, step: int) -> list[TrendBin]:
        """A bin for each `step` samples in which a segment begins."""
        # A search for each bin is quicker than the sort that GROUP BY would need. The bins come as one text,
        # since each row would wait for Python's lock anew.
        sql = f"""
            WITH RECURSIVE bins(edge) AS (
                SELECT :start UNION ALL SELECT edge + :step FROM bins WHERE edge + :step < :end
            )
            SELECT json_group_array(json((
                SELECT json_array(
                    min(start), max(end), min(heart_rate), avg(heart_rate), max(heart_rate), avg(sr)
                ) FROM trends WHERE {_OWN} AND start >= edge AND start < edge + :step
            ))) FROM bins
        """
        [(text,)] = self._rows(sql, start - start % step, end, step=step)
        return [TrendBin(*row) for row in json.loads(text) if row[0] is not None]

    def marks(self, start: int, end: int, step: int) -> list[tuple[int, str, int]]:
        """For each `step` samples: the first S beat, V beat and note, with that word and their number."""
        sql = f"""
            SELECT json_group_array(json_array(first, label, number)) FROM (
                SELECT min(sample) AS first, label, count(*) AS number FROM (
                    SELECT sample, label FROM {_ECTOPIC_BEATS}
                    UNION ALL SELECT sample, 'note' FROM notes WHERE {_OWN}
                ) WHERE {_SAMPLE_IN_RANGE} GROUP BY sample / :step, label
            )
        """
        [(text,)] = self._rows(sql, start, end, step=step)
        return list(map(tuple, json.loads(text)))

    def nearest(self, kind: str, start: int, end: int, last: bool) -> int | None:
        """The first or `last` sample with an S or V beat, a note, or the start of an event of a `kind`."""
        if kind in ("S", "V"):
            candidates = f"SELECT sample FROM {_ECTOPIC_BEATS} AND label = :kind AND {_SAMPLE_IN_RANGE}"
        elif kind == "note":
            candidates = f"SELECT sample FROM notes WHERE {_OWN} AND {_SAMPLE_IN_RANGE}"
        else:
            candidates = (
                f"SELECT start FROM events WHERE {_OWN} AND :kind IN ('any', kind) AND {_START_IN_RANGE}"
            )
        direction = "DESC" if last else "ASC"
        for (sample,) in self._rows(f"{candidates} ORDER BY 1 {direction} LIMIT 1", start, end, kind=kind):
            return sample
        return None

    def replay_end(self, start: int) -> int | None:
        """Where a `replay` of a handy size ends, unless the findings do before."""
        sql = (
            f"SELECT start FROM trends WHERE {_OWN} AND start >= :start ORDER BY start LIMIT 1 OFFSET :count"
        )
        for (end,) in self._rows(sql, start, 0, count=REPLAYED_SEGMENTS):
            return end
        return None

    def replay(self, start: int, end: int) -> list[Finding]:
        """About as the monitor gave them, after the events that were open at the start."""
        found = self._replayed_events(start, end)
        for sample, label in self.beats(start, end):
            found.append((sample, Beat(self._stream, sample, label == "V", label, self._stay)))
        found += self._replayed_sparsity(start, end)
        return [finding for _, finding in sorted(found, key=itemgetter(0))]

    def _replayed_events(self, start: int, end: int) -> list[tuple[int, Finding]]:
        """Each with the sample at which the monitor gave it: when it was raised, and when it `settled`."""
        # A crash ends events at the last sample stored, which a subscriber may have been well past. It has
        # not seen that end unless a later run's segments lie between there and where it is.
        sql = f"""
            SELECT object, settled FROM events WHERE {_OWN} AND raised < :end AND (
                settled IS NULL OR settled >= :start
                OR json_extract(object, '$.interrupted') AND NOT EXISTS (
                    SELECT 1 FROM trends WHERE {_OWN} AND start >= settled AND start < :start
                )
            ) ORDER BY start, lead
        """
        found: list[tuple[int, Finding]] = []
        for text, settled in self._rows(sql, start, end):
            stored = json.loads(text)
            found.append((stored["raised"], event_of(stored | {"end": None})))
            if settled is not None and settled < end:
                found.append((settled, event_of(stored)))
        return found

    def _replayed_sparsity(self, start: int, end: int) -> list[tuple[int, Finding]]:
        sql = f"""
            SELECT start, end, ratios, leads FROM trends JOIN timelines ON id = timeline
            WHERE {_OWN} AND {_START_IN_RANGE}
        """
        found: list[tuple[int, Finding]] = []
        for first, last, ratios, leads in self._rows(sql, start, end):
            for index, (lead, sr) in enumerate(zip(json.loads(leads), json.loads(ratios), strict=False)):
                if sr:
                    found.append((last, Sparsity(self._stream, lead, index, first, last, sr, self._stay)))
        return found

    def _rows(self, sql: str, start: int, end: int, **values: Any) -> list[Any]:
        own = {"stream": self._stream, "timeline": self._timeline}
        return self._database.query(sql, start=start, end=end, **own, **values)
