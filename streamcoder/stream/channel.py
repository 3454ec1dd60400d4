"""A published stream's recent messages."""

import math
import secrets
import threading
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart, pack
from streamcoder.codec.annotations import without_annotations
from streamcoder.signal import Signal, without_remarks
from streamcoder.stream.findings import FindingFeed

Backlog = Callable[[int], Iterator[Segment | Gap]]

MAX_HISTORY_BYTES = 64 * 2**20
_ENTRY_BYTES = 220  # what Python needs to keep a message, beyond its bytes


class Entry(NamedTuple):
    start: int
    end: int
    data: bytes
    annotated: bytes  # the same, with its annotations
    is_gap: bool
    volume: int  # of all entries before this one


class Channel:
    """Holds at least the last `history` seconds, within MAX_HISTORY_BYTES, and always from a restart point.

    `token` tells a returning subscriber's sample numbers from those of another run.
    """

    def __init__(self, name: str, on_change: Callable[["Channel"], None], history: float = math.inf) -> None:
        self.name = name
        self.header: Header | None = None
        self.packed_header = b""
        self.token = self.timeline = ""
        self.findings: FindingFeed | None = None
        self.origin = 0  # the first sample of all
        self.first = self.end = 0  # of this run
        self._downtime_end = 0
        self.ended = False
        self.by_reload = False  # it was added or replaced while the publisher ran
        self.volume = 0
        self.unserved = 0  # samples that subscribers asked for too late
        self.backlog: Backlog = lambda _: iter(())
        self.earlier_knots: Callable[[], list[Knot]] = list  # of the backlog's clock map
        self._clock: ClockMap | None = None
        self._on_change, self._history = on_change, history
        self._entries: list[Entry] = []
        self._restarts: deque[Entry] = deque()
        self._lock = threading.Lock()

    def open(
        self,
        header: Header,
        first: int = 0,
        timeline: str = "",
        backlog: Backlog | None = None,
        downtime: int = 0,
    ) -> None:
        """Begin at sample `first`. Earlier runs of the same `timeline` are in the `backlog`.

        The first `downtime` samples will be a gap.
        """
        self.first = self.end = first
        self._downtime_end = first + downtime
        self.origin, self.backlog = (0, backlog) if backlog else (first, self.backlog)
        self.timeline = timeline or secrets.token_hex(8)
        self.token = f"{self.timeline}/{secrets.token_hex(4)}"
        self._clock = ClockMap(header.signal.rate) if header.stamped else None
        self.packed_header = pack(replace(header, signal=without_remarks(header.signal)))
        self.header = header  # last, since other threads take it as the sign that the rest is set
        self.changed()

    def append(self, message: Body) -> None:
        if isinstance(message, End):
            self.ended = True
        else:
            data = pack(without_annotations(message))
            annotated, extra = (pack(message), len(data)) if message.annotations else (data, 0)
            entry = Entry(message.start, message.end, data, annotated, isinstance(message, Gap), self.volume)
            if self._clock and isinstance(message, Segment) and message.time is not None:
                self._clock.add(message.start, message.time)
            with self._lock:
                self._entries.append(entry)
                self.end, self.volume = entry.end, self.volume + len(annotated) + extra + _ENTRY_BYTES
                if is_restart(message):
                    self._restarts.append(entry)
                self._trim()
        self.changed()

    def changed(self) -> None:
        self._on_change(self)

    @property
    def oldest(self) -> int:
        with self._lock:
            return self._restarts[0].start if self._restarts else self.end

    def dated_signal(self) -> Signal:
        """The signal with the clock map of the backlog and of this run so far. It may wait for the disk."""
        assert self.header
        if not self._clock:
            return self.header.signal
        knots = [knot for knot in self.earlier_knots() if knot.sample < self.first] + self._clock.knots
        return replace(self.header.signal, _clock=ClockMap(self.header.signal.rate, knots))

    def entry_at(self, position: int) -> Entry | None:
        """The message that holds sample `position`, if that is in memory."""
        with self._lock:
            if not self._restarts or not self._restarts[0].start <= position < self.end:
                return None
            return self._entries[bisect_right(self._entries, position, key=lambda entry: entry.start) - 1]

    def restart_before(self, position: int) -> int | None:
        """Where to begin for a subscriber that wants the samples from `position`, if that is in memory."""
        assert self.header
        with self._lock:
            if position >= self.end and (self.header.profile == "plain" or self.ended or not self._restarts):
                return self.end
            if at := bisect_right(self._restarts, position, key=lambda entry: entry.start):
                entry = self._restarts[at - 1]
                return min(position, entry.end) if entry.is_gap else entry.start
        return None

    def continues(self, token: str, position: int) -> bool:
        """Whether a subscriber that has `token`'s samples up to `position` can go on from there."""
        if token == self.token:
            return 0 <= position <= max(self.end, self._downtime_end)
        # An earlier run may have sent more than its journal took. This one has a gap there.
        return token.partition("/")[0] == self.timeline and 0 <= position <= self._downtime_end

    def _trim(self) -> None:
        assert self.header
        restarts, keep = self._restarts, self._history * self.header.signal.rate
        while len(restarts) > 1 and (
            self.end - restarts[1].start >= keep or self.volume - restarts[0].volume > MAX_HISTORY_BYTES
        ):
            restarts.popleft()
        # Deleting from a list's front is slow, so it waits until a quarter can go.
        quarter = len(self._entries) // 4
        if restarts and self._entries[quarter].start <= restarts[0].start:
            del self._entries[:quarter]
