"""Keep the list of a publisher's subscribers, and remember for a while those whose link has broken.

ZeroMQ knows a connection by its *identity*, which is new each time. A subscriber may also give a *client id*
of its own, by which it is recognised when it connects again. A subscriber is in one of three states:

    unknown    --subscribe-->      connected
    connected  --a send fails-->   absent, if it gave a client id, and else unknown
    connected  --an exception-->   unknown, once it has been sent the refusal
    absent     --subscribe-->      connected, with each stream from where it would have begun
    absent     --a minute-->       unknown
    any        --bye-->            unknown

Only the publisher's thread changes the roster. Other threads may read `awaited` and the size of `connected`,
and call `lag`, `has_room` and `unconfirmed`, which work on copies of the dictionaries.
"""

import time
from collections.abc import Iterable

from streamcoder.errors import UsageError
from streamcoder.stream import protocol
from streamcoder.stream.channel import MAX_HISTORY_BYTES, Channel
from streamcoder.stream.peer import FROM_FIRST, Peer, PubPeer
from streamcoder.stream.protocol import Request, notice
from streamcoder.stream.workers import Workers

RETURN_SECONDS = 60.0  # for which a subscriber that vanished is expected back
MAX_SUGGESTED = 20  # names of streams, in the refusal of one that does not exist


