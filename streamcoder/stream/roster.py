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
from dataclasses import replace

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
        self,
        request: Request,
        channels: Iterable[Channel],
        joined: dict[str, int],
        reader: Workers,
        key: bytes = b"",
    ) -> None:
        self.request, self.key = request, key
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

    def announce(self) -> None:
        """Say again where it is in each stream that flows, with the header."""
        for cursor in self.cursors.values():
            if cursor and cursor.begun and not cursor.done:
                self.outbox += cursor.opening()

    def follow(self, offered: dict[str, Channel]) -> bool:
        """Take up the channels that are new, or have replaced one that it has read to the end.

        Returns whether it needs a new `welcome`. A removed channel is read to its end too.
        """
        changed, own = False, {channel.name: channel for channel in self.cursors}
        for name, old in own.items():
            cursor, new = self.cursors[old], offered.get(name)
            if new is old or (old.header and not _has_read(cursor, old)):
                continue
            changed |= bool(new or not old.header)
            del self.cursors[old]
            self._feeds.pop(old, None)
            self._ready.pop(old, None)
            if cursor:
                resume = self.request.resume | {name: (old.token, cursor.position)}
                reached = self.request.reached | ({name: cursor.findings.reached} if cursor.findings else {})
                self.request = replace(self.request, resume=resume, reached=reached)
        kept = {channel.name for channel in self.cursors}
        for name in offered if self.request.streams is None else self.request.streams:
            if name in offered and name not in kept:
                changed, self.joined[name], self.cursors[offered[name]] = True, FROM_FIRST, None
                self.wake(offered[name])
        return changed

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


def _has_read(cursor: Cursor | None, channel: Channel) -> bool:
    """Whether it has all of a channel that has stopped."""
    return bool(
        cursor and (cursor.done or (cursor.begun and not channel.ended and cursor.position >= channel.end))
    )


class Roster:
    """The first `awaited` subscribers get the streams from their start. Other threads may only read it."""

    def __init__(
        self,
        channels: dict[str, Channel],
        lasting: bool,
        awaited: int,
        reader: Workers,
        findings: bool,
        unnamed: bool,
    ) -> None:
        self.connected: dict[bytes, Peer] = {}  # by ZeroMQ's identity
        self.awaited = awaited
        self._absent: dict[str, Peer] = {}  # by client id
        self._listeners: list[Peer] = []
        self._lagging: list[Peer] = []  # which may still read channels that are no longer offered
        self._channels, self._reader = channels, reader
        self._abilities = {"lasting": lasting, "ranges": True, "findings": findings}
        if unnamed:
            self._abilities["unnamed"] = True

    @property
    def served(self) -> list[Peer]:
        return [*self.connected.values(), *self._listeners]

    def add_listener(self) -> Peer:
        """A subscriber of every stream from its start, which has no connection and is always there."""
        self._listeners.append(Peer(Request("subscribe"), self._channels.values(), {}, self._reader))
        return self._listeners[-1]

    def subscribe(self, identity: bytes, request: Request, key: bytes) -> None:
        asked = list(self._channels if request.streams is None else dict.fromkeys(request.streams))
        names = [name for name in asked if name in self._channels]
        for name in asked:
            # One that was removed while the subscriber was away must not cost it the others.
            if name not in self._channels and not (names and request.resume):
                listing = ", ".join(map(repr, list(self._channels)[:20]))
                raise UsageError(f"there is no stream {name[:100]!r}; choose from {listing}")
        namesakes = (peer for peer in self._expected() if peer.request.client == request.client)
        earlier = next(namesakes, None) if request.client else None
        if len(self.connected) >= protocol.MAX_SUBSCRIBERS and not earlier:
            raise UsageError(f"it has its limit of {protocol.MAX_SUBSCRIBERS} subscribers already")
        joined = earlier.joined if earlier else dict.fromkeys(names if self.awaited else (), FROM_FIRST)
        peer = Peer(request, map(self._channels.__getitem__, names), joined, self._reader, key)
        self._welcome(peer)
        self.forget(identity, request.client)
        self.connected[identity] = peer
        if self.awaited and not earlier:
            self.awaited -= 1

    def follow_changes(self, anew: bool = False) -> None:
        """Call it `anew` when channels were added, replaced or removed, and then now and again."""
        lagging = self.served if anew else set(self._lagging).intersection(self.served)
        self._lagging = [peer for peer in lagging if peer.cursors.keys() != self._wanted_by(peer)]
        for peer in self._lagging:
            if peer.follow(self._channels):
                self._welcome(peer)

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
        peers = [*self._expected(), *self._listeners]
        return sum(bool(peer.request.client) or not peer.done for peer in peers)

    def _wanted_by(self, peer: Peer) -> set[Channel]:
        names = self._channels if peer.request.streams is None else peer.request.streams
        return {self._channels[name] for name in names if name in self._channels}

    def _welcome(self, peer: Peer) -> None:
        peer.outbox.append(notice("welcome", streams=[one.name for one in peer.cursors], **self._abilities))
        peer.announce()

    def _expected(self) -> list[Peer]:
        return [*self.connected.copy().values(), *self._absent.copy().values()]
