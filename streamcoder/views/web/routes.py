"""The page's questions. Times are seconds since sample 0, and ages seconds ago.

The page polls, so the server keeps nothing for a browser, and a slow one skips ahead.
"""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus

import numpy as np

from streamcoder.block import Block
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape
from streamcoder.store.database import Database
from streamcoder.views.holter.report import Report
from streamcoder.views.review import Review
from streamcoder.views.study import Study
from streamcoder.views.web import answers
from streamcoder.views.web.access import Query, RefusalError, Reply
from streamcoder.views.web.answers import Json
from streamcoder.views.web.history import History, SampleBuffer
from streamcoder.views.web.recent import RecentReview
from streamcoder.views.web.state import PageState

MAX_TRACE_SECONDS = 60
MAX_NUMBER = 1e13  # in a query: beyond any sample, and times any rate still within SQLite's integers
MARKS = ("V", "VV", "VVV", "S", "note")
NO_SAMPLES = "There are no samples of this stream."


def _as_json(route: Callable[[PageState, Query], Json]) -> Callable[[PageState, Query], Reply]:
    def reply(page: PageState, query: Query) -> Reply:
        body = json.dumps(route(page, query), separators=(",", ":"), allow_nan=False)
        return HTTPStatus.OK, "application/json", body.encode()

    return reply


def _streams(page: PageState, query: Query) -> Json:
    """Every stream, with what is new since the answer that `after` came from, if this server gave it."""
    after = int(_number(query, "after")) if query.get("board") == page.id else 0
    serial, histories = page.snapshot()
    now = time.monotonic()
    streams = [answers.stream(history, after, now) for history in histories.values()]
    return {"board": page.id, "after": serial, "streams": streams}


def _trace(page: PageState, query: Query) -> Json:
    buffer, review, run = _samples(page, query)
    start, rate = _number(query, "start"), buffer.signal.rate
    end = min(_number(query, "end"), start + MAX_TRACE_SECONDS)
    # Outwards, but not for a rounding error: the page asks from where its last segment ends.
    first, last = math.floor(start * rate + 1e-3), math.ceil(end * rate - 1e-3)
    answer = answers.trace(buffer, review, first, last, _lead(buffer.signal, query)) | {"run": run}
    page.asked.set()
    return answer


def _atoms(page: PageState, query: Query) -> Json:
    buffer, review, _ = _samples(page, query)
    sample = buffer.samples_in(_number(query, "at"))
    length = default_shape(buffer.signal.rate).length  # the monitor's segments, however the blocks were cut
    start = sample - sample % length
    blocks = answers.older_blocks(buffer, review, start, start + length)
    blocks += [
        one.block.between(start, start + length) for one in buffer.between(start, start + length).segments
    ]
    if not blocks:
        raise RefusalError(HTTPStatus.NOT_FOUND, "This segment is no longer kept.")
    segment = Block(buffer.signal, blocks[0].start, np.concatenate([block.counts for block in blocks]))
    return answers.atoms(segment, _lead(buffer.signal, query))


def _overview(page: PageState, query: Query) -> Json:
    with _review(page, query) as review:
        rate = review.signal.rate
        start = round(_number(query, "start") * rate) if "start" in query else review.start
        end = round(_number(query, "end") * rate) if "end" in query else review.end
        return answers.overview(review, max(start, review.start), min(end, review.end))


def _next(page: PageState, query: Query) -> Json:
    """Where the next event or mark of a kind is. Events that others explain are passed over."""
    kind, backwards = query.get("kind", "any"), "before" in query
    if kind not in ("any", *KINDS, *MARKS):
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"kind must be any, {', '.join([*KINDS, *MARKS])}.")
    with _review(page, query) as review:
        rate = review.signal.rate
        sample: int | None = round(_number(query, "before" if backwards else "after") * rate)
        while sample is not None and (sample := review.nearest(kind, sample, backwards)) is not None:
            if kind in MARKS or _begins_shown(review, kind, sample):
                return {"at": sample / rate}
        return {"at": None}


def _begins_shown(review: Review, kind: str, sample: int) -> bool:
    own = [
        one for one in review.events(sample, sample + 1) if one.start == sample and kind in ("any", one.kind)
    ]
    reach = max((review.end if one.end is None else one.end for one in own), default=sample)
    return bool(
        {*own} & {*most_specific(review.events(sample, reach + 1, answers.MAX_EVENTS) + own, review.end)}
    )


def _report(page: PageState, query: Query) -> Reply:
    if not isinstance(study := _history(page, query).review, Study):
        raise RefusalError(
            HTTPStatus.NOT_FOUND, "Only a recording has a report; see `streamcoder monitor --report`."
        )
    if not study.finished:
        raise RefusalError(HTTPStatus.CONFLICT, "The analysis has not finished yet.")
    return HTTPStatus.OK, "text/html; charset=utf-8", Report(study, served=True).html().encode()


def _history(page: PageState, query: Query) -> History:
    if (history := page.snapshot()[1].get(query.get("stream", ""))) is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, NO_SAMPLES)
    return history


@contextlib.contextmanager
def _review(page: PageState, query: Query) -> Iterator[Review]:
    history = _history(page, query)
    if history.review and history.review.has_signal:
        yield history.review
    elif history.buffer:
        with Database() as database:
            yield RecentReview(history, history.buffer, database)
    else:
        raise RefusalError(HTTPStatus.NOT_FOUND, NO_SAMPLES)


def _samples(page: PageState, query: Query) -> tuple[SampleBuffer, Review | None, str | None]:
    """The recent samples, any older ones, and their run; or the strip of an event that has left them."""
    history = _history(page, query)
    if history.review and history.review.has_signal and "event" not in query:
        return history.buffer or SampleBuffer(history.review.signal), history.review, history.run
    if history.buffer is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, NO_SAMPLES)
    if "event" not in query:
        return history.buffer, None, history.run
    for episode in history.episodes:
        if episode.id == query["event"]:
            start = episode.strip.start if episode.strip else episode.event.start
            if episode.run == history.run and start >= history.buffer.start:
                return history.buffer, None, history.run
            if episode.strip and episode.strip.segments:
                return episode.strip, None, None
    raise RefusalError(HTTPStatus.NOT_FOUND, "This event's strip is no longer kept.")


def _lead(signal: Signal, query: Query) -> int:
    lead = _number(query, "lead")
    if not 0 <= lead < len(signal.leads):
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"lead must be from 0 to {len(signal.leads) - 1}.")
    return int(lead)


def _number(query: Query, name: str) -> float:
    with contextlib.suppress(KeyError, ValueError):
        if abs(value := float(query[name])) < MAX_NUMBER:
            return value
    raise RefusalError(HTTPStatus.BAD_REQUEST, f"{name} must be given as a number.")


ROUTES: dict[str, Callable[[PageState, Query], Reply]] = {
    "/api/streams": _as_json(_streams),
    "/api/trace": _as_json(_trace),
    "/api/atoms": _as_json(_atoms),
    "/api/overview": _as_json(_overview),
    "/api/next": _as_json(_next),
    "/report": _report,
}