class Roster:
    """The subscribers of `channels`. The first `awaited` of them get the streams from their start.

    `lasting`, `findings` and `unnamed` are what each `welcome` says of the publisher.
    """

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
        self.awaited = awaited  # how many are still to come
        self._absent: dict[str, Peer] = {}  # by client id
        self._listeners: list[Peer] = []  # the PUB socket, if there is one
        self._lagging: list[Peer] = []  # which may still read channels that are no longer offered
        self._channels = channels
        self._reader = reader
        self._abilities = {"lasting": lasting, "findings": findings}
        if unnamed:
            self._abilities["unnamed"] = True

    @property
    def served(self) -> list[Peer]:
        """All that are being sent messages."""
        return [*self.connected.values(), *self._listeners]

    def add_listener(self) -> Peer:
        """Add a subscriber of every stream from its start, which has no connection and is always there."""
        listener = PubPeer(Request("subscribe"), self._channels.values(), {}, self._reader)
        self._listeners.append(listener)
        return listener

    def subscribe(self, identity: bytes, request: Request, key: bytes) -> None:
        """Take on a subscriber, in place of any earlier connection of it. Raises UsageError to refuse it."""
        names = self._names_for(request)
        earlier = self._earlier_connection(request.client)
        if len(self.connected) >= protocol.MAX_SUBSCRIBERS and not earlier:
            raise UsageError(f"it has its limit of {protocol.MAX_SUBSCRIBERS} subscribers already")

        joined: dict[str, int] = {}
        if earlier:
            joined = earlier.joined
        elif self.awaited:
            joined = dict.fromkeys(names, FROM_FIRST)
        channels = [self._channels[name] for name in names]
        peer = Peer(request, channels, joined, self._reader, key)
        self._welcome(peer)
        self.forget(identity, request.client)
        self.connected[identity] = peer
        if self.awaited and not earlier:
            self.awaited -= 1

    def follow_changes(self, anew: bool = False) -> None:
        """Move the subscribers on to the channels that are offered now.

        Call it with `anew` when channels were added, replaced or removed. Then call it now and again, for the
        subscribers that had yet to read an old channel to its end.
        """
        candidates: Iterable[Peer] = self.served
        if not anew:
            candidates = set(self._lagging).intersection(candidates)
        self._lagging = [peer for peer in candidates if self._is_lagging(peer)]
        for peer in self._lagging:
            try:
                if peer.follow(self._channels):
                    self._welcome(peer)
            except Exception as error:
                peer.fail(error)

    def lose(self, identity: bytes) -> None:
        """Note that a connection has broken. Its subscriber is expected back if it can be recognised."""
        peer = self.connected[identity]
        peer.lose(time.monotonic())
        client = peer.request.client
        if client and not peer.failed and len(self._absent) < protocol.MAX_SUBSCRIBERS:
            self._absent[client] = peer
        del self.connected[identity]  # last, so that another thread never finds it in neither place

    def forget(self, identity: bytes, client: str | None) -> None:
        """Drop the subscription of this connection, and any other with the same client id."""
        if client:
            self._absent.pop(client, None)
        for other_identity, peer in list(self.connected.items()):
            is_same_client = bool(client) and peer.request.client == client
            if other_identity == identity or is_same_client:
                del self.connected[other_identity]

    def forget_absent(self, now: float) -> None:
        """Stop expecting those that have been away for too long."""
        oldest = now - RETURN_SECONDS
        self._absent = {client: peer for client, peer in self._absent.items() if peer.lost_at > oldest}

    def lag(self, channel: Channel) -> int:
        """How many samples of `channel` are still to be sent to its slowest subscriber."""
        longest = 0
        for peer in self.connected.copy().values():
            cursor = peer.cursors.get(channel)
            if cursor:
                longest = max(longest, channel.end - cursor.position)
        return longest

    def has_room(self, channel: Channel) -> bool:
        """Whether a replay may run on: its quickest subscriber is behind by less than half the history."""
        bytes_behind: list[int] = []
        for peer in self._expected():
            position = channel.first
            cursor = peer.cursors.get(channel)
            if cursor:
                position = cursor.position
            entry = channel.entry_at(position)
            if entry:
                bytes_behind.append(channel.volume - entry.volume)
            else:  # it has everything, or has fallen out of the history so that waiting would not help
                bytes_behind.append(0)
        return min(bytes_behind, default=0) < MAX_HISTORY_BYTES / 2

    def unconfirmed(self) -> int:
        """How many subscribers have not confirmed the end.

        One with a client id does that with its `bye`. For any other, it is enough that the end was sent.
        """
        peers = [*self._expected(), *self._listeners]
        return sum(1 for peer in peers if peer.request.client or not peer.done)

    def _names_for(self, request: Request) -> list[str]:
        """The names of the streams that `request` gets. Raises UsageError if it names an unknown one."""
        if request.streams is None:
            return list(filter(request.wants, self._channels))
        asked = list(dict.fromkeys(request.streams))
        known = [name for name in asked if name in self._channels]
        unknown = [name for name in asked if name not in self._channels]
        # A stream that was removed while the subscriber was away must not cost it the others.
        can_go_on = bool(known and request.resume)
        if unknown and not can_go_on:
            listing = ", ".join(map(repr, list(self._channels)[:MAX_SUGGESTED]))
            raise UsageError(f"there is no stream {unknown[0][:100]!r}; choose from {listing}")
        return known

    def _earlier_connection(self, client: str | None) -> Peer | None:
        """The subscriber with this client id, whether or not its link is known to have broken."""
        if not client:
            return None
        for peer in self._expected():
            if peer.request.client == client:
                return peer
        return None

    def _is_lagging(self, peer: Peer) -> bool:
        """Whether `peer` reads other channels than those that it should by now."""
        return not peer.failed and peer.cursors.keys() != self._wanted_by(peer)

    def _wanted_by(self, peer: Peer) -> set[Channel]:
        """Those of the channels on offer that `peer` has asked for."""
        if peer.request.streams is None:
            return {channel for name, channel in self._channels.items() if peer.request.wants(name)}
        return {self._channels[name] for name in peer.request.streams if name in self._channels}

    def _welcome(self, peer: Peer) -> None:
        """Queue the list of its streams. After that, the protocol has each stream announced again."""
        names = [channel.name for channel in peer.cursors]
        peer.outbox.append(notice("welcome", streams=names, **self._abilities))
        peer.announce()

    def _expected(self) -> list[Peer]:
        """The connected and the absent. Any thread may ask."""
        return [*self.connected.copy().values(), *self._absent.copy().values()]
