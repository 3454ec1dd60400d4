"""A source, played into a pipeline until it ends or is stopped, whatever the messages go to from there."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from dataclasses import replace
from itertools import chain
from typing import Protocol

from streamcoder.api.excerpts import Excerpt
from streamcoder.archive import ArchiveSource, warn_of_recoding
from streamcoder.archive.recorded import Recorded
from streamcoder.codec import Gap, Header, Segment, Settings, Splitter
from streamcoder.codec.annotations import without_annotations
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import live_header, warm_up, with_delay
from streamcoder.stream.workers import Workers

INTERRUPT_SECONDS = 0.4  # after Ctrl-C: for the last samples, and again for their delivery
STOP_CHECK_SECONDS = 0.1


class Outlet(Protocol):
    """Where a pipeline's messages go. The playing thread calls `open`, and the caller's thread the rest."""

    pipeline: Pipeline

    def complete(self, settings: Settings) -> Settings:
        """`settings`, with the defaults that suit this outlet."""

    def open(self, header: Header, source: Source) -> int:
        """Open the channel, and return once the source is to play: from the sample that is returned."""

    def keep_up(self) -> None:
        """It is called several times a second, and raises if the stream cannot go on."""

    def finish(self, is_asked_to_stop: Callable[[], bool]) -> None:
        """The source has ended. Say so, and wait until that has arrived."""

    def cut_short(self) -> None:
        """The user has had enough."""

    def give_up(self) -> None:
        """The source has failed. Deliver what it did give, without an end."""


class Playback:
    """Plays in a thread of its own, so that Ctrl-C can never strike between two halves of a step."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        delay: float | None,
        outlet: Outlet,
        stop: threading.Event | None,
    ) -> None:
        self._source = source
        self._settings = settings
        self._delay = delay
        self._outlet = outlet
        self._pipeline = outlet.pipeline
        self._stop = stop or threading.Event()

    def run(self) -> None:
        outlet = self._outlet
        with Workers(1, "source") as producer:
            playing = producer.submit(self._play)
            try:
                while not (playing.done() or self._is_asked_to_stop()):
                    wait([playing], STOP_CHECK_SECONDS)
                    outlet.keep_up()
            except BaseException:
                self._cut_short(playing)
                raise
        if self._is_asked_to_stop():
            self._cut_short(playing)
        elif failure := playing.exception():
            outlet.give_up()
            raise failure
        else:
            outlet.finish(self._is_asked_to_stop)

    def _is_asked_to_stop(self) -> bool:
        # A live source that is closed comes to its end by itself, after what it still holds.
        return self._stop.is_set() or (self._source._is_closed and not self._source.live)

    def _cut_short(self, playing: Future[None]) -> None:
        self._pipeline.stopping.set()
        if self._source.live:
            self._source.close()
        wait([playing], INTERRUPT_SECONDS)
        self._outlet.cut_short()

    # The rest runs in the playing thread.

    def _play(self) -> None:
        source = self._source
        name = self._pipeline.channel.name
        warn_of_left_out(name, source.left_out)
        if stored := self._stored():
            self._forward(stored)
            return

        header = live_header(source, self._outlet.complete(self._settings), name, delay=self._delay)
        warn_of_recoding(source, header)
        if not source.live:
            warm_up(header)
        played = self._outlet.open(header, source) - source.first  # by an earlier run
        if not played:
            self._pipeline.play(source)
        elif source.length is None or played < source.length:
            self._pipeline.play(Excerpt(source, played / source.signal.rate, None))

    def _stored(self) -> Recorded | None:
        """The archive whose very atoms can be sent, so that the error stays within its bound."""
        source = self._source
        if not (isinstance(source, ArchiveSource) and source.whole and self._settings == Settings()):
            return None
        headers = source.archive.headers
        if len(headers) > 1:  # a stream has only one
            return None
        if self._delay is not None and self._delay * source.signal.rate < headers[0].segment:
            return None
        return source.archive

    def _forward(self, stored: Recorded) -> None:
        source = self._source
        name = self._pipeline.channel.name
        header = replace(stored.header, stream=name, signal=source.signal.with_clock(None), stamped=False)
        first = self._outlet.open(with_delay(header, self._delay), source)
        runs: Iterable[Segment | Gap] = stored.messages(first)
        if not source._gives_annotations:
            runs = map(without_annotations, runs)
        messages = chain.from_iterable(map(Splitter(stored.header).split, runs))
        self._pipeline.forward(message for message in messages if message.start >= first)
