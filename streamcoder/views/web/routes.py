"""The page's questions, each put to the record of a stream. Times are seconds since sample 0.

What is new is pushed to it (pushing.py). It asks only for what its user goes to look at.
"""

import contextlib
import math
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import Any

import msgspec
import numpy as np

from streamcoder.block import Block
from streamcoder.monitor.findings import KINDS
from streamcoder.record import Board, Record, RecordingRecord
from streamcoder.record.history import History
from streamcoder.record.record import MARKS
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape
from streamcoder.views.comparison import Comparison
from streamcoder.views.web import answers, tiles
from streamcoder.views.web.live import LivePush
from streamcoder.views.web.pushing import BoardPush
from streamcoder.views.web.replies import (
    Action,
    Query,
    RefusalError,
    Reply,
    Route,
    SocketRoute,
    Talk,
    json_reply,
    posted,
)
from streamcoder.views.web.shapes import Json

MAX_TRACE_SECONDS = 60
MAX_CHANNEL_SECONDS = 240  # twice the widest screen at the lowest speed
MAX_NUMBER = 1e13  # in a query: beyond any sample, and times any rate still within SQLite's integers
ROUNDING = 1e-3  # of a sample, by which a time that the page got from here may come back changed

StoredStay = Callable[[str, str, bool], Record | None]  # given a stream, a stay and whether that still grows


class PostedAcknowledgement(msgspec.Struct, forbid_unknown_fields=True):
    id: str


