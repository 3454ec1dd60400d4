"""The page's questions. It polls, so the server keeps nothing for a browser, and a slow one skips ahead."""

import json
import time
from collections.abc import Callable
from http import HTTPStatus

from streamcoder.daemon.web import views
from streamcoder.daemon.web.board import Board
from streamcoder.daemon.web.reply import RefusalError, Reply
from streamcoder.daemon.web.tape import Tape
from streamcoder.sparse import default_shape

Query = dict[str, str]

MAX_TRACE_SECONDS = 60
MAX_NUMBER = 1e18


def answer(board: Board, path: str, query: Query) -> Reply:
    body = json.dumps(ROUTES[path](board, query), separators=(",", ":"), allow_nan=False)
    return HTTPStatus.OK, "application/json", body.encode()


def _streams(board: Board, query: Query) -> views.Json:
    """Every stream, with the news since the answer that `after` came from, unless another board gave it."""
    after = int(_number(query, "after")) if query.get("board") == board.id else 0
    serial, histories = board.snapshot()
    now = time.monotonic()
    streams = [views.stream(history, after, now) for history in histories.values()]
    return {"board": board.id, "after": serial, "streams": streams}


def _trace(board: Board, query: Query) -> views.Json:
    tape, run = _tape(board, query)
    start = _number(query, "start")
    end = min(_number(query, "end"), start + MAX_TRACE_SECONDS)
    return views.trace(tape, tape.samples_in(start), tape.samples_in(end), _lead(tape, query)) | {"run": run}


def _atoms(board: Board, query: Query) -> views.Json:
    tape, _ = _tape(board, query)
    sample = tape.samples_in(_number(query, "at"))
    length = default_shape(tape.signal.rate).length  # the monitor's segments, however the blocks were cut
    start = sample - sample % length
    block = tape.joined(start, start + length)
    if block is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, "This segment is no longer kept.")
    return views.atoms(block, _lead(tape, query))


def _tape(board: Board, query: Query) -> tuple[Tape, str | None]:
    """The stream's recent samples and their run; or the strip of an event that has left them, and no run."""
    history = board.snapshot()[1].get(query.get("stream", ""))
    if history is None or history.tape is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, "There are no samples of this stream.")
    if "event" not in query:
        return history.tape, history.run
    for episode in history.episodes:
        if episode.id == query["event"]:
            start = episode.strip.start if episode.strip else episode.event.start
            if episode.run == history.run and start >= history.tape.start:
                return history.tape, history.run
            if episode.strip and episode.strip.segments:
                return episode.strip, None
    raise RefusalError(HTTPStatus.NOT_FOUND, "This event's strip is no longer kept.")


def _lead(tape: Tape, query: Query) -> int:
    lead = _number(query, "lead")
    if not 0 <= lead < len(tape.signal.leads):
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"lead must be from 0 to {len(tape.signal.leads) - 1}.")
    return int(lead)


def _number(query: Query, name: str) -> float:
    try:
        if abs(value := float(query[name])) < MAX_NUMBER:
            return value
    except (KeyError, ValueError):
        pass
    raise RefusalError(HTTPStatus.BAD_REQUEST, f"{name} must be given as a number.")


ROUTES: dict[str, Callable[[Board, Query], views.Json]] = {
    "/api/streams": _streams,
    "/api/trace": _trace,
    "/api/atoms": _atoms,
}
