"""GET /api/events: the stored events, by stream, stay and clock time."""

import math
import re
import time
from datetime import datetime
from http import HTTPStatus
from typing import Any

from streamcoder.daemon.served import ServedStream
from streamcoder.daemon.streams import Streams
from streamcoder.errors import UsageError
from streamcoder.record.database import Database
from streamcoder.record.reading import events_between, has_stay, has_stream
from streamcoder.record.record import COMMIT_PATIENCE
from streamcoder.record.writing import unix_time
from streamcoder.times import parse_time, sample_at
from streamcoder.views.web.replies import Query, RefusalError, Reply, json_reply

MAX_EVENTS = 10_000  # in one answer
UNIX_FROM = 1e9  # seconds: no stream has run for 31 years
# In a URL, the + of a zone is a space unless it was escaped.
_ZONE_AFTER_SPACE = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?(?:\d\d)?)$")


def stored_events(streams: Streams, database: Database, query: Query) -> Reply:
    offset = query.get("offset", "")
    if not re.fullmatch(r"[0-9]{0,15}", offset):
        raise RefusalError(HTTPStatus.BAD_REQUEST, "offset must be a whole number.")
    database.commit(COMMIT_PATIENCE)
    name = query.get("stream")
    stream = streams.named(name or "")
    if name and not stream and not has_stream(database, name):
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
    start = _moment(query.get("from"), stream, -math.inf)
    end = _moment(query.get("to"), stream, math.inf)
    if start > end:
        raise RefusalError(HTTPStatus.BAD_REQUEST, "from must not be after to.")

    stays = _stays_asked_for(query.get("stay"), streams, database)
    events = events_between(database, name, start, end, MAX_EVENTS + 1, int(offset or 0), stays)
    answer: dict[str, Any] = {"events": events[:MAX_EVENTS]}
    if len(events) > MAX_EVENTS:
        answer["more"] = True
    return json_reply(answer)


def _stays_asked_for(stay: str | None, streams: Streams, database: Database) -> str | dict[str, str] | None:
    if not stay:
        return {stream.name: stream.ledger.latest.id for stream in streams.all}
    if stay == "all":
        return None
    # A mistyped id must not pass for a patient without events.
    if not (has_stay(database, stay) or any(stream.ledger.get(stay) for stream in streams.all)):
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stay; /api/stays lists their ids.")
    return stay


def _moment(text: str | None, stream: ServedStream | None, default: float) -> float:
    """In Unix seconds."""
    if not text:
        return default
    try:
        when = parse_time(_ZONE_AFTER_SPACE.sub(r"\1+\2", text[:100]))
    except UsageError as error:
        raise RefusalError.because(HTTPStatus.BAD_REQUEST, error) from error
    if isinstance(when, datetime):
        return _unix_seconds(when)
    if when < 0:
        return time.time() + when
    if when >= UNIX_FROM:
        return when
    signal = stream.monitoring.signal if stream and stream.monitoring else None
    if signal is None:
        raise RefusalError(HTTPStatus.BAD_REQUEST, "Seconds need a stream that has begun; give a clock time.")
    return _unix_seconds(signal.time_of(sample_at(signal, when)) or datetime.max)


def _unix_seconds(when: datetime) -> float:
    seconds = unix_time(when.isoformat())
    if seconds is not None:
        return seconds
    # It is before or after all that the system can count.
    return -math.inf if when.year < 2000 else math.inf
