"""One subscriber as the publisher sees it: what it asked for, and what to send it next.

A peer has a cursor (cursor.py) for each of its streams, and one outbox. The streams that may have something
to send stand in a queue. Whenever the outbox is empty, the first of them is asked for its next replies. If it
has some, it goes to the back of the queue, so the streams take turns. If it has none, it leaves the queue
until its channel changes and `wake` puts it back. An idle stream thus costs nothing.

One thread serves all subscribers, so no exception in serving one may reach it. Whatever is raised, by the
findings, the backlog or the packing of a reply, goes to `fail`. That logs it, and ends this subscriber alone
with a `refused` notice.

Only the publisher's thread changes a peer.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from streamcoder.codec import unpack
from streamcoder.errors import StreamcoderError
from streamcoder.stream.bundles import Bundler
from streamcoder.stream.channel import Channel
from streamcoder.stream.cursor import Cursor, Feed, aside
from streamcoder.stream.protocol import HEARTBEAT_SECONDS, Frames, Request, notice
from streamcoder.stream.workers import Workers

BUNDLED_REPLIES = 64  # at most, so that one subscriber's turn stays short
FROM_FIRST = -1  # in `joined`: the subscriber was there before the stream began
_LONGEST_SECONDS = 1e10  # of `since`; at any rate, this gives a sample number that the format can hold
PUB_PAUSE_SECONDS = 2.0  # after a failure on the PUB socket, so that a lasting one does not flood the log

log = logging.getLogger(__name__)


def report_failure(error: Exception, stream: str | None = None) -> Frames:
    """Log an exception in serving a subscriber, with its traceback. Returns the notice to send it."""
    if isinstance(error, StreamcoderError):
        reason = str(error)
    else:  # its text was not written for users, and may quote anything
        reason = f"the publisher failed with {type(error).__name__}; its log has the details"
    if stream is not None:
        reason = f"{stream}: {reason}"
    log.error("cannot serve a subscriber, so it is refused; the others go on", exc_info=error)
    return notice("refused", reason=reason)


class Peer:
    """A subscriber of `channels`, with its `request` and its public `key`. `reader` is the backlog thread.

    `joined` maps each stream's name to the sample at which it began for this client. The roster hands it on
    to the client's next connection, in case the link breaks before the client has been told that sample.
    """

    def __init__(
        self,
        request: Request,
        channels: Iterable[Channel],
        joined: dict[str, int],
        reader: Workers,
        key: bytes = b"",
    ) -> None:
        self.request = request
        self.key = key
        self.joined = joined
        self.outbox: deque[Frames] = deque()
        self.cursors: dict[Channel, Cursor | None] = dict.fromkeys(channels)  # None until a stream starts
        self.retry_at = 0.0  # on the monotonic clock; nothing is sent before, since its socket was full
        self.lost_at = math.inf
        self.failed = False  # its outbox ends with a refusal, and it is to be dropped once that is sent
        self.sent_at = 0.0  # on the monotonic clock
        self.bundle = b""  # that has been made of replies, and is yet to be sent
        self._bundler = Bundler()
        self._reader = reader
        self._feeds: dict[Channel, Feed] = {}
        self._ready: dict[Channel, None] = {}  # the queue; a dictionary keeps the order, and has no repeats
        for channel in self.cursors:
            if channel.name not in joined:
                joined[channel.name] = self._joining_sample(channel)
            self.wake(channel)

    @property
    def busy(self) -> bool:
        """Whether there may be something to send."""
        return bool(self.outbox or self.bundle or self._ready)

    @property
    def done(self) -> bool:
        """Whether it has been sent the end of every stream."""
        if self.outbox or self.bundle:
            return False
        return all(cursor and cursor.done for cursor in self.cursors.values())

    def wake(self, channel: Channel) -> None:
        """Put `channel` into the queue, if it is one of this subscriber's and its source has opened."""
        if channel in self.cursors and channel.header:
            self._ready[channel] = None

    def next(self) -> Frames | None:
        """Return the reply to send next, if any. It stays in the outbox until the caller takes it out."""
        while not self.outbox and self._ready:
            channel = next(iter(self._ready))
            del self._ready[channel]
            try:
                feed = self._feeds.get(channel) or self._start(channel)
                self.outbox += next(feed, [])
            except Exception as error:
                self.fail(error, channel.name)
                break
            if self.outbox:
                self._ready[channel] = None
        if not self.outbox:
            return None
        return self.outbox[0]

    def next_bundle(self) -> bytes:
        """Return the next replies as one frame, if there are any. It stays in `bundle` until it is sent."""
        if self.bundle:
            return self.bundle
        bundler = self._bundler
        while bundler.count < BUNDLED_REPLIES and not bundler.is_full and self.next():
            name, data = self.outbox.popleft()
            if name:
                bundler.add(name.decode(), unpack(data))
            else:
                bundler.add_map(data)
        self.bundle = bundler.take()
        return self.bundle

    def needs_heartbeat(self, now: float) -> bool:
        """Whether it has been sent nothing for long. It knows when segments wait to travel together."""
        silence = now - self.sent_at
        if self.busy or silence < HEARTBEAT_SECONDS:
            return False
        if not self.request.bundles:
            return True
        delays = [cursor.delay if cursor else 0.0 for cursor in self.cursors.values()]
        return silence >= HEARTBEAT_SECONDS + min(delays, default=0.0)

    def announce(self) -> None:
        """Queue the `start` notice and the header again, for each stream that flows."""
        try:
            for cursor in self.cursors.values():
                if cursor and cursor.begun and not cursor.done:
                    self.outbox += cursor.opening()
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception, stream: str | None = None) -> None:
        """End all of its streams because of `error`. It still gets what is in its outbox, and then why."""
        self.outbox.append(report_failure(error, stream))
        self.failed = True
        self.cursors = {}
        self._feeds.clear()
        self._ready.clear()

    def follow(self, offered: dict[str, Channel]) -> bool:
        """Catch up with the channels that are `offered` after a reload. Returns whether to welcome it anew.

        A channel that was replaced or removed is first read to its end, so this may take several calls.
        """
        needs_welcome = False
        for old in list(self.cursors):
            new = offered.get(old.name)
            if new is old or not self._has_read(old):
                continue
            self._leave(old)
            # A removed stream has told the subscriber so with its end message, unless it never began.
            if new or not old.header:
                needs_welcome = True

        kept = {channel.name for channel in self.cursors}
        for name in offered:
            if name not in kept and self.request.wants(name):
                self.joined[name] = FROM_FIRST
                self.cursors[offered[name]] = None
                self.wake(offered[name])
                needs_welcome = True
        return needs_welcome

    def lose(self, now: float) -> None:
        """Note that its connection is gone. If it comes back, its request will say where it is."""
        self.lost_at = now
        self._feeds.clear()

    def _has_read(self, channel: Channel) -> bool:
        """Whether it has been given all of a channel that has stopped."""
        if not channel.header:
            return True
        cursor = self.cursors[channel]
        if cursor is None:
            return False
        if cursor.done:
            return True
        if cursor.channel is not channel:  # it is still in an earlier timeline
            return False
        # A channel that is replaced stops without an end message, since its stream goes on in the next.
        return cursor.begun and not channel.ended and cursor.position >= channel.end

    def _leave(self, channel: Channel) -> None:
        """Drop `channel`. Its successor will begin as if the subscriber had reconnected from here."""
        cursor = self.cursors.pop(channel)
        self._feeds.pop(channel, None)
        self._ready.pop(channel, None)
        if cursor is None:
            return
        resume = self.request.resume | {channel.name: (channel.token, cursor.position)}
        reached = dict(self.request.reached)
        if cursor.findings:
            reached[channel.name] = cursor.findings.reached
        self.request = replace(self.request, resume=resume, reached=reached)

    def _joining_sample(self, channel: Channel) -> int:
        """Where `channel` begins for a subscriber that comes now."""
        if not channel.header:
            return FROM_FIRST
        return self._sample_asked_for(channel, default=channel.end)

    def _sample_asked_for(self, channel: Channel, default: int) -> int:
        """The sample that the request's `since` stands for, or `default` if it has none."""
        assert channel.header
        since = self.request.since
        if since is None:
            return default
        seconds = max(min(since, _LONGEST_SECONDS), -_LONGEST_SECONDS)
        samples = round(seconds * channel.header.signal.rate)
        if since < 0:
            return max(channel.end + samples, channel.origin)
        return channel.origin + samples

    def _start(self, channel: Channel) -> Feed:
        """Make the feed of `channel`, which puts its cursor among the others."""
        if channel.name in self.request.resume:
            feed = _resumed_feed(channel, self.request, self._reader, self.cursors)
        else:
            position = self.joined[channel.name]
            if position == FROM_FIRST:
                position = self._sample_asked_for(channel, default=channel.first)
            cursor = Cursor(channel, position, self.request, self._reader)
            self.cursors[channel] = cursor
            feed = cursor.feed(resumed=False)
        self._feeds[channel] = feed
        return feed


