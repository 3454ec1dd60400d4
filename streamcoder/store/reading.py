"""Questions to the stored findings."""

import json
from dataclasses import fields
from operator import itemgetter
from typing import Any, NamedTuple

from streamcoder.monitor import Beat, Event, Finding, Sparsity
from streamcoder.monitor.findings import KINDS, Label
from streamcoder.store.database import Database
from streamcoder.store.schema import TIMELINE
from streamcoder.store.writing import EventObject

REPLAYED_SEGMENTS = 64  # at a time

_OWN = f"timeline = {TIMELINE}"
_ECTOPIC = f"beats INDEXED BY ectopic_beats WHERE {_OWN} AND label IN ('S', 'V')"
_URGENCY = f"instr(' {' '.join(KINDS)} ', ' ' || kind || ' ')"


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


def event_of(stored: EventObject) -> Event:
    return Event(**{field.name: stored[field.name] for field in fields(Event)})


def events_between(
    database: Database, stream: str | None, start: float, end: float, limit: int, offset: int = 0
) -> list[EventObject]:
    """Those that reach into the Unix times from `start` up to `end`, oldest first."""
    rows = database.query(
        "SELECT object FROM events JOIN timelines ON id = timeline "
        f"WHERE {'stream = :stream AND' * bool(stream)} start_time < :end "
        "AND coalesce(end_time >= :start, 1) "
        "ORDER BY start_time, stream, kind, lead LIMIT :limit OFFSET :offset",
        **{"stream": stream, "start": start, "end": end, "limit": limit, "offset": offset},
    )
    return [json.loads(text) for (text,) in rows]


def streams_with_open_events(database: Database) -> list[str]:
    sql = "SELECT DISTINCT stream FROM timelines JOIN events ON id = timeline WHERE end IS NULL"
    return [stream for (stream,) in database.query(sql)]


def latest_events(database: Database, stream: str, limit: int) -> list[StoredEvent]:
    """Oldest first."""
    rows = database.query(
        "SELECT object, name, rate FROM timelines JOIN events ON id = timeline WHERE stream = :stream "
        "ORDER BY id DESC, start DESC LIMIT :limit",
        **{"stream": stream, "limit": limit},
    )
    return [StoredEvent(json.loads(text), timeline, rate) for text, timeline, rate in reversed(rows)]


