"""A publisher's subscribers: who they are, what each asked for, and what to send it next.

unknown    --subscribe-->      connected
connected  --a send fails-->   absent, if it gave a client id, and else unknown
absent     --subscribe-->      connected, with each stream from where it would have begun
absent     --a minute-->       unknown
any        --bye-->            unknown
"""

import math
import time
from collections import deque
from collections.abc import Iterable

from streamcoder.errors import UsageError
from streamcoder.stream import protocol
from streamcoder.stream.channel import MAX_HISTORY_BYTES, Channel
from streamcoder.stream.cursor import Cursor, Feed
from streamcoder.stream.protocol import Frames, Request, notice
from streamcoder.stream.workers import Workers

FROM_FIRST = -1  # in `joined`: the subscriber was there before the stream began
_LONGEST = 1e10  # seconds; at any rate, a sample number that the format can hold
RETURN_SECONDS = 60.0  # for which a subscriber that vanished is expected back


class Peer:
    """`joined` is where each stream began for this client, in case its link broke before it was told."""

    def __init__(
        self, request: Request, channels: Iterable[Channel], joined: dict[str, int], reader: Workers
    ) -> None:
        self.request = request
        self.joined = joined
        self.outbox: deque[Frames] = deque()
        self.cursors: dict[Channel, Cursor | None] = dict.fromkeys(channels)
        self.retry_at = 0.0  # while its socket is full
        self.lost_at = math.inf
        self._reader = reader
        self._feeds: dict[Channel, Feed] = {}
        self._ready: dict[Channel, None] = {}  # in turn, those that may have something to send
        for channel in self.cursors:
            if channel.name not in joined:
                joined[channel.name] = self._wanted(channel, channel.end) if channel.header else FROM_FIRST
            self.wake(channel)

    @property
    def busy(self) -> bool:
        return bool(self.outbox or self._ready)

    @property
    def done(self) -> bool:
        return not self.outbox and all(cursor and cursor.done for cursor in self.cursors.values())

    def wake(self, channel: Channel) -> None:
        if channel in self.cursors and channel.header:
            self._ready[channel] = None

    def next(self) -> Frames | None:
        """What to send next. It stays in the outbox until the caller takes it out."""
        while not self.outbox and self._ready:
            channel = next(iter(self._ready))
            del self._ready[channel]
            self.outbox += next(self._feeds.get(channel) or self._start(channel), [])
            if self.outbox:
                self._ready[channel] = None
        return self.outbox[0] if self.outbox else None

    def lose(self, now: float) -> None:
        """Its connection is gone. If it comes back, it says where it is."""
        self.lost_at = now
        self._feeds.clear()

    def _wanted(self, channel: Channel, default: int) -> int:
        assert channel.header
        if (since := self.request.since) is None:
            return default
        samples = round(max(min(since, _LONGEST), -_LONGEST) * channel.header.signal.rate)
        return max(samples + (channel.end if since < 0 else channel.origin), channel.origin)

    def _start(self, channel: Channel) -> Feed:
        resumed = False
        if place := self.request.resume.get(channel.name):
            resumed = channel.continues(*place)
            position = place[1] if resumed else channel.first
        elif (position := self.joined[channel.name]) == FROM_FIRST:
            position = self._wanted(channel, channel.first)
        cursor = self.cursors[channel] = Cursor(channel, position, self.request, self._reader)
        return self._feeds.setdefault(channel, cursor.feed(resumed))


class Roster:
    """The first `awaited` subscribers get the streams from their start. Other threads may only read it."""

    def __init__(self, channels: dict[str, Channel], lasting: bool, awaited: int, reader: Workers) -> None:
        self.connected: dict[bytes, Peer] = {}  # by ZeroMQ's identity
        self.awaited = awaited
        self._absent: dict[str, Peer] = {}  # by client id
        self._channels, self._lasting, self._reader = channels, lasting, reader

    def subscribe(self, identity: bytes, request: Request) -> None:
        names = list(self._channels if request.streams is None else dict.fromkeys(request.streams))
        for name in names:
            if name not in self._channels:
                listing = ", ".join(map(repr, list(self._channels)[:20]))
                raise UsageError(f"there is no stream {name[:100]!r}; choose from {listing}")
        namesakes = (peer for peer in self._expected() if peer.request.client == request.client)
        earlier = next(namesakes, None) if request.client else None
        if len(self.connected) >= protocol.MAX_SUBSCRIBERS and not earlier:
            raise UsageError(f"it has its limit of {protocol.MAX_SUBSCRIBERS} subscribers already")
        joined = earlier.joined if earlier else dict.fromkeys(names if self.awaited else (), FROM_FIRST)
        peer = Peer(request, map(self._channels.__getitem__, names), joined, self._reader)
        peer.outbox.append(notice("welcome", streams=names, lasting=self._lasting, ranges=True))
        self.forget(identity, request.client)
        self.connected[identity] = peer
        if self.awaited and not earlier:
            self.awaited -= 1

    def lose(self, identity: bytes) -> None:
        peer = self.connected[identity]
        peer.lose(time.monotonic())
        if peer.request.client and len(self._absent) < protocol.MAX_SUBSCRIBERS:
            self._absent[peer.request.client] = peer
        del self.connected[identity]

    def forget(self, identity: bytes, client: str | None) -> None:
        self._absent.pop(client or "", None)
        for other, peer in list(self.connected.items()):
            if other == identity or (client and peer.request.client == client):
                del self.connected[other]

    def forget_absent(self, now: float) -> None:
        oldest = now - RETURN_SECONDS
        self._absent = {client: peer for client, peer in self._absent.items() if peer.lost_at > oldest}

    def lag(self, channel: Channel) -> int:
        """How many samples are still to be sent to the slowest subscriber."""
        cursors = [peer.cursors.get(channel) for peer in self.connected.copy().values()]
        return max([0, *(channel.end - cursor.position for cursor in cursors if cursor)])

    def has_room(self, channel: Channel) -> bool:
        """Whether the quickest subscriber is well clear of the end of history."""
        cursors = [peer.cursors.get(channel) for peer in self._expected()]
        entries = [channel.entry_at(cursor.position if cursor else channel.first) for cursor in cursors]
        behind = [channel.volume - entry.volume if entry else 0 for entry in entries]
        return min(behind, default=0) < MAX_HISTORY_BYTES / 2

    def unconfirmed(self) -> int:
        """How many subscribers have not confirmed the end."""
        return sum(bool(peer.request.client) or not peer.done for peer in self._expected())

    def _expected(self) -> list[Peer]:
        return [*self.connected.copy().values(), *self._absent.copy().values()]
