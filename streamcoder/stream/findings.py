"""A daemon's findings on their way to a subscriber, as the JSON objects of `monitor --json`.

The latest come from memory, and any others from the daemon's store. The two overlap, as do two connections,
so both ends drop what they have seen.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from streamcoder.errors import StreamcoderError
from streamcoder.stream.protocol import Frames, notice

FindingObject = dict[str, Any]
Steps = Generator[list[Frames], None, Any]  # an empty list means: nothing until the channel changes

POSITIONS = ("sample", "start", "end", "raised")  # the keys that hold sample numbers
DELAY_SECONDS = 10  # the monitor has reported all that lies so far behind its position
KEPT_BATCHES = 64


class Reportable(Protocol):
    def as_json(self) -> FindingObject: ...


class FindingBatch(NamedTuple):
    """What the monitor found on reaching sample `position`."""

    serial: int
    position: int
    findings: Sequence[Reportable]


class FindingFeed:
    """One stream's findings. It is `closed` after the last.

    `stored(start, safe, end)` gives some from sample `start` on, and the sample at which they stop: either
    before `safe`, or at `end`. It may wait for the disk, and raise.
    """

    def __init__(self, stored: Callable[[int, int, int], tuple[list[FindingObject], int]]) -> None:
        self.stored, self.closed = stored, False
        self.followed = False  # by any subscriber so far
        self.batches: deque[FindingBatch] = deque(maxlen=KEPT_BATCHES)

    def append(self, position: int, findings: Sequence[Reportable]) -> None:
        serial = self.batches[-1].serial + 1 if self.batches else 0
        self.batches.append(FindingBatch(serial, position, findings))


class RepeatFilter:
    """Beats come in order, and so do each lead's segments, and the events of one kind on one lead."""

    def __init__(self) -> None:
        self._latest: dict[object, FindingObject] = {}

    @property
    def open_events(self) -> list[FindingObject]:
        return [one for one in self._latest.values() if one["type"] == "event" and one["end"] is None]

    def new(self, findings: Iterable[FindingObject]) -> list[FindingObject]:
        fresh = []
        for finding in findings:
            series = finding["type"], finding.get("kind"), finding.get("index")
            if series not in self._latest or _order(finding) > _order(self._latest[series]):
                self._latest[series] = finding
                fresh.append(finding)
        return fresh


class FindingCursor:
    """A subscriber's place in a feed: it has all findings before sample `reached`.

    `first` is the first sample of the feed's run, and `aside` does slow work in another thread.
    """

    def __init__(
        self,
        feed: FindingFeed,
        stream: str,
        rate: float,
        first: int,
        reached: int,
        aside: Callable[[Callable[[], Any]], Steps],
    ) -> None:
        self.reached = self._wanted = reached
        feed.followed = True
        self._feed, self._stream, self._first, self._aside = feed, stream, first, aside
        self._delay = math.ceil(DELAY_SECONDS * rate)
        self._serial: int | None = None  # of the next batch; None while it reads the store
        self._repeats = RepeatFilter()

    def due(self, position: float, end: float) -> Steps:
        """The findings that go with the samples before `position`, but for those from `end` on."""
        while self.reached <= position and self.reached < end:
            batches = list(self._feed.batches)
            oldest = batches[0].serial if batches else 0
            if self._serial is None or self._serial < oldest:
                yield from self._from_store(batches, end)
            elif (at := self._serial - oldest) < len(batches) and batches[at].position <= position:
                self._serial += 1
                yield from self._send(
                    [one.as_json() for one in batches[at].findings], batches[at].position - self._delay, end
                )
            else:
                return

    def rest(self, end: float) -> Steps:
        """All that are still to come, before the stream's end is sent."""
        while True:
            closed = self._feed.closed  # read first: the last batch may come in between
            yield from self.due(math.inf, end)
            if closed or self.reached >= end:
                return
            yield []

    def _from_store(self, batches: list[FindingBatch], end: float) -> Steps:
        start, latest = self.reached, batches[-1].position if batches else self._first
        try:
            findings, stop = yield from self._aside(
                lambda: self._feed.stored(start, latest - self._delay, latest + 1)
            )
        except StreamcoderError as error:
            oldest = batches[0] if batches else FindingBatch(0, latest, [])
            if start < (oldest.position if oldest.serial else self._first):
                yield [notice("findings", stream=self._stream, findings=[], reached=start, lost=str(error))]
            self._serial = next((one.serial for one in batches if one.position >= start), oldest.serial)
            return
        self._serial = None if stop <= latest else batches[-1].serial + 1 if batches else 0
        yield from self._send(findings, min(stop, latest - self._delay), end)

    def _send(self, findings: list[FindingObject], reached: int, end: float) -> Steps:
        self.reached = max(self.reached, reached)
        wanted = [
            one
            for one in findings
            if _first_sample(one) < end and (one["type"] == "event" or _first_sample(one) >= self._wanted)
        ]
        if fresh := self._repeats.new(wanted):
            yield [notice("findings", stream=self._stream, findings=fresh, reached=self.reached)]


def _first_sample(finding: FindingObject) -> int:
    return finding["sample"] if finding["type"] == "beat" else finding["start"]


def _order(finding: FindingObject) -> tuple[int, bool]:
    return _first_sample(finding), finding.get("end") is not None
