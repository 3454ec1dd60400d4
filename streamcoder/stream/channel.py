"""Hold the recent messages of one published stream, for all of its subscribers to read.

A channel is the meeting point of the thread that codes a stream and the thread that sends it. Each message is
packed once and kept in a list. Subscribers take nothing out: each has a cursor (cursor.py) that looks up the
message at its own position. Old messages go when the history is too long or too large, always up to a restart
point, so that whatever is held can be decoded. What is older may be in the `backlog`, a daemon's journal.

Sample numbers belong to a *timeline*. A daemon with a journal keeps one timeline through many *runs*, and any
other publisher begins a new one each time. In order, a channel's sample numbers are:

    origin <= first <= oldest <= end
    origin    where the timeline begins
    first     where this run begins
    oldest    where the history in memory begins
    end       the next sample to come

If the header has a `delay`, a new segment is not announced at once. It waits for as many more as fit into the
delay, so that they travel together.

Threads:

- The stream's side writes. It calls `open` once, and then `append` from one thread at a time. It sets
  `findings` and the `earlier_` functions before `open`. `open` sets `header` last, so a thread that sees a
  header may rely on the rest.
- The publisher's thread reads, through `entry_at`, `restart_before`, `oldest` and `continues`. The only field
  that it writes is `unserved`.
- The publisher's backlog thread calls what may wait for the disk: `backlog`, `header_from`,
  `earlier_channels` and `dated_signal`.
- Any thread may call `changed`, and read the plain fields, as the metrics do.

The lock guards the two collections of entries, and keeps `end` and `volume` in step with them. It is never
held during I/O.
"""

import math
import secrets
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from streamcoder.clockmap import ClockMap, Knot
from streamcoder.codec import Body, Bound, End, Gap, Header, Segment, is_restart, pack
from streamcoder.codec.annotations import without_annotations
from streamcoder.signal import Signal, without_remarks
from streamcoder.stream.backlog import Backlog
from streamcoder.stream.findings import FindingFeed
from streamcoder.timelines import new_timeline

MAX_HISTORY_BYTES = 64 * 2**20
_ENTRY_BYTES = 220  # what Python needs to keep a message, beyond its bytes

_start_of = attrgetter("start")


class Entry(NamedTuple):
    """A packed message, which covers the samples from `start` up to `end`."""

    start: int
    end: int
    data: bytes  # without annotations, which a subscriber gets only on request
    annotated: bytes  # with its annotations
    is_gap: bool
    volume: int  # the bytes of memory that all entries before this one have taken


