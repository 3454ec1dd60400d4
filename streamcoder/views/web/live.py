"""/api/live: one stream's samples and findings over a WebSocket, for other people's pages.

The monitor's thread only leaves each observation in a short queue. If the client is too slow for that, the
oldest are dropped, and it is told so. docs/live.md describes the messages.
"""

import asyncio
from collections import deque
from collections.abc import Iterator

import numpy as np

from streamcoder.block import Block, sample_unit
from streamcoder.monitor import Event
from streamcoder.monitor.watcher import Observation
from streamcoder.record import Board
from streamcoder.record.writing import event_object
from streamcoder.views.web.pushing import until_first_ends
from streamcoder.views.web.replies import PageSocket
from streamcoder.views.web.shapes import Json

WAITING = 128  # observations, which is over 6 s at the shortest delay
LOOK_SECONDS = 0.02
DECIMALS = 6  # of a millivolt; no count is finer


class LivePush:
    """One client's connection."""

    def __init__(self, socket: PageSocket, board: Board, stream: str) -> None:
        self._socket = socket
        self._board = board
        self._stream = stream
        # Each observation has a number, by which dropped ones are noticed, and its timeline.
        self._waiting: deque[tuple[int, Observation, str]] = deque(maxlen=WAITING)
        self._heard = 0

    async def run(self) -> None:
        """Until the client has gone, or the stream has."""
        with self._board.listening(self._stream, self._hear):
            await until_first_ends(self._listen(), self._push())

    def _hear(self, observation: Observation, timeline: str) -> None:
        self._heard += 1
        self._waiting.append((self._heard, observation, timeline))

    async def _listen(self) -> None:
        while await self._socket.receive() is not None:
            pass

    async def _push(self) -> None:
        sent = 0
        while self._waiting or self._board.get(self._stream):
            if not self._waiting:
                await asyncio.sleep(LOOK_SECONDS)
                continue
            number, observation, timeline = self._waiting.popleft()
            has_skipped = number > sent + 1
            if has_skipped:
                await self._socket.send({"type": "skipped", "stream": self._stream})
            for message in self._messages(observation, timeline, with_open=has_skipped or not sent):
                await self._socket.send(message)
            sent = number
            await asyncio.sleep(0)  # so that a quick client of a quick replay holds up no other

    def _messages(self, observation: Observation, timeline: str, with_open: bool) -> Iterator[Json]:
        """A client that begins, or has skipped, is first told of the events that are open."""
        findings = list(observation.findings)
        if with_open:
            findings[:0] = [event for event in observation.open_events if event not in findings]
        if observation.block:
            yield _samples(observation.block, self._stream, observation.behind)
        for finding in findings:
            if isinstance(finding, Event):
                event = event_object(finding, observation.signal, timeline, observation.last)
                yield event | {"acknowledged": self._board.alarms.acknowledged_at(event["id"])}
            else:
                yield finding.as_json()


def _samples(block: Block, stream: str, behind: float) -> Json:
    signal = block.signal
    time = signal.time_of(block.start)
    samples = None
    if block.gap is None:
        samples = np.round(block.samples, DECIMALS).T.tolist()  # a missing one is NaN, which is sent as null
    return {
        "type": "samples",
        "stream": stream,
        "stay": block.stay,
        "start": block.start,
        "end": block.end,
        "time": time.isoformat(timespec="milliseconds") if time else None,
        "behind": round(behind, 1),
        "rate": signal.rate,
        "leads": signal.names,
        "units": list(map(sample_unit, signal.leads)),
        "gap": block.gap,
        "samples": samples,
    }
