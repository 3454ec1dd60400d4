"""A source to its subscribers."""

import contextlib
import logging
import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.api.playback import INTERRUPT_SECONDS, Outlet, Playback
from streamcoder.arrays import plain
from streamcoder.codec import Header, Settings
from streamcoder.errors import UsageError
from streamcoder.guard import LoopGuard
from streamcoder.source import Source
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.links.senders import check_link, open_sender
from streamcoder.stream.nats.broker import is_broker
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import check_delay, parse_speed
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

log = logging.getLogger(__name__)


def publish(
    source: SourceLike,
    bind: str | None = None,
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
    delay: float | None = None,
    connect: str | None = None,
    server_key: KeyFile | None = None,
    spool: str | os.PathLike[str] | None = None,
) -> None:
    """Publish `source` at the endpoint `bind` until it ends.

    A recording starts once `wait_for` subscribers are there, and plays at `speed` times real time
    (`math.inf` for no pause). Missed messages are filled in from the last `history` seconds, and at the
    end subscribers get `linger` seconds to catch up. `key` is the publisher's secret key file and `allow`
    its clients' public ones. `on_bound` is told the endpoint, which is useful with port `*`.
    At the endpoint `pub`, a plain PUB socket sends the messages too, without filling anything in.

    With `connect` in place of `bind`, it is a gateway. It dials that hub, whose public key is `server_key`,
    or that broker. Messages wait in the folder `spool` until they are safe there, and it returns once all
    are.

    No sample waits for longer than `delay` seconds, which is one segment by default.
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

    delay = plain(delay)
    check_delay(delay)
    if (bind is None) == (connect is None) or (bind and is_broker(bind)):
        raise UsageError("give either --bind, to serve subscribers, or --connect, to dial a hub or a broker")
    if connect is None and (server_key or spool):
        raise UsageError("--server-key and --spool are for a gateway; drop them, or give --connect")
    if connect is not None:
        if wait_for or allow or pub:
            raise UsageError("a gateway has no subscribers of its own; drop --wait-for, --allow and --pub")
        check_link(connect, key, server_key, insecure)

    with opened(source) as samples, contextlib.ExitStack() as stack:
        stream = samples.name if name is None else name
        outlet: Outlet
        if connect is not None:
            # Only a gateway needs the libraries for locks and folders.
            from streamcoder.api.gateway import GatewayOutlet, default_spool

            root = default_spool(connect, stream) if spool is None else Path(spool)
            dial = partial(open_sender, connect, key, server_key, insecure, LoopGuard())
            outlet = stack.enter_context(GatewayOutlet(stream, speed, root, dial))
        else:
            encoders = stack.enter_context(Workers(1))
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
            stack.enter_context(publisher)
            log.info("publishing %r at %s", stream, publisher.endpoint)
            if publisher.broadcast:
                log.info("the PUB socket is at %s", publisher.broadcast.endpoint)
            if on_bound:
                on_bound(publisher.endpoint)
            outlet = _BoundOutlet(publisher, Pipeline(publisher.channels[stream], encoders, speed), linger)
        Playback(samples, settings or Settings(), delay, outlet, stop).run()


class _BoundOutlet:
    """An `Outlet` to subscribers, who get `linger` seconds at the end to catch up."""

    def __init__(self, publisher: Publisher, pipeline: Pipeline, linger: float) -> None:
        self.pipeline = pipeline
        self._publisher = publisher
        self._linger = linger

    def complete(self, settings: Settings) -> Settings:
        return settings

    def open(self, header: Header, source: Source) -> int:
        publisher = self._publisher
        channel = self.pipeline.channel
        channel.open(header, source.first)
        awaited = publisher.roster.awaited
        is_device = source.live and source.endless  # which would lose samples while it waited
        if awaited and not is_device:
            log.info("waiting for %s", "1 subscriber" if awaited == 1 else f"{awaited} subscribers")
            publisher.wait_for(lambda roster: not roster.awaited)
        if self.pipeline.speed == math.inf:
            self.pipeline.before_segment = lambda: publisher.wait_for(lambda roster: roster.has_room(channel))
        return source.first

    def keep_up(self) -> None:
        pass

    def finish(self, is_asked_to_stop: Callable[[], bool]) -> None:
        publisher = self._publisher
        self.pipeline.end()
        publisher.wait_for(lambda roster: not roster.unconfirmed() or is_asked_to_stop(), self._linger)
        if is_asked_to_stop():
            return
        if behind := publisher.roster.unconfirmed():
            log.warning("after %g s, %d of the subscribers had not confirmed the end", self._linger, behind)
        elif publisher.broadcast:
            # The PUB socket's clients confirm nothing, but ZeroMQ knows what is still queued for them.
            publisher.close(self._linger)

    def cut_short(self) -> None:
        self.pipeline.end()
        self._publisher.wait_for(lambda roster: not roster.unconfirmed(), INTERRUPT_SECONDS)

    def give_up(self) -> None:
        self._publisher.close(self._linger)
