"""Send a daemon's findings to a subscriber, alongside the samples that they are about.

A *finding* is something that the monitor reports. It travels as the JSON object that `monitor --json` prints,
and its "type" is one of three: a beat, which has a "sample"; the sparsity of one lead in one segment, from
"start" to "end"; or an event, such as a pause. An event is reported twice: when it is raised, with None as
its "end", and again when it is over.

Findings come from two places:

- Memory. Each time the monitor has taken some samples, what it found is appended to the stream's
  `FindingFeed` as a numbered batch. The feed keeps only the latest batches.
- The daemon's store on the disk, which has all of them. A batch is given to the store before it is appended
  to the feed, and reading a page waits for the store's commit. So the store is never behind the memory.

Each subscriber has a `FindingCursor` for each stream, which is in one of two states:

    reading the store     It begins here. It reads and sends a page at a time, which may run ahead of the
                          samples. Once a page covers the newest batch, it goes on in memory after that one.
    reading the memory    It sends one batch after another, each once the subscriber has been sent the
                          batch's samples. If the batch that it needs has been dropped, because the subscriber
                          is slow, it goes back to the store.

The monitor reports a finding some seconds after the sample that it is about. So when the monitor is at sample
n, only the findings before n - DELAY_SECONDS * rate are sure to be complete. That sample is called `reached`.
It goes out with each notice of findings, and a subscriber that reconnects asks to go on from it.

Findings after `reached` may have been sent already, so a return to the store or a new connection reads some
of them a second time. A `RepeatFilter` drops those. The cursor has one for the overlap of store and memory,
and the subscriber has one for the overlap of two connections.

Threads. Whichever thread monitors the stream appends to the feed and sets `closed`. A cursor belongs to the
publisher's thread, which sets `followed` and reads a copy of the batches. Python copies a deque in one step,
so no lock is needed. The publisher's thread must never wait for the disk, so the store is read in the
publisher's backlog thread.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from streamcoder.errors import StreamcoderError
from streamcoder.stream.protocol import Frames, notice

FindingObject = dict[str, Any]

# A generator that the publisher's thread advances whenever it can send to the subscriber. Each step yields
# the replies to send. An empty list means "nothing yet; ask again when the stream's channel has changed".
Steps = Generator[list[Frames], None, Any]

POSITIONS = ("sample", "start", "end", "raised")  # the keys of a finding that hold sample numbers
DELAY_SECONDS = 10  # the monitor has reported everything that lies this far behind its position
KEPT_BATCHES = 64  # in memory; at one batch for each segment, about a minute and a half


class Reportable(Protocol):
    """A finding as the monitor gives it. It is turned into JSON only if a subscriber wants it."""

    def as_json(self) -> FindingObject: ...


class FindingBatch(NamedTuple):
    """What the monitor found on reaching sample `position`. `serial` counts a feed's batches from 0."""

    serial: int
    position: int
    findings: Sequence[Reportable]


class FindingFeed:
    """The findings of one stream: the latest in memory, and a function that reads any from the store.

    `stored(start, complete, limit)` reads one page, which begins at sample `start`. It returns the findings
    and the sample at which the page stops. The store chooses the page's size, by one rule: a page stops at or
    before `complete`, up to which all findings are known, or else exactly at `limit`, which is just past the
    newest batch. It may wait for the disk, and raises a StreamcoderError if the store cannot be read.
    """

    def __init__(self, stored: Callable[[int, int, int], tuple[list[FindingObject], int]]) -> None:
        self.stored = stored
        self.closed = False  # the monitor has appended its last batch
        self.followed = False  # some subscriber has asked for findings, so a new batch is worth announcing
        self.batches: deque[FindingBatch] = deque(maxlen=KEPT_BATCHES)

    def append(self, position: int, findings: Sequence[Reportable]) -> None:
        """Add what the monitor found on reaching sample `position`. The oldest batch makes room for it."""
        serial = _serial_after(self.batches)
        self.batches.append(FindingBatch(serial, position, findings))


class RepeatFilter:
    """Drop the findings that have passed before, without having to remember them all.

    Findings fall into series: the beats, the segments of each lead, and the events of each kind on each lead.
    Within a series they come in order. So it is enough to keep the latest of each series: a finding that does
    not come after that one is a repeat.
    """

    def __init__(self) -> None:
        self._latest: dict[object, FindingObject] = {}  # by series

    @property
    def open_events(self) -> list[FindingObject]:
        """The events whose beginning has passed the filter, and whose end has not."""
        events = [finding for finding in self._latest.values() if finding["type"] == "event"]
        return [event for event in events if event["end"] is None]

    def new(self, findings: Iterable[FindingObject]) -> list[FindingObject]:
        """Return those of `findings` that are no repeats, and remember them."""
        fresh: list[FindingObject] = []
        for finding in findings:
            # Only an event has a "kind". The "index" is the number of the lead, if it is about one.
            series = (finding["type"], finding.get("kind"), finding.get("index"))
            latest = self._latest.get(series)
            if latest is None or _place_in_series(finding) > _place_in_series(latest):
                self._latest[series] = finding
                fresh.append(finding)
        return fresh


