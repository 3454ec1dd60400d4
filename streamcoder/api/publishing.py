"""A source to its subscribers."""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from itertools import chain

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.archive import ArchiveSource, warn_of_recoding
from streamcoder.archive.recorded import Recorded
from streamcoder.arrays import plain
from streamcoder.codec import Gap, Segment, Settings, Splitter
from streamcoder.codec.annotations import without_annotations
from streamcoder.errors import UsageError
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import live_header, parse_speed, warm_up
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

INTERRUPT_SECONDS = 0.4  # after Ctrl-C: for the last samples, and again for their delivery
STOP_CHECK_SECONDS = 0.1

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
    pub: str | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Publish `source` at the endpoint `bind` until it ends.

    A recording starts once `wait_for` subscribers are there, and plays at `speed` times real time
    (`math.inf` for no pause). Missed messages are filled in from the last `history` seconds, and at the
    end subscribers get `linger` seconds to catch up. `key` is the publisher's secret key file and `allow`
    its clients' public ones. `on_bound` is told the endpoint, which is useful with port `*`.
    At the endpoint `pub`, a plain PUB socket sends the messages too, without filling anything in.

    From another thread, setting `stop` or closing the source ends the stream, as Ctrl-C does.

    >>> publish("night.ecgz", "tcp://127.0.0.1:5556", name="bed1", wait_for=1)
    """
    speed = parse_speed(speed)
    wait_for = plain(wait_for)
    history = plain(history)
    linger = plain(linger)
    if wait_for < 0 or not history > 0 or not 0 <= linger < math.inf:
        raise UsageError(
            "the subscribers to wait for and the time to linger must be 0 or more, and history above 0"
        )

    with opened(source) as samples, Workers(1) as encoders:
        stream = samples.name if name is None else name
        publisher = Publisher(
            bind,
            [stream],
            history=history,
            key=key,
            allow=allow,
            insecure=insecure,
            awaited=wait_for,
            pub=pub,
            unnamed=name is None,
        )
        with publisher:
            log.info("publishing %r at %s", stream, publisher.endpoint)
            if publisher.broadcast:
                log.info("the PUB socket is at %s", publisher.broadcast.endpoint)
            if on_bound:
                on_bound(publisher.endpoint)
            pipeline = Pipeline(publisher.channels[stream], encoders, speed)
            _Playback(samples, settings or Settings(), publisher, pipeline, stop).run(linger)


class _Playback:
    """Plays in a thread of its own, so that Ctrl-C can never strike between two halves of a step."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        publisher: Publisher,
        pipeline: Pipeline,
        stop: threading.Event | None,
    ) -> None:
        self._source = source
        self._settings = settings
        self._publisher = publisher
        self._pipeline = pipeline
        self._stop = stop or threading.Event()

    def run(self, linger: float) -> None:
        with Workers(1, "source") as producer:
            playing = producer.submit(self._play)
            try:
                while not (playing.done() or self._is_asked_to_stop()):
                    wait([playing], STOP_CHECK_SECONDS)
            except KeyboardInterrupt:
                self._cut_short(playing)
                raise
        if self._is_asked_to_stop():
            self._cut_short(playing)
        elif failure := playing.exception():
            self._publisher.close(linger)  # without an end mark, but with all that the source did give
            raise failure
        else:
            self._pipeline.end()
            self._linger(linger)

    def _is_asked_to_stop(self) -> bool:
        # A live source that is closed comes to its end by itself, after what it still holds.
        return self._stop.is_set() or (self._source._is_closed and not self._source.live)

    def _cut_short(self, playing: Future[None]) -> None:
        self._pipeline.stopping.set()
        if self._source.live:
            self._source.close()
        wait([playing], INTERRUPT_SECONDS)
        self._pipeline.end()
        self._publisher.wait_for(lambda roster: not roster.unconfirmed(), INTERRUPT_SECONDS)

    def _linger(self, seconds: float) -> None:
        publisher = self._publisher
        publisher.wait_for(lambda roster: not roster.unconfirmed() or self._is_asked_to_stop(), seconds)
        if self._is_asked_to_stop():
            return
        if behind := publisher.roster.unconfirmed():
            log.warning("after %g s, %d of the subscribers had not confirmed the end", seconds, behind)
        elif publisher.broadcast:
            publisher.close(seconds)  # its clients confirm nothing, but ZeroMQ knows what is still queued

    # The rest runs in the playing thread.

    def _play(self) -> None:
        source = self._source
        channel = self._pipeline.channel
        warn_of_left_out(channel.name, source.left_out)
        if stored := self._stored():
            signal = source.signal.with_clock(None)
            channel.open(
                replace(stored.header, stream=channel.name, signal=signal, stamped=False), source.first
            )
            self._await_subscribers()
            messages: Iterable[Segment | Gap] = stored.messages()
            if not source._gives_annotations:
                messages = map(without_annotations, messages)
            self._pipeline.forward(chain.from_iterable(map(Splitter(stored.header).split, messages)))
            return
        header = live_header(source, self._settings, channel.name)
        warn_of_recoding(source, header)
        channel.open(header, source.first)
        if not source.live:
            warm_up(header)
        self._await_subscribers()
        self._pipeline.play(source)

    def _stored(self) -> Recorded | None:
        """The archive whose very atoms can be sent, so that the error stays within its bound."""
        source = self._source
        if not (isinstance(source, ArchiveSource) and source.whole and self._settings == Settings()):
            return None
        if len(source.archive.headers) > 1:  # a stream has only one
            return None
        return source.archive

    def _await_subscribers(self) -> None:
        publisher = self._publisher
        channel = self._pipeline.channel
        awaited = publisher.roster.awaited
        is_device = self._source.live and self._source.endless  # which would lose samples while it waited
        if awaited and not is_device:
            log.info("waiting for %s", "1 subscriber" if awaited == 1 else f"{awaited} subscribers")
            publisher.wait_for(lambda roster: not roster.awaited)
        if self._pipeline.speed == math.inf:
            self._pipeline.before_segment = lambda: publisher.wait_for(
                lambda roster: roster.has_room(channel)
            )