def _resumed_feed(
    channel: Channel, request: Request, reader: Workers, cursors: dict[Channel, Cursor | None]
) -> Feed:
    """For a subscriber that has had some of the stream. Any timelines that it has missed come first."""
    token, position = request.resume[channel.name]
    timeline = token.partition("/")[0]
    missed: list[Channel] = []
    if timeline != channel.timeline and channel.earlier_channels:
        missed = yield from aside(partial(channel.earlier_channels, timeline), reader, channel)

    for part in [*missed, channel]:
        is_last = part is channel
        resumed = part.continues(token, position)
        if resumed and not is_last and position >= part.end:
            continue
        if resumed:
            start = position
        elif missed or request.since == 0:
            start = part.origin
        else:  # its sample numbers are lost with its timeline, so it gets all of this run
            start = part.first
        cursor = Cursor(part, start, request, reader)
        cursors[channel] = cursor
        yield from cursor.feed(resumed, is_last)
        if cursor.done:
            return


class PubPeer(Peer):
    """The PUB socket, as a subscriber of all streams. It cannot be refused, since it would not return."""

    def fail(self, error: Exception, stream: str | None = None) -> None:
        """Skip to the present, after a pause. To its clients that is a loss like any other on PUB."""
        log.error("cannot serve the PUB socket, so it skips to the latest messages", exc_info=error)
        self.retry_at = time.monotonic() + PUB_PAUSE_SECONDS
        self.request = Request("subscribe")  # without the positions that a reload has noted
        self.cursors = dict.fromkeys(self.cursors)
        self._feeds.clear()
        for channel in self.cursors:
            self.joined[channel.name] = self._joining_sample(channel)
            self.wake(channel)
