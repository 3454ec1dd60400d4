"""The tables. docs/events.md describes them. A change is one more of the MIGRATIONS."""

from typing import NamedTuple

from streamcoder.archive.timeline import EARLIER

_FIRST_TABLES = """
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

# `raised_time` is by the daemon's own clock, whereas a replay's `start_time` may be years ago. For the events
# that are there, it is taken from the time in the timeline's name. None of those becomes an alarm.
_STAYS_AND_ALARMS = f"""
ALTER TABLE timelines ADD stay TEXT;
UPDATE timelines SET stay = '{EARLIER}';
ALTER TABLE events ADD key TEXT;
ALTER TABLE events ADD raised_time REAL;
ALTER TABLE events ADD acknowledged TEXT;
ALTER TABLE events ADD is_alarm INTEGER DEFAULT 0;
UPDATE events SET
    key = json_extract(object, '$.id'),
    object = json_set(object, '$.stay', '{EARLIER}'),
    raised_time = (
        SELECT CASE WHEN start_time < begun - 60 THEN begun + raised / rate ELSE start_time END FROM (
            SELECT rate, 0 + strftime('%s', printf(
                '%s-%s-%s %s:%s:%s', substr(name, 1, 4), substr(name, 5, 2), substr(name, 7, 2),
                substr(name, 10, 2), substr(name, 12, 2), substr(name, 14, 2)
            )) AS begun FROM timelines WHERE id = timeline
        )
    );
CREATE INDEX events_by_key ON events (key);
CREATE INDEX alarms ON events (raised_time) WHERE is_alarm;
"""

# Each leads from the version of its index to the next. A new database goes through all.
MIGRATIONS = (_FIRST_TABLES, _STAYS_AND_ALARMS)
VERSION = len(MIGRATIONS)


class Expiry(NamedTuple):
    """A row is past when its `column` is. It takes about `size` bytes, and its last column, a `text`."""

    column: str
    size: int
    text: str | None = None


EXPIRY = {
    "beats": Expiry("sample", 16),
    "trends": Expiry("start", 38, "ratios"),
    "events": Expiry("end", 180, "object"),
    "notes": Expiry("sample", 14),
}