class Channel:
    """Holds at least the last `history` seconds, within MAX_HISTORY_BYTES, and always from a restart point.

    `on_change`, like any more `listeners`, is called with the channel whenever there may be more to send.
    That is in the thread that changed it.
    """

    def __init__(self, name: str, on_change: Callable[["Channel"], None], history: float = math.inf) -> None:
        self.name = name
        self.header: Header | None = None  # until the source has opened
        self.packed_header = b""  # without comments and prefiltering, which go only with annotations
        self.timeline = ""
        self.token = ""  # names the timeline and this run; a subscriber that returns shows it
        self.origin = 0
        self.first = 0
        self.end = 0
        self.announced = 0  # the sample up to which messages are due to be sent
        self.ended = False  # the stream is complete
        self.by_reload = False  # it was added or replaced while the publisher ran
        self.volume = 0  # the bytes of memory that all entries so far have taken, the dropped ones too
        self.unserved = 0  # samples that subscribers asked for too late
        self.findings: FindingFeed | None = None
        self.backlog: Backlog = _empty_backlog
        self.earlier_knots: Callable[[], list[Knot]] = list  # gives the backlog's clock map
        # Gives the bounds that hold from a sample of the backlog on, which may be looser than the header's.
        self.earlier_bounds: Callable[[int], tuple[Bound, ...]] | None = None
        # Gives the channels, which have ended, of that timeline and of those between it and this one.
        self.earlier_channels: Callable[[str], list[Channel]] | None = None
        self._downtime_end = 0  # the sample after the gap with which this run begins
        self._clock: ClockMap | None = None
        self.listeners = [on_change]
        self._is_relayed = False
        self._due_at = math.inf  # on the monotonic clock, for the segments that wait
        self._history = history
        self._entries: list[Entry] = []  # in order; some at the front may wait to be deleted
        self._restarts: deque[Entry] = deque()  # the restart points; the history begins at the first
        self._lock = threading.Lock()

    def open(
        self,
        header: Header,
        first: int = 0,
        timeline: str = "",
        backlog: Backlog | None = None,
        downtime: int = 0,
        relayed: bool = False,
        origin: int = 0,
    ) -> None:
        """Begin this run at sample `first`. The `backlog` has the `timeline` before, from its `origin`.

        The caller will append a gap for the first `downtime` samples. A `relayed` stream is coded elsewhere,
        so its segments have done their waiting, and a restart here does not touch its sample numbers.
        """
        self._is_relayed = relayed
        self.announced = first
        self.first = first
        self.end = first
        self._downtime_end = first + downtime
        if backlog:
            self.origin = origin
            self.backlog = backlog
        else:
            self.origin = first
        self.timeline = timeline or new_timeline()
        self.token = f"{self.timeline}/{secrets.token_hex(4)}"
        self._clock = None
        if header.stamped:
            self._clock = ClockMap(header.signal.rate)
        self.packed_header = pack_without_remarks(header)
        self.header = header  # last, since other threads take it as the sign that the rest is set
        self.changed()

    def append(self, message: Body) -> None:
        """Add the stream's next message, which must begin at `end`."""
        if isinstance(message, End):
            self.ended = True
        else:
            self._hold(message)
        if not self._lets_wait(message):
            self._announce()

    def announce_if_due(self, now: float) -> None:
        """Call this every second or so, in case the segment that others wait for does not come."""
        if now >= self._due_at:
            self._announce()

    def changed(self) -> None:
        """Tell the publisher that this channel's subscribers may have something to be sent."""
        for listener in self.listeners:
            listener(self)

    @property
    def oldest(self) -> int:
        """The first sample of the history in memory."""
        with self._lock:
            if not self._restarts:
                return self.end
            return self._restarts[0].start

    def dated_signal(self) -> Signal:
        """The signal with the clock map of the backlog and of this run so far. It may wait for the disk."""
        assert self.header
        signal = self.header.signal
        if not self._clock:
            return signal
        earlier = [knot for knot in self.earlier_knots() if knot.sample < self.first]
        return signal.with_clock(ClockMap(signal.rate, earlier + self._clock.knots))

    def header_from(self, position: int) -> Header:
        """The header for a subscriber that begins at sample `position`. It may wait for the disk.

        Its bounds hold for all that the subscriber will get, of which an earlier release may have coded some.
        """
        assert self.header
        if self.earlier_bounds is None:
            return self.header
        return replace(self.header, bounds=self.earlier_bounds(position))

    def entry_at(self, position: int) -> Entry | None:
        """The message that holds sample `position`, if that is in memory."""
        with self._lock:
            if not self._restarts or not self._restarts[0].start <= position < self.end:
                return None
            index = bisect_right(self._entries, position, key=_start_of) - 1
            return self._entries[index]

    def restart_before(self, position: int) -> int | None:
        """Where to begin for a subscriber that wants the samples from `position`.

        Returns None if that place is older than the history in memory.
        """
        assert self.header
        with self._lock:
            # A subscriber that wants only what is new needs earlier messages only if the next one will be
            # predicted from them.
            needs_no_lead_in = self.header.profile == "plain" or self.ended or not self._restarts
            if position >= self.end and needs_no_lead_in:
                return self.end

            restarts_before = bisect_right(self._restarts, position, key=_start_of)
            if not restarts_before:
                return None
            restart = self._restarts[restarts_before - 1]
            if restart.is_gap:  # a gap can be entered anywhere, and what follows it is decoded afresh
                return min(position, restart.end)
            return restart.start

    def continues(self, token: str, position: int) -> bool:
        """Whether a subscriber that has `token`'s samples up to `position` can go on from there."""
        is_same_timeline = token.partition("/")[0] == self.timeline
        if is_same_timeline and self._is_relayed:
            return position >= 0
        # A feed keeps the timeline alone, in its journal.
        if token in (self.token, self.timeline):
            return 0 <= position <= max(self.end, self._downtime_end)
        # An earlier run may have sent more than its journal took. This run has the downtime's gap there, so
        # those sample numbers have no second meaning. Any later ones would.
        return is_same_timeline and 0 <= position <= self._downtime_end

    def _lets_wait(self, message: Body) -> bool:
        """Whether `message` is to wait for the next segment. If so, it notes for how long at most."""
        header = self.header
        assert header
        if self._is_relayed or not header.delay:
            return False
        # A short segment says that the source has stalled or ended.
        is_whole = isinstance(message, Segment) and message.length == header.segment
        with self._lock:
            waiting = (self.end - self.announced) / header.signal.rate  # seconds, of the oldest sample
            if not is_whole or waiting + header.segment / header.signal.rate > header.delay:
                return False
            self._due_at = min(self._due_at, time.monotonic() + header.delay - waiting)
        return True

    def _announce(self) -> None:
        with self._lock:
            self.announced = self.end
            self._due_at = math.inf
        self.changed()

    def _hold(self, message: Segment | Gap) -> None:
        """Pack `message`, add it to the history, and drop what is then too old."""
        data = pack(without_annotations(message))
        annotated = data
        size = len(data) + _ENTRY_BYTES
        if message.annotations:
            annotated = pack(message)
            size += len(annotated)
        entry = Entry(message.start, message.end, data, annotated, isinstance(message, Gap), self.volume)

        if self._clock and isinstance(message, Segment) and message.time is not None:
            self._clock.add(message.start, message.time)
        with self._lock:
            self._entries.append(entry)
            self.end = entry.end
            self.volume += size
            if is_restart(message):
                self._restarts.append(entry)
            self._trim()

    def _trim(self) -> None:
        """Move the history's beginning on, from one restart point to the next. The caller holds the lock."""
        assert self.header
        restarts = self._restarts
        samples_to_keep = self._history * self.header.signal.rate
        while len(restarts) > 1:
            is_long_enough_without = self.end - restarts[1].start >= samples_to_keep
            is_too_large = self.volume - restarts[0].volume > MAX_HISTORY_BYTES
            if not (is_long_enough_without or is_too_large):
                break
            restarts.popleft()

        # Deleting from a list's front is slow, so it waits until a quarter can go.
        quarter = len(self._entries) // 4
        if restarts and self._entries[quarter].start <= restarts[0].start:
            del self._entries[:quarter]


def pack_without_remarks(header: Header) -> bytes:
    """Pack `header` without its comments and prefiltering, for a subscriber that has not asked for them."""
    return pack(replace(header, signal=without_remarks(header.signal)))


def _empty_backlog(_start: int) -> Iterator[Segment | Gap]:
    return iter(())
