"""Where a link puts the messages of one of its timelines. They go to the stream of the stay that they are of.

A sender knows nothing of those who are admitted and discharged here, and may be hours behind. So each
segment's time is looked up in the ledger. The first that is of a later stay *cuts* the timeline:

    flowing   a segment of a later stay comes   holding; the daemon is asked for that stay's stream
    holding   the daemon calls `go_on`          flowing, into the new stream (codec/cutting.py)
    holding   it calls `give_up`                dropping, as when the disk is full
    dropping  a pause is over                   the sender is asked for all again; flowing, once that comes

Positions here are the sender's. The lock lets the daemon's thread go on with what the link's has held.
"""

import math
import threading
import time
from collections.abc import Callable

from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart
from streamcoder.codec.cutting import AfterCut, Cut, moved
from streamcoder.daemon.relayed import RelayedStream
from streamcoder.stream.links.ends import Inbound

RETRY_SECONDS = 5.0
MAX_CHAIN = 8192  # messages; at the shortest delay, the longest restart period has 6,000


class StayInlet:
    """It is an `Inlet`. `header` is the sender's, and `ask_for_cut` must not wait."""

    def __init__(
        self, header: Header, stream: RelayedStream, ask_for_cut: Callable[["StayInlet"], object]
    ) -> None:
        self.header = header
        self._ask_for_cut = ask_for_cut
        self._lock = threading.Lock()
        self._held: list[Body] | None = None
        self._is_dropping = False
        self._ask_again_at = math.inf  # on the monotonic clock
        self._take_stream(stream)

        # The sender's messages since its last restart point, with which a cut leads its decoder in.
        self._chain: list[Segment | Gap] = []
        if self._after_cut.needed_from(self.position) == self.position:
            for message in stream.lead_in:
                self._note(moved(message, self._shift, header))
        stream.lead_in = []

    # What the daemon does, in its thread for changes.

    def can_go_on(self, header: Header) -> bool:
        """Whether it takes what is offered again under `header`."""
        return not self.has_ended and header.codes_like(self.header) and header.delay == self.header.delay

    def hold(self) -> None:
        with self._lock:
            self._held = self._held or []

    @property
    def held_time(self) -> float | None:
        """Of the segment that has asked for the cut, on this machine's clock."""
        return self._time_of(self._held[0]) if self._held else None

    def cut_here(self) -> Cut:
        """While it holds."""
        start = self.stream.position + self._shift
        first = self._held[0] if self._held else None
        lead_in = self._chain[0].start if self._chain else self._after_cut.needed_from(start)
        begins_at_restart = first is not None and first.start == start and is_restart(first)
        if self.header.profile == "plain" or begins_at_restart:
            lead_in = start
        stamp = first.time if isinstance(first, Segment) else None
        return Cut.at(self.header, start, lead_in, stamp)

    def go_on(self, stream: RelayedStream) -> None:
        with self._lock:
            if link := self.stream.link:
                stream.attach(link)
            self._take_stream(stream)
            for earlier in self._chain:
                self._after_cut.take(earlier)
            held = self._held or []
            self._held = None
            for message in held:
                self._route(message)

    def give_up(self) -> None:
        with self._lock:
            self._held = None
            self._is_dropping = True
            self._ask_again_at = time.monotonic() + RETRY_SECONDS

    # What a link does.

    @property
    def position(self) -> int:
        with self._lock:
            ends = [message.end for message in self._held or ()]
            return max([self.stream.position + self._shift, *ends])

    @property
    def resume_position(self) -> int:
        with self._lock:
            return self._after_cut.needed_from(self.stream.resume_position + self._shift)

    @property
    def safe(self) -> int:
        with self._lock:
            return self.stream.safe + self._shift

    @property
    def has_ended(self) -> bool:
        return self.stream.has_ended

    @property
    def is_complete(self) -> bool:
        return self.stream.is_complete

    @property
    def is_busy(self) -> bool:
        return self._held is not None or self.stream.is_busy

    def attach(self, link: Inbound) -> int:
        with self._lock:
            self.stream.attach(link)
        return self.resume_position

    def take(self, message: Body) -> None:
        with self._lock:
            self._route(message)

    def wanted_again(self) -> int | None:
        with self._lock:
            position = self.stream.wanted_again()
            if position is None and time.monotonic() >= self._ask_again_at:
                self._ask_again_at = math.inf
                position = self.stream.resume_position
            if position is None:
                return None
            return self._after_cut.needed_from(position + self._shift)

    def sync(self) -> None:
        self.stream.sync()

    # The caller holds the lock.

    def _take_stream(self, stream: RelayedStream) -> None:
        cut = stream.origin.cut or Cut()
        self.stream = stream
        self._shift = cut.shift
        self._after_cut = AfterCut(self.header, cut)

    def _route(self, message: Body) -> None:
        position = self.stream.position + self._shift
        if self._held is not None:
            self._held.append(message)
        elif message.start > position and self._is_dropping:
            pass
        elif message.start == position and self._begins_later_stay(message):
            self._held = [message]
            self._ask_for_cut(self)
        else:
            self._is_dropping = self._is_dropping and message.start < position
            for own in self._after_cut.take(message):
                self.stream.take(own)
            self._note(message)

    def _begins_later_stay(self, message: Body) -> bool:
        stream = self.stream
        if stream.stay == stream.ledger.latest.id or not isinstance(message, Segment):
            return False
        return stream.ledger.later_stay(stream.stay, self._time_of(message)) is not None

    def _time_of(self, message: Body) -> float:
        """Of its first sample, on this machine's clock."""
        if not isinstance(message, Segment) or message.time is None:
            return time.time()
        return min(message.time + self.stream.pipeline.clock_offset, time.time())

    def _note(self, message: Body) -> None:
        if isinstance(message, End):
            return
        follows = bool(self._chain) and message.start == self._chain[-1].end
        if is_restart(message):
            self._chain = [message]
        elif follows and len(self._chain) < MAX_CHAIN:
            self._chain.append(message)


class FinishedInlet:
    """An `Inlet` for a timeline that has come whole, up to `end`, and is offered once more after a crash."""

    has_ended = False
    is_complete = False
    is_busy = False

    def __init__(self, end: int) -> None:
        self.position = end
        self.safe = end

    def attach(self, link: Inbound) -> int:
        return self.position

    def take(self, message: Body) -> None:
        pass

    def wanted_again(self) -> int | None:
        return None

    def sync(self) -> None:
        pass