class FindingCursor:
    """One subscriber's place in a feed. It has been sent all findings before sample `reached`.

    `rate` is the stream's, in Hz. `first` is the first sample of this run of the daemon: findings of earlier
    runs are only in the store. `yield from aside(work)` calls `work` in the backlog thread, yields empty
    steps while that takes, and then gives its result or raises its error.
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
        self.reached = reached
        self._wanted_from = reached  # the subscriber wants no beat or segment before this sample
        self._feed = feed
        self._stream = stream
        self._first = first
        self._aside = aside
        self._delay = math.ceil(DELAY_SECONDS * rate)  # in samples
        self._next_serial: int | None = None  # of the batch to send next; None while it reads the store
        self._repeats = RepeatFilter()
        feed.followed = True

    def send_due(self, position: float, end: float) -> Steps:
        """Send the findings that are due for a subscriber that has the samples before `position`.

        `end` is the sample at which its subscription ends, or infinity. This returns as soon as there is
        nothing more to send, and does not wait for the monitor.
        """
        while self.reached <= position and self.reached < end:
            batches = list(self._feed.batches)  # a copy, since the monitor's thread goes on appending
            oldest_serial = _oldest_serial(batches)
            if self._next_serial is None or self._next_serial < oldest_serial:
                yield from self._send_page_of_store(batches, end)
                continue

            index = self._next_serial - oldest_serial
            if index >= len(batches):
                return  # the monitor has found nothing new
            batch = batches[index]
            if batch.position > position:
                return  # the subscriber is to get this batch's samples first
            self._next_serial += 1
            findings = [finding.as_json() for finding in batch.findings]
            yield from self._send(findings, batch.position - self._delay, end)

    def send_remaining(self, end: float) -> Steps:
        """Send all remaining findings before sample `end`, and wait for the monitor to find them.

        This comes after the last samples and before the stream's end message, which nothing may follow.
        """
        while True:
            # Read this first. If it were read after sending, the last batch could arrive in between and
            # never be sent.
            was_closed = self._feed.closed
            yield from self.send_due(math.inf, end)
            if was_closed or self.reached >= end:
                return
            yield []

    def _send_page_of_store(self, batches: list[FindingBatch], end: float) -> Steps:
        """Send the stored findings from `reached` on, as many as make a page. `batches` are in memory now."""
        monitored = self._first  # how far the monitor has come
        if batches:
            # A monitor that has had no sample yet reports from sample 0, though earlier runs came further.
            monitored = max(monitored, batches[-1].position)
        complete = monitored - self._delay

        read_page = partial(self._feed.stored, self.reached, complete, monitored + 1)
        try:
            findings, page_end = yield from self._aside(read_page)
        except StreamcoderError as error:
            yield from self._go_on_without_store(batches, str(error))
            return

        covers_newest_batch = page_end > monitored
        if covers_newest_batch:
            self._next_serial = _serial_after(batches)
        else:
            self._next_serial = None
        yield from self._send(findings, min(page_end, complete), end)

    def _go_on_without_store(self, batches: list[FindingBatch], reason: str) -> Steps:
        """The store cannot be read. Turn to the memory, and tell the subscriber if that leaves a hole."""
        oldest_serial = _oldest_serial(batches)
        if oldest_serial == 0:  # no batch of this run has been dropped yet
            memory_begins = self._first
        else:
            memory_begins = batches[0].position
        if self.reached < memory_begins:
            yield [notice("findings", stream=self._stream, findings=[], reached=self.reached, lost=reason)]

        # Skip the batches that the subscriber has. If that seems to be all of them, begin with the oldest:
        # `_send` leaves out what is not wanted.
        needed = (batch.serial for batch in batches if batch.position >= self.reached)
        self._next_serial = next(needed, oldest_serial)

    def _send(self, findings: list[FindingObject], reached: int, end: float) -> Steps:
        """Move on to `reached`, and send those of `findings` that are wanted and new, if there are any."""
        self.reached = max(self.reached, reached)
        wanted = [finding for finding in findings if self._is_wanted(finding, end)]
        fresh = self._repeats.new(wanted)
        if fresh:
            yield [notice("findings", stream=self._stream, findings=fresh, reached=self.reached)]

    def _is_wanted(self, finding: FindingObject, end: float) -> bool:
        """Whether `finding` belongs to the range of samples that the subscriber asked for."""
        sample = _first_sample(finding)
        if sample >= end:
            return False
        # An event that began before the range may last into it.
        return finding["type"] == "event" or sample >= self._wanted_from


def _oldest_serial(batches: Sequence[FindingBatch]) -> int:
    """The serial of the oldest batch, or if there is none yet, the one that the first will get."""
    if not batches:
        return 0
    return batches[0].serial


def _serial_after(batches: Sequence[FindingBatch]) -> int:
    """The serial that the next batch will get."""
    if not batches:
        return 0
    return batches[-1].serial + 1


def _first_sample(finding: FindingObject) -> int:
    if finding["type"] == "beat":
        return finding["sample"]
    return finding["start"]


def _place_in_series(finding: FindingObject) -> tuple[int, bool]:
    """A key that orders a series by sample, with the report of an event's end after that of its beginning."""
    has_ended = finding.get("end") is not None
    return _first_sample(finding), has_ended
