"""GET /api/events: the stored events, by stream and clock time."""

import json
import math
import re
import time
from datetime import datetime
from http import HTTPStatus

from streamcoder.daemon.supervisor import Supervisor
from streamcoder.errors import UsageError
from streamcoder.store.database import Database
from streamcoder.store.reading import events_between, latest_events
from streamcoder.store.writing import unix_time
from streamcoder.times import parse_time, sample_at
from streamcoder.views.web.access import Query, RefusalError, Reply

MAX_EVENTS = 10_000  # in one answer
UNIX_FROM = 1e9  # seconds: no stream has run for 31 years


def stored_events(streams: list[Supervisor], database: Database, query: Query) -> Reply:
    if not re.fullmatch(r"[0-9]{0,15}", offset := query.get("offset", "")):
        raise RefusalError(HTTPStatus.BAD_REQUEST, "offset must be a whole number.")
    database.commit(1.0)
    name = query.get("stream") or None
    stream = next((one for one in streams if one.name == name), None)
    if name and not stream and not latest_events(database, name, 1):
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
    start, end = _moment(query.get("from"), stream, -math.inf), _moment(query.get("to"), stream, math.inf)
    if start > end:
        raise RefusalError(HTTPStatus.BAD_REQUEST, "from must not be after to.")
    events = events_between(database, name, start, end, MAX_EVENTS + 1, int(offset or 0))
    answer = {"events": events[:MAX_EVENTS]} | ({"more": True} if events[MAX_EVENTS:] else {})
    return HTTPStatus.OK, "application/json", json.dumps(answer).encode()


def _moment(text: str | None, stream: Supervisor | None, default: float) -> float:
    """In Unix seconds."""
    if not text:
        return default
    try:
        # In a URL, the + of a zone is a space unless it was escaped.
        when = parse_time(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?(?:\d\d)?)$", r"\1+\2", text[:100]))
    except UsageError as error:
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"{error}.") from error
    if not isinstance(when, datetime):
        if not 0 <= when < UNIX_FROM:
            return when if when > 0 else time.time() + when
        if not (stream and stream.monitoring and (signal := stream.monitoring.signal)):
            raise RefusalError(
                HTTPStatus.BAD_REQUEST, "Seconds need a stream that has begun; give a clock time."
            )
        when = signal.time_of(sample_at(signal, when)) or datetime.max
    moment = unix_time(when.isoformat())
    return math.copysign(math.inf, when.year - 2000) if moment is None else moment
