"""A source to its subscribers."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from datetime import UTC, datetime

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.archive import ArchiveSource, warn_of_recoding
from streamcoder.codec import End, Segment, Settings, Splitter
from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.source import Source
from streamcoder.stream.channel import Channel
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.producer import paced, parse_speed, segments, warm_up
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Lane, Workers

INTERRUPT_SECONDS = 0.4  # after Ctrl-C: for the last samples, and again for their delivery

log = logging.getLogger(__name__)


def publish(
    source: SourceLike,
    bind: str,
    settings: Settings | None = None,
    *,
    name: str | None = None,
    speed: float = 1.0,
    wait_for: int = 0,
    history: float = math.inf,
    linger: float = 30.0,
    key: KeyFile | None = None,
    allow: Sequence[KeyFile] = (),
    insecure: bool = False,
    on_bound: Callable[[str], None] | None = None,
) -> None:
    """Publish `source` at the endpoint `bind` until it ends.

    A recording starts once `wait_for` subscribers are there, and plays at `speed` times real time
    (`math.inf` for no pause). Missed messages are filled in from the last `history` seconds, and at the
    end subscribers get `linger` seconds to catch up. `key` is the publisher's secret key file and `allow`
    its clients' public ones. `on_bound` is told the endpoint, which is useful with port `*`.
    """
    speed = parse_speed(speed)
    if wait_for < 0 or not history > 0 or not 0 <= linger < math.inf:
        raise UsageError(
            "the subscribers to wait for and the time to linger must be 0 or more, and history above 0"
        )
    with opened(source) as samples:
        name = samples.name if name is None else name
        with Publisher(
            bind, [name], history=history, key=key, allow=allow, insecure=insecure, awaited=wait_for
        ) as publisher:
            log.info("publishing %r at %s", name, publisher.endpoint)
            if on_bound:
                on_bound(publisher.endpoint)
            playback = _Playback(samples, settings, publisher, publisher.channels[name], speed, wait_for)
            try:
                playback.run()
            except KeyboardInterrupt:
                publisher.wait_until_delivered(INTERRUPT_SECONDS)
                raise
            except StreamcoderError:
                publisher.close(linger)  # without an end mark, but with all that the source did give
                raise
            if behind := publisher.wait_until_delivered(linger):
                log.warning("after %g s, %d of the subscribers had not confirmed the end", linger, behind)


class _Playback:
    def __init__(
        self,
        source: Source,
        settings: Settings | None,
        publisher: Publisher,
        channel: Channel,
        speed: float,
        wait_for: int,
    ) -> None:
        self._source, self._settings, self._publisher, self._channel = source, settings, publisher, channel
        self._speed, self._wait_for = speed, wait_for
        self._stop = threading.Event()

    def run(self) -> None:
        """Play in another thread, so that Ctrl-C can never strike between two halves of a step."""
        as_stored = (
            isinstance(self._source, ArchiveSource)
            and self._source.whole
            and self._settings in (None, Settings())
        )
        with Workers(1) as producer:
            playing: Future[None] = producer.submit(self._replay_archive if as_stored else self._encode)
            try:
                playing.result()
            except KeyboardInterrupt:
                self._stop.set()
                if self._source.live:
                    self._source.close()
                wait([playing], INTERRUPT_SECONDS)
                self._channel.append(End(self._channel.end))
                raise
        self._channel.append(End(self._channel.end))

    def _encode(self) -> None:
        source, signal = self._source, self._source.signal
        if source.live and signal.start_time is None:
            signal = replace(signal, start_time=datetime.now(UTC))
        header = (self._settings or Settings()).header(signal, self._channel.name, live=True)
        warn_of_recoding(source, header)
        self._channel.open(header, source.first)
        if not source.live:
            warm_up(header)
        if not (source.live and source.endless):  # a device that is not read would lose samples
            self._await_subscribers()
        with Workers(1) as workers:
            lane = Lane(header, workers, self._channel.append, source)
            try:
                for piece in segments(source, header, self._speed, self._stop, source.first):
                    self._await_room()
                    lane.put(piece)
            finally:
                lane.drain()

    def _replay_archive(self) -> None:
        """Send the very atoms that are stored, so that the error stays within the archive's bound."""
        assert isinstance(self._source, ArchiveSource)
        archive = self._source.archive
        splitter = Splitter(archive.header)
        self._channel.open(replace(archive.header, stream=self._channel.name), archive.first)
        self._await_subscribers()
        messages = (part for message in archive.messages() for part in splitter.split(message))
        for message, clock in paced(messages, archive.header.signal.rate, self._speed, self._stop):
            self._await_room()
            self._channel.append(message._replace(time=clock) if isinstance(message, Segment) else message)

    def _await_subscribers(self) -> None:
        if self._wait_for:
            log.info("waiting for %d subscriber%s", self._wait_for, "s" * (self._wait_for > 1))
            self._publisher.wait_for_subscribers()

    def _await_room(self) -> None:
        if self._speed == math.inf and not self._source.live:
            self._publisher.wait_for_room(self._channel)
