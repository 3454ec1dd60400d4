"""The publishing socket, and the thread that serves it.

The socket is a ROUTER rather than a PUB, which drops silently or stalls everyone. Each subscriber has its own
place in each stream's history, so a slow one only falls behind, and live delivery and backfill are one.

The publisher's thread runs one loop, `_serve`. In each round it:

1. sleeps until a socket is readable, another thread wakes it, or something is due;
2. admits new clients and answers their requests;
3. runs the commands that other threads have queued;
4. queues a heartbeat for each subscriber that has been idle for a while;
5. gives each subscriber that has something waiting a turn of a few messages. If a subscriber's socket is
   full, its message stays in its outbox and is tried again a moment later.

An exception in serving one subscriber ends only that subscriber (peer.py), and never the loop.

Threads:

- The publisher's thread alone touches the ZeroMQ sockets and the guard, and alone changes the roster, its
  peers and cursors, and the dictionary `channels`. It never waits for the disk or for a subscriber. The
  constructor sets all of this up before the thread starts, and `close` tears it down after it has ended.
- The backlog thread reads journals and stored findings for the cursors, one job at a time.
- The streams' threads fill their channels (channel.py). A change puts the channel into `_updated`, and wakes
  the publisher's thread with a byte on a socket pair.
- Any other thread may call the public methods and read the roster. `open_anew`, `remove` and `allow` change
  nothing themselves: they queue a command for the publisher's thread, and wait until that has run it.
"""

import contextlib
import logging
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import zmq

from streamcoder.errors import DataError, UsageError
from streamcoder.source import Closing
from streamcoder.stream import broadcast, protocol
from streamcoder.stream.channel import Channel
from streamcoder.stream.keys import Guard, KeyFile, check_access, key_pair, public_key
from streamcoder.stream.peer import Peer, report_failure
from streamcoder.stream.protocol import REVOKED, Frames, Request, notice
from streamcoder.stream.roster import Roster
from streamcoder.stream.sockets import ConnectionLimit, bind, end_context
from streamcoder.stream.waker import Waker
from streamcoder.stream.workers import Workers

DOMAIN = b"streamcoder"  # by which the guard tells the ROUTER's clients from the PUB socket's
TURN = 64  # messages to one subscriber, or requests read, before the others get their turn
ANNOUNCED_A_SECOND = 1000  # streams, at most, while new ones keep coming
ROUNDS_SECONDS = 0.25  # between the looks at what has become due
RETRY_SECONDS = 0.01  # for a subscriber whose socket is full
QUEUED_REQUESTS = 8  # of each connection, before ZeroMQ stops reading from it
MAX_LINGER_SECONDS = 2 * 10**6  # ZeroMQ takes it in milliseconds, as a C int

# The flags for sending, as plain integers, since combining the enums takes longer than sending.
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_LAST = int(zmq.NOBLOCK)

log = logging.getLogger(__name__)


