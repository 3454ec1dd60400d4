"""A source to its subscribers."""

import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import replace
from itertools import chain
from typing import Any

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.archive import ArchiveSource, warn_of_recoding
from streamcoder.arrays import plain
from streamcoder.codec import Settings, Splitter
from streamcoder.codec.annotations import without_annotations
from streamcoder.errors import UsageError
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import live_header, parse_speed, warm_up
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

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
    pub: str | None = None,
) -> None:
    """Publish `source` at the endpoint `bind` until it ends.

    A recording starts once `wait_for` subscribers are there, and plays at `speed` times real time
    (`math.inf` for no pause). Missed messages are filled in from the last `history` seconds, and at the
    end subscribers get `linger` seconds to catch up. `key` is the publisher's secret key file and `allow`
    its clients' public ones. `on_bound` is told the endpoint, which is useful with port `*`.
    At the endpoint `pub`, a plain PUB socket sends the messages too, without filling anything in.
    """
    speed, wait_for, history, linger = parse_speed(speed), plain(wait_for), plain(history), plain(linger)
    if wait_for < 0 or not history > 0 or not 0 <= linger < math.inf:
        raise UsageError(
            "the subscribers to wait for and the time to linger must be 0 or more, and history above 0"
        )
    with opened(source) as samples, Workers(1) as workers:
        unnamed = name is None
        name = samples.name if name is None else name
        access: dict[str, Any] = {"key": key, "allow": allow, "insecure": insecure}
        with Publisher(
            bind, [name], history=history, awaited=wait_for, pub=pub, unnamed=unnamed, **access
        ) as publisher:
            log.info("publishing %r at %s", name, publisher.endpoint)
            if publisher.broadcast:
                log.info("the PUB socket is at %s", publisher.broadcast.endpoint)
            if on_bound:
                on_bound(publisher.endpoint)
            pipeline = Pipeline(publisher.channels[name], workers, speed)
            try:
                _play_interruptibly(samples, settings, publisher, pipeline)
            except KeyboardInterrupt:
                publisher.wait_for(lambda roster: not roster.unconfirmed(), INTERRUPT_SECONDS)
                raise
            except Exception:
                publisher.close(linger)  # without an end mark, but with all that the source did give
                raise
            publisher.wait_for(lambda roster: not roster.unconfirmed(), linger)
            if behind := publisher.roster.unconfirmed():
                log.warning("after %g s, %d of the subscribers had not confirmed the end", linger, behind)
            elif pub:
                publisher.close(linger)  # its clients confirm nothing, but ZeroMQ knows what is still queued


def _play_interruptibly(
    source: Source, settings: Settings | None, publisher: Publisher, pipeline: Pipeline
) -> None:
    """Play in another thread, so that Ctrl-C can never strike between two halves of a step."""
    with Workers(1, "source") as producer:
        playing = producer.submit(_play, source, settings or Settings(), publisher, pipeline)
        try:
            playing.result()
        except KeyboardInterrupt:
            pipeline.stopping.set()
            if source.live:
                source.close()
            wait([playing], INTERRUPT_SECONDS)
            pipeline.end()
            raise
    pipeline.end()


def _play(source: Source, settings: Settings, publisher: Publisher, pipeline: Pipeline) -> None:
    channel = pipeline.channel
    # An archive's very atoms are sent, so that the error stays within its bound.
    stored = source.archive if isinstance(source, ArchiveSource) and source.whole else None
    warn_of_left_out(channel.name, source.left_out)
    as_stored = settings == Settings()
    if stored and as_stored and len(stored.headers) > 1:
        # A stream has one header, and any other bound would add to the error.
        settings, as_stored = replace(settings, quality="lossless"), False
    if stored and as_stored:
        signal = replace(source.signal, _clock=None)
        header = replace(stored.header, stream=channel.name, signal=signal, stamped=False)
    else:
        stored, header = None, live_header(source, settings, channel.name)
        warn_of_recoding(source, header)
    channel.open(header, source.first)
    if not (source.live or stored):
        warm_up(header)
    # A device that is not read would lose samples, so it waits for nobody.
    if (awaited := publisher.roster.awaited) and not (source.live and source.endless):
        log.info("waiting for %d subscriber%s", awaited, "s" * (awaited > 1))
        publisher.wait_for(lambda roster: not roster.awaited)
    if pipeline.speed == math.inf:
        pipeline.before_segment = lambda: publisher.wait_for(lambda roster: roster.has_room(channel))
    if stored:
        messages = (
            stored.messages() if source._gives_annotations else map(without_annotations, stored.messages())
        )
        pipeline.forward(chain.from_iterable(map(Splitter(stored.header).split, messages)))
    else:
        pipeline.play(source)
