"""The tables. docs/events.md describes them. A change needs a higher VERSION, and a migration."""

from typing import NamedTuple

VERSION = 1

TABLES = """
CREATE TABLE timelines (
    id INTEGER PRIMARY KEY, stream TEXT, name TEXT, rate REAL, leads TEXT,
    reached INTEGER, reached_time TEXT, bytes INTEGER DEFAULT 0, UNIQUE (stream, name)
);
CREATE TABLE beats (
    timeline INTEGER, sample INTEGER, label TEXT, PRIMARY KEY (timeline, sample)
) WITHOUT ROWID;
CREATE INDEX ectopic_beats ON beats (timeline, sample, label) WHERE label IN ('S', 'V');
CREATE TABLE trends (
    timeline INTEGER, start INTEGER, end INTEGER, heart_rate REAL, sr REAL, ratios TEXT,
    PRIMARY KEY (timeline, start)
) WITHOUT ROWID;
CREATE TABLE events (
    timeline INTEGER, start INTEGER, kind TEXT, lead INTEGER, end INTEGER, raised INTEGER, settled INTEGER,
    start_time REAL, end_time REAL, object TEXT, PRIMARY KEY (timeline, start, kind, lead)
);
CREATE INDEX events_by_time ON events (start_time);
CREATE TABLE notes (timeline INTEGER, sample INTEGER, PRIMARY KEY (timeline, sample)) WITHOUT ROWID;
CREATE TABLE alerts (id TEXT PRIMARY KEY, stream TEXT, webhook TEXT, object TEXT);
"""


class Expiry(NamedTuple):
    """A row is past when its `column` is. It takes about `size` bytes, and its last column, a `text`."""

    column: str
    size: int
    text: str | None = None


EXPIRY = {
    "beats": Expiry("sample", 16),
    "trends": Expiry("start", 38, "ratios"),
    "events": Expiry("end", 120, "object"),
    "notes": Expiry("sample", 14),
}