class Publisher(Closing):
    """Serves the `streams` named at `endpoint`, from a thread of its own. Fill `channels` from any thread.

    Without an endpoint it only holds the channels, as for a daemon that has a hub and no subscribers.

    history    the seconds of each stream to keep in memory
    key        the publisher's secret key file; `allow` has the public ones of its clients
    insecure   other machines may connect without keys
    lasting    tell subscribers that this is a service, which is worth waiting for when it goes away
    awaited    so many of the first subscribers get the streams from their start
    pub        the endpoint of a plain PUB socket that sends the streams too
    findings   tell subscribers that there are findings; the caller gives each channel a feed of them
    unnamed    the stream is only called after its source's file, so subscribers should not store its name
    """

    def __init__(
        self,
        endpoint: str | None,
        streams: Sequence[str],
        *,
        history: float = math.inf,
        key: KeyFile | None = None,
        allow: Sequence[KeyFile] = (),
        insecure: bool = False,
        lasting: bool = False,
        awaited: int = 0,
        pub: str | None = None,
        findings: bool = False,
        unnamed: bool = False,
    ) -> None:
        for address in (endpoint, pub):
            if address is not None:
                check_access(address, key, allow, insecure)
        for name in streams:
            protocol.check_stream_name(name)

        self.channels = {name: Channel(name, self._changed, history) for name in streams}
        self.alive = True  # until the publisher's thread has ended
        self.broadcast: broadcast.Broadcast | None = None
        self._guard: Guard | None = None
        self._history = history
        self._requests: Counter[bytes] = Counter()  # in this second, by connection
        self._counted_at = 0.0
        self._has_new_channels = False  # that subscribers have not been told of
        self._followed_at = 0.0
        self._commands: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._updated: set[Channel] = set()  # channels whose subscribers have yet to be woken
        self._waking = False  # the thread has been woken since it last emptied `_updated`
        self._closing_at = math.inf  # on the monotonic clock, once `close` has been called
        self._progress = threading.Condition()  # notified after each round of the loop
        self._context = zmq.Context()
        self._reader = Workers(1, "backlog")
        self.roster = Roster(self.channels, lasting, awaited, self._reader, findings, unnamed)
        try:
            self._bind_sockets(endpoint, pub, key, allow)
        except BaseException:
            self._reader.close()
            self._context.destroy(linger=0)
            raise

        self._waker = Waker()
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self._thread.start()

    def wait_for(self, condition: Callable[[Roster], bool], timeout: float | None = None) -> None:
        """Wait until `condition` holds of the roster, the publisher stops, or `timeout` seconds are up."""
        with self._progress:
            self._progress.wait_for(lambda: condition(self.roster) or not self.alive, timeout)

    def close(self, patience: float = 0.2) -> None:
        """Send what can be sent within `patience` seconds, and stop."""
        if self._closing_at != math.inf:
            return
        self._closing_at = time.monotonic() + patience
        self._waker.wake()
        self._thread.join()

        for limit in self._limits():
            limit.close()
        self._reader.close()
        end_context(self._context, linger=min(patience, MAX_LINGER_SECONDS))
        self._waker.close()

    def open_anew(self, names: Iterable[str]) -> None:
        """Add channels, or replace those that have stopped. Their subscribers go on with the new ones."""
        channels = {name: Channel(name, self._changed, self._history) for name in names}
        for channel in channels.values():
            channel.by_reload = True
        self._run_in_thread(lambda: self.channels.update(channels))

    def open_soon(self, name: str) -> Channel:
        """As `open_anew`, for streams that may come by the thousand. Subscribers are told of many at once."""
        channel = Channel(name, self._changed, self._history)
        channel.by_reload = True

        def add_channel() -> None:
            self.channels[name] = channel
            self._has_new_channels = True

        self._commands.put(add_channel)
        self._waker.wake()
        return channel

    def remove(self, names: Sequence[str]) -> None:
        """Stop offering these streams. Their subscribers still get the rest of them."""
        if not names:
            return

        def remove_channels() -> None:
            for name in names:
                self.channels.pop(name, None)

        self._run_in_thread(remove_channels)

    def allow(self, keys: Iterable[bytes]) -> None:
        """Admit these public keys only, and drop the clients that have any other."""
        guard = self._guard
        if guard:
            self._run_in_thread(lambda: self._admit_only(guard, keys))

    def _bind_sockets(
        self, endpoint: str | None, pub: str | None, key: KeyFile | None, allow: Sequence[KeyFile]
    ) -> None:
        keys = None
        if key:
            keys = key_pair(key)
            self._guard = Guard(self._context, map(public_key, allow))  # before any client can connect

        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True  # a full or absent subscriber raises, and loses no message
        self._socket.sndhwm = protocol.QUEUED_MESSAGES
        self._socket.rcvhwm = QUEUED_REQUESTS
        self._socket.maxmsgsize = protocol.MAX_REQUEST_BYTES
        self._limit = ConnectionLimit(self._socket)
        self.endpoint = ""
        if endpoint is not None:
            self.endpoint = bind(self._socket, endpoint, keys, DOMAIN)
        if pub:
            self.broadcast = broadcast.Broadcast(self._context, pub, keys, self.roster.add_listener())

    def _run_in_thread(self, command: Callable[[], None]) -> None:
        """Have the publisher's thread run `command` and tell the subscribers what changed. Wait for that."""
        done = threading.Event()

        def run() -> None:
            command()
            self.roster.follow_changes(anew=True)
            done.set()

        self._commands.put(run)
        self._waker.wake()
        self.wait_for(lambda _: done.is_set())

    def _changed(self, channel: Channel) -> None:
        """Note that `channel` has news. Many changes between two rounds cost only one system call."""
        if not (self.roster.connected or self.broadcast):  # one that comes later looks at every channel
            return
        self._updated.add(channel)
        if not self._waking:
            self._waking = True
            self._waker.wake()

    # The rest runs in the publisher's thread.

    def _run(self) -> None:
        try:
            self._serve()
        finally:
            for peer in self.roster.connected.values():
                peer.lose(time.monotonic())
            with self._progress:
                self.alive = False
                self._progress.notify_all()

    def _serve(self) -> None:
        next_look = 0.0
        while True:
            now = time.monotonic()
            send_times = [peer.retry_at for peer in self.roster.served if peer.busy]
            is_closing = self._closing_at < math.inf
            has_sent_all = not send_times and not self._updated
            if is_closing and (has_sent_all or now > self._closing_at):
                break

            wake_at = min([next_look, *send_times])
            self._read_sockets(max(wake_at - now, 0))
            while not self._commands.empty():
                command = self._commands.get()
                command()
            if now >= next_look:
                next_look = now + ROUNDS_SECONDS
                self._do_what_is_due(now)
            self._deliver()
            with self._progress:
                self._progress.notify_all()

        for identity in self.roster.connected:
            self._reply(identity, notice("closing"))

    def _read_sockets(self, seconds: float) -> None:
        """Wait at most `seconds` for a socket to become readable, and attend to each that is."""
        limits = self._limits()
        sources: list[Any] = [self._socket, self._waker.descriptor]
        sources += [limit.events for limit in limits]
        if self._guard:
            sources.append(self._guard.socket)
        ready = dict(zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(1000 * seconds)))

        for limit in limits:
            if limit.events in ready:
                limit.check()
        if self._waker.descriptor in ready:
            self._waker.clear()
        if self._guard and self._guard.socket in ready:
            self._guard.answer_all()
        if self._socket in ready:
            self._read_requests()

    def _limits(self) -> list[ConnectionLimit]:
        """The connection limits of the sockets that are bound now."""
        if self.broadcast and not self.broadcast.limit.events.closed:
            return [self._limit, self.broadcast.limit]
        return [self._limit]

    def _do_what_is_due(self, now: float) -> None:
        if now >= self._counted_at + 1:
            self._counted_at = now
            self._requests.clear()
        self.roster.forget_absent(now)
        # Each change has all streams announced again. So the more there are, the longer new ones gather.
        gathering_seconds = len(self.channels) / ANNOUNCED_A_SECOND
        is_changed = self._has_new_channels and now >= self._followed_at + gathering_seconds
        if is_changed:
            self._has_new_channels = False
            self._followed_at = now
        self.roster.follow_changes(anew=is_changed)
        for channel in self.channels.values():
            channel.announce_if_due(now)
        for peer in self.roster.connected.values():
            if peer.needs_heartbeat(now):
                peer.outbox.append(notice("alive"))

    def _admit_only(self, guard: Guard, keys: Iterable[bytes]) -> None:
        domains_with_revoked_keys = guard.allow(keys)
        if self.broadcast and broadcast.DOMAIN in domains_with_revoked_keys:
            self.broadcast.hang_up()
        for identity, peer in list(self.roster.connected.items()):
            if not guard.allows(peer.key):
                log.warning("cut off a client whose key is no longer allowed")
                self._reply(identity, notice("refused", reason=REVOKED))
                del self.roster.connected[identity]

    def _deliver(self) -> None:
        """Wake the subscribers of the channels that have news, and give each busy subscriber one turn."""
        self._waking = False  # first, so that a change from now on wakes the thread again
        served = self.roster.served
        while self._updated:
            channel = self._updated.pop()
            for peer in served:
                peer.wake(channel)

        now = time.monotonic()
        if self.broadcast:
            self.broadcast.deliver(now)
        for identity, peer in list(self.roster.connected.items()):
            if peer.busy and now >= peer.retry_at:
                self._send_turn(identity, peer)

    def _send_turn(self, identity: bytes, peer: Peer) -> None:
        try:
            if peer.request.bundles:
                self._send_bundle(identity, peer)
            else:
                self._send_replies(identity, peer)
        except zmq.Again:  # its socket is full
            peer.retry_at = time.monotonic() + RETRY_SECONDS
        except zmq.ZMQError:  # it has gone
            self.roster.lose(identity)
        else:
            if peer.failed and not peer.outbox:  # its refusal has gone out
                self.roster.forget(identity, peer.request.client)

    def _send_replies(self, identity: bytes, peer: Peer) -> None:
        for _ in range(TURN):
            frames = peer.next()
            if frames is None:
                return
            self._send(identity, frames)
            peer.outbox.popleft()  # only now, since the send may fail
            peer.sent_at = time.monotonic()

    def _send_bundle(self, identity: bytes, peer: Peer) -> None:
        if bundle := peer.next_bundle():
            self._socket.send(identity, _MORE)
            self._socket.send(bundle, _LAST)
            peer.bundle = b""
            peer.sent_at = time.monotonic()

    def _send(self, identity: bytes, frames: Frames) -> None:
        """Send a reply on the connection that ZeroMQ knows by `identity`, or raise at once."""
        self._socket.send(identity, _MORE)
        self._socket.send(frames[0], _MORE)
        self._socket.send(frames[1], _LAST)

    def _reply(self, identity: bytes, frames: Frames) -> None:
        """Send a reply if the connection has room for it now, and otherwise drop it."""
        with contextlib.suppress(zmq.ZMQError):
            self._send(identity, frames)

    def _read_requests(self) -> None:
        for _ in range(TURN):
            try:
                # Without a copy they are Frame objects, which know the sender's key.
                frames = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            identity = frames[0].bytes
            self._requests[identity] += 1
            if self._requests[identity] > protocol.MAX_REQUESTS_A_SECOND:
                continue
            try:
                self._answer(identity, frames[-1])
            except (DataError, UsageError) as error:
                self._reply(identity, notice("refused", reason=str(error)))
            except Exception as error:
                self._reply(identity, report_failure(error))
                self.roster.forget(identity, client=None)

    def _answer(self, identity: bytes, frame: zmq.Frame) -> None:
        """Act on one request. DataError and UsageError say why it is refused."""
        key = b""
        if self._guard:
            # A client whose key has been revoked keeps its connection, so each request is checked.
            key = self._guard.key_of(frame)
            if not self._guard.allows(key):
                raise UsageError(REVOKED)

        request = Request.unpack(frame.bytes)
        if request.ask == "subscribe":
            self.roster.subscribe(identity, request, key)
        elif request.ask == "bye":
            self.roster.forget(identity, request.client)
        else:
            streams = [_description(channel) for channel in self.channels.values()]
            self._reply(identity, notice("streams", streams=streams))


def _description(channel: Channel) -> dict[str, object]:
    """A channel's entry in the `streams` notice."""
    return {
        "name": channel.name,
        "header": channel.packed_header or None,
        "end": channel.end,
        "ended": channel.ended,
    }