class Page:
    """Shows the records of `board`. With a `comparison`, the original is drawn beneath the samples.

    A daemon gives `stored_stay`, by which any of a stream's stays can be shown.
    """

    def __init__(
        self, board: Board, comparison: Comparison | None = None, stored_stay: StoredStay | None = None
    ) -> None:
        self._board = board
        self._comparison = comparison
        self._stored_stay = stored_stay
        self.routes: dict[str, Route] = {
            "/api/streams": self._streams,
            "/api/stay": self._stay,
            "/api/trace": self._trace,
            "/api/atoms": self._atoms,
            "/api/channels": self._channels,
            "/api/overview": lambda query: json_reply(self._overview(query)),
            "/api/next": self._next,
            "/report": self._report,
        }
        self.actions: dict[str, Action] = {"/api/acknowledge": self._acknowledge}
        self.sockets: dict[str, SocketRoute] = {"/api/board": self._push_board, "/api/live": self._push_live}

    def _push_board(self, _: Query) -> Talk:
        has_stays = self._stored_stay is not None
        return lambda socket: BoardPush(
            socket, self._board, self._comparison, self._overview, has_stays
        ).run()

    def _push_live(self, query: Query) -> Talk:
        record = self._board.get(query.get("stream", ""))
        if record is None:
            raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such stream.")
        return lambda socket: LivePush(socket, self._board, record.name).run()

    def _acknowledge(self, fields: dict[str, Any]) -> Reply:
        """The id may also be that of an alert about the event's end."""
        event_id = posted(fields, PostedAcknowledgement).id.removesuffix("-end")
        when = self._board.alarms.acknowledge(event_id)
        if when is None:
            raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such event.")
        return json_reply({"id": event_id, "acknowledged": when})

    def _stay(self, query: Query) -> Reply:
        """An earlier stay, as if it were a stream that is a recording."""
        record = self._stored_record(query.get("stream", ""), query.get("stay", ""), is_growing=False)
        history = History(run=record.stay, stay=record.stay)
        return json_reply(tiles.stream(record, history, 0, time.monotonic(), comparison=None))

    def _streams(self, query: Query) -> Reply:
        """Every stream, with what is new since the answer that `after` came from, if this server gave it."""
        after = 0
        if query.get("board") == self._board.id:
            after = int(_number(query, "after"))
        revision, shown = self._board.snapshot()
        now = time.monotonic()
        streams = [tiles.stream(record, history, after, now, self._comparison) for record, history in shown]
        return json_reply({"board": self._board.id, "after": revision, "streams": streams})

    def _trace(self, query: Query) -> Reply:
        record = self._record(query)
        signal = record.signal
        start = _number(query, "start")
        end = min(_number(query, "end"), start + MAX_TRACE_SECONDS)
        first = math.floor(start * signal.rate + ROUNDING)
        last = math.ceil(end * signal.rate - ROUNDING)
        answer = answers.trace(record, first, last, _lead(signal, query), self._comparison)
        self._board.asked.set()
        return json_reply(answer)

    def _channels(self, query: Query) -> Reply:
        record = self._record(query)
        if not isinstance(record, RecordingRecord):
            raise RefusalError(HTTPStatus.NOT_FOUND, "Only a recording has other channels.")
        start = _number(query, "start")
        end = min(_number(query, "end"), start + MAX_CHANNEL_SECONDS)
        is_partial = not record.others.are_complete
        channels = list(map(answers.channel, record.others.around(start, end)))
        return json_reply({"partial": is_partial, "channels": channels})

    def _atoms(self, query: Query) -> Reply:
        record = self._record(query)
        signal = record.signal
        sample = round(_number(query, "at") * signal.rate)
        length = default_shape(signal.rate).length  # the monitor's segments, however the blocks were cut
        start = sample - sample % length
        blocks = record.blocks(start, start + length)
        if not blocks:
            raise RefusalError(HTTPStatus.NOT_FOUND, "This segment is no longer kept.")
        segment = Block(signal, blocks[0].start, np.concatenate([block.counts for block in blocks]))
        return json_reply(answers.atoms(segment, _lead(signal, query)))

    def _overview(self, query: Query) -> Json:
        record = self._record(query)
        rate = record.signal.rate
        start = record.start
        end = record.end
        if "start" in query:
            start = max(start, round(_number(query, "start") * rate))
        if "end" in query:
            end = min(end, round(_number(query, "end") * rate))
        return answers.overview(record, start, end)

    def _next(self, query: Query) -> Reply:
        """Where the next event or mark of a kind is."""
        kind = query.get("kind", "any")
        if kind not in ("any", *KINDS, *MARKS):
            raise RefusalError(HTTPStatus.BAD_REQUEST, f"kind must be any, {', '.join([*KINDS, *MARKS])}.")
        record = self._record(query)
        rate = record.signal.rate
        backwards = "before" in query
        seconds = _number(query, "before" if backwards else "after")
        sample = record.nearest(kind, round(seconds * rate), backwards)
        return json_reply({"at": None if sample is None else sample / rate})

    def _report(self, query: Query) -> Reply:
        from streamcoder.views.holter.report import Report  # which is slow to import

        record = self._record(query)
        if record.stay and self._stored_stay and not isinstance(record, RecordingRecord):
            record = self._stored_record(record.name, record.stay, is_growing=True)
        if not isinstance(record, RecordingRecord):
            raise RefusalError(
                HTTPStatus.NOT_FOUND, "Only a recording has a report; see `streamcoder monitor --report`."
            )
        if not record.finished:
            raise RefusalError(HTTPStatus.CONFLICT, "The analysis has not finished yet.")
        return Reply(HTTPStatus.OK, "text/html; charset=utf-8", Report(record, served=True).html().encode())

    def _record(self, query: Query) -> Record:
        """That of the stream and stay asked for, or with `event` the part of it around that event."""
        stream = query.get("stream", "")
        record = self._board.get(stream)
        stay = query.get("stay")
        if stay and not (record and record.stay == stay):
            return self._stored_record(stream, stay, is_growing=False)
        if record is None or not record.has_signal:
            raise RefusalError(HTTPStatus.NOT_FOUND, "There are no samples of this stream.")
        if "event" not in query:
            return record
        excerpt = record.around_event(query["event"])
        if excerpt is None:
            raise RefusalError(HTTPStatus.NOT_FOUND, "This event's strip is no longer kept.")
        return excerpt

    def _stored_record(self, stream: str, stay: str, is_growing: bool) -> Record:
        record = self._stored_stay(stream, stay, is_growing) if self._stored_stay else None
        if record is None:
            raise RefusalError(HTTPStatus.NOT_FOUND, "There are no samples of this stay.")
        return record


def _lead(signal: Signal, query: Query) -> int:
    lead = _number(query, "lead")
    if not 0 <= lead < len(signal.leads):
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"lead must be from 0 to {len(signal.leads) - 1}.")
    return int(lead)


def _number(query: Query, name: str) -> float:
    with contextlib.suppress(KeyError, ValueError):
        value = float(query[name])
        if abs(value) < MAX_NUMBER:
            return value
    raise RefusalError(HTTPStatus.BAD_REQUEST, f"{name} must be given as a number.")
