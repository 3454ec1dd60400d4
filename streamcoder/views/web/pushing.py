"""The page's own WebSocket, /api/board, over which it is sent whatever is new.

The page answers each update with what it is looking at. Only a few updates may be unanswered, and each is
made from the board as it stands when its turn comes. So nothing queues for a slow browser: it skips ahead.
Updates come from memory alone, so that alarms reach the page even while the disk hangs.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

import msgspec

from streamcoder.errors import StreamcoderError
from streamcoder.record import Board, Record, RecordingRecord
from streamcoder.record.alarms import Alarm
from streamcoder.views.comparison import Comparison
from streamcoder.views.web import answers, tiles
from streamcoder.views.web.replies import PageSocket, RefusalError
from streamcoder.views.web.shapes import Json

UNANSWERED = 3  # updates
# In seconds.
LOOK_SECONDS = 0.08  # between looks at the board
QUIET_SECONDS = 0.5  # after which an update is sent without news, so that the page knows of a lost server
ROUND_SECONDS = 2.0  # between updates that have the state of every stream
FASTEST_OVERVIEW = 1.0
SLOWEST_OVERVIEW = 20.0


class Looking(msgspec.Struct):
    """The stream that the page has open, its first lead shown, and its overview's range if that is zoomed."""

    stream: str = ""
    lead: int = 0
    range: dict[str, float] | None = None


class BoardPush:
    """One page's connection. `overview` answers as /api/overview does, and may wait for the disk."""

    def __init__(
        self,
        socket: PageSocket,
        board: Board,
        comparison: Comparison | None,
        overview: Callable[[dict[str, str]], Json],
        has_stays: bool,
    ) -> None:
        self._socket = socket
        self._board = board
        self._comparison = comparison
        self._overview = overview
        self._has_stays = has_stays
        self._looking = Looking()
        self._turns = asyncio.Semaphore(UNANSWERED)

        # What the page has been sent.
        self._revision = 0
        self._names: list[str] | None = None
        self._alarms: dict[str, Alarm] | None = None
        self._sent_at = 0.0
        self._round_at = 0.0

    async def run(self) -> None:
        """Until the page has gone."""
        await until_first_ends(self._listen(), self._push_updates(), self._push_overviews())

    async def _listen(self) -> None:
        while (text := await self._socket.receive()) is not None:
            try:
                self._looking = msgspec.json.decode(text, type=Looking)
            except msgspec.DecodeError:
                return
            self._turns.release()

    async def _push_updates(self) -> None:
        while True:
            await self._turns.acquire()
            while not self._has_news() and time.monotonic() < self._sent_at + QUIET_SECONDS:
                await asyncio.sleep(LOOK_SECONDS)
            await self._socket.send(self._update())
            await asyncio.sleep(LOOK_SECONDS)

    def _has_news(self) -> bool:
        return self._board.revision > self._revision or self._board.alarms.pending is not self._alarms

    def _update(self) -> Json:
        after = self._revision
        self._revision, shown = self._board.snapshot()
        now = time.monotonic()
        self._sent_at = now
        is_round = now >= self._round_at + ROUND_SECONDS
        if is_round:
            self._round_at = now

        update: Json = {"board": self._board.id, "hasStays": self._has_stays, "streams": []}
        for record, history in shown:
            has_changed = max(history.revision, history.episodes_revision) > after
            if is_round or has_changed or isinstance(record, RecordingRecord):
                update["streams"].append(tiles.stream(record, history, after, now, self._comparison))
            if has_changed and after and record.name == self._looking.stream:
                update["trace"] = answers.latest_trace(record, history, after, max(self._looking.lead, 0))
        names = [record.name for record, _ in shown]
        if names != self._names:
            self._names = names
            update["names"] = names
        alarms = self._board.alarms.pending
        if alarms is not self._alarms:
            self._alarms = alarms
            update["alarms"] = list(map(tiles.alarm, alarms.values()))
        return update

    async def _push_overviews(self) -> None:
        """Of the open stream, about as often as a pixel's worth comes."""
        sent: tuple[Record, int] | None = None
        pause = FASTEST_OVERVIEW
        while True:
            await asyncio.sleep(pause)
            pause = FASTEST_OVERVIEW
            looking = self._looking
            record = self._board.get(looking.stream)
            if record is None or (record, record.history.revision) == sent or self._turns.locked():
                continue
            sent = (record, record.history.revision)
            run = record.history.run
            query = {"stream": looking.stream}
            if looking.range:
                query |= {key: str(seconds) for key, seconds in looking.range.items()}
            try:
                overview = await self._socket.aside(partial(self._overview, query))
            except (StreamcoderError, RefusalError):  # the page shows that when it asks by itself
                continue
            await self._socket.send({"overview": overview, "run": run, "range": looking.range})
            pause = min(max(overview["step"], FASTEST_OVERVIEW), SLOWEST_OVERVIEW)


async def until_first_ends(*loops: Awaitable[None]) -> None:
    tasks = list(map(asyncio.ensure_future, loops))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