class FindingReader:
    """Of one timeline of a stream. Each range is in samples, from `start` up to `end`."""

    def __init__(self, database: Database, stream: str, timeline: str) -> None:
        self._database, self._stream, self._timeline = database, stream, timeline

    def beats(self, start: int, end: int) -> list[tuple[int, Label]]:
        return self._rows(f"sample, label FROM beats WHERE {_OWN} AND {_within('sample')}", start, end)

    def events(self, start: int, end: int, limit: int = -1) -> list[Event]:
        """Those that reach into the range, the most urgent first."""
        rows = self._rows(
            f"object FROM events WHERE {_OWN} AND start < :end AND coalesce(end >= :start, 1) "
            f"ORDER BY {_URGENCY}, start, lead LIMIT :limit",
            *(start, end),
            limit=limit,
        )
        return [event_of(json.loads(text)) for (text,) in rows]

    def trend(self, start: int, end: int, step: int) -> list[TrendBin]:
        """A bin for each `step` samples in which a segment begins."""
        # A search for each bin is quicker than the sort that GROUP BY would need.
        rows = self._rows(
            "json_group_array(json(("
            "SELECT json_array(min(start), max(end), min(heart_rate), avg(heart_rate), max(heart_rate), "
            f"avg(sr)) FROM trends WHERE {_OWN} AND start >= edge AND start < edge + :step))) "
            "FROM (WITH RECURSIVE bins(edge) AS (SELECT :start UNION ALL SELECT edge + :step FROM bins "
            "WHERE edge + :step < :end) SELECT edge FROM bins)",
            *(start - start % step, end),
            step=step,
        )
        return [TrendBin(*row) for row in json.loads(rows[0][0]) if row[0] is not None]

    def marks(self, start: int, end: int, step: int) -> list[tuple[int, str, int]]:
        """For each `step` samples: the first S beat, V beat and note, with that word and their number."""
        rows = self._rows(
            "json_group_array(json_array(first, label, number)) FROM ("
            "SELECT min(sample) AS first, label, count(*) AS number FROM ("
            f"SELECT sample, label FROM {_ECTOPIC} UNION ALL SELECT sample, 'note' FROM notes WHERE {_OWN}"
            f") WHERE {_within('sample')} GROUP BY sample / :step, label)",
            *(start, end),
            step=step,
        )
        return list(map(tuple, json.loads(rows[0][0])))

    def nearest(self, kind: str, start: int, end: int, last: bool) -> int | None:
        """The first or `last` sample at which there begins an event of a `kind`, "any" event, or a mark."""
        if kind in ("S", "V"):
            column, rows = "sample", f"{_ECTOPIC} AND label = :kind"
        elif kind in ("VV", "VVV"):  # the first of at least so many
            follow = (f"{_label_at('>', 'ASC', skipped)} = 'V'" for skipped in range(len(kind) - 1))
            begins = f"{_label_at('<', 'DESC', 0)} IS NOT 'V' AND {' AND '.join(follow)}"
            column, rows = "sample", f"{_ECTOPIC} AND label = 'V' AND {begins}"
        elif kind == "note":
            column, rows = "sample", f"notes WHERE {_OWN}"
        else:
            column, rows = "start", f"events WHERE {_OWN} AND :kind IN ('any', kind)"
        order = f"ORDER BY {column} {'DESC' * last} LIMIT 1"
        found = self._rows(f"{column} FROM {rows} AND {_within(column)} {order}", start, end, kind=kind)
        return found[0][0] if found else None

    def replay_end(self, start: int) -> int | None:
        """Where a `replay` of a handy size ends, unless the findings do before."""
        sql = f"start FROM trends WHERE {_OWN} AND start >= :start ORDER BY start LIMIT 1 OFFSET :end"
        return next((end for (end,) in self._rows(sql, start, REPLAYED_SEGMENTS)), None)

    def replay(self, start: int, end: int) -> list[Finding]:
        """About as the monitor gave them, after the events that were open at the start."""
        stream = self._stream
        found: list[tuple[int, Finding]] = []
        # A crash ends events at the last sample stored, which a subscriber may have been well past.
        unseen = f"NOT EXISTS (SELECT 1 FROM trends WHERE {_OWN} AND start >= settled AND start < :start)"
        for text, settled in self._rows(
            f"object, settled FROM events WHERE {_OWN} AND raised < :end AND (coalesce(settled >= :start, 1) "
            f"OR json_extract(object, '$.interrupted') AND {unseen}) ORDER BY start, lead",
            *(start, end),
        ):
            stored = json.loads(text)
            found.append((stored["raised"], event_of(stored | {"end": None})))
            if settled is not None and settled < end:
                found.append((settled, event_of(stored)))
        found += ((at, Beat(stream, at, label == "V", label)) for at, label in self.beats(start, end))
        for first, last, ratios, leads in self._rows(
            f"start, end, ratios, leads FROM trends JOIN timelines ON id = timeline WHERE {_OWN} "
            f"AND {_within('start')}",
            *(start, end),
        ):
            each = enumerate(zip(json.loads(leads), json.loads(ratios), strict=False))
            found += ((last, Sparsity(stream, lead, i, first, last, sr)) for i, (lead, sr) in each if sr)
        return [finding for _, finding in sorted(found, key=itemgetter(0))]

    def _rows(self, sql: str, start: int, end: int, **values: Any) -> list[Any]:
        own = {"stream": self._stream, "timeline": self._timeline, "start": start, "end": end}
        return self._database.query(f"SELECT {sql}", **own, **values)


def _label_at(side: str, order: str, skipped: int) -> str:
    """Of a beat on one `side` of the one in hand."""
    neighbours = f"beats AS other WHERE other.timeline = beats.timeline AND other.sample {side} beats.sample"
    return f"(SELECT other.label FROM {neighbours} ORDER BY other.sample {order} LIMIT 1 OFFSET {skipped})"


def _within(column: str) -> str:
    return f"{column} >= :start AND {column} < :end"
