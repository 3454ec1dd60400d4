"""The consumer that writes a stream's messages to its journal.

If a message cannot be written, the stream goes on all the same. What that costs depends on the journal:

- One of a stream that is coded here gets a gap.
- An exact one (archive/journal.py) waits. The message is tried again until the disk takes it, and those that
  have come meanwhile are then *wanted again* from their sender.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple
from weakref import proxy

from streamcoder.archive import Journal
from streamcoder.archive.journal import NOT_WRITTEN
from streamcoder.archive.timeline import Timeline, journal_files, knots_of, messages_in_version, open_newest
from streamcoder.clockmap import Knot
from streamcoder.codec import Body, End, Gap, Header, Segment
from streamcoder.source import Source
from streamcoder.stream.channel import Channel
from streamcoder.stream.pipeline import Consumer, Pipeline
from streamcoder.stream.workers import Workers

JOURNAL_PATIENCE = 1.0  # seconds that subscribers wait for the disk
STUCK_SECONDS = 5.0  # in a sync or a deletion, before that is reported; a busy memory card can take two

Chore = Callable[[], None]  # work on the journal, which takes its turn among the messages

log = logging.getLogger(__name__)


class Downtime(NamedTuple):
    """So many `samples` were missed since the journal's end. `last_stamp` dates one of its last."""

    samples: int
    last_stamp: Knot


class JournalConsumer(Consumer[Chore]):
    """Writes each message before the subscribers get it, unless the disk is too slow for that."""

    def __init__(self, journal: Journal, pipeline: Pipeline, writers: Workers) -> None:
        super().__init__(self._take, writers, JOURNAL_PATIENCE, NOT_WRITTEN)
        self.journal = journal
        self._pipeline = pipeline
        pipeline.attach(self, write_ahead=True)

        # Written by the ticks.
        self._is_slow = False
        self._stalls = 0

        # Of an exact journal, and written in its queue.
        self.unwritten: Segment | Gap | None = None  # the message that it is waiting to write
        self.hole: int | None = None  # the sample at which it last found that messages had passed it by

    @property
    def errors(self) -> int:
        return self.journal.errors + self._stalls

    @property
    def problem(self) -> str | None:
        if self._is_slow:
            return "the journal's disk does not keep up"
        return self.journal.problem

    def resume(self, header: Header, source: Source, anew: bool = False) -> Downtime | None:
        """Open the channel where the journal left off. The caller marks the downtime as a gap.

        None means that a new timeline begins, as it does `anew`.
        """
        journal = self.journal
        first = 0
        downtime = None
        if last := journal.resume(header, anew):
            header = last.header
            first = last.position
            missed = last.dated + samples_since(last.ago, source, self._pipeline.speed) - first
            last_stamp = Knot(last.dated, time.time() - last.ago, 1 / header.signal.rate)
            downtime = Downtime(max(missed, 1), last_stamp)
        self.open_channel(header, first, downtime.samples if downtime else 0)
        return downtime

    def open_channel(
        self, header: Header, first: int, downtime: int = 0, relayed: bool = False, origin: int = 0
    ) -> None:
        """Let subscribers have the journal's timeline, of which this run begins at sample `first`."""
        journal = self.journal
        channel = self._pipeline.channel
        self._pipeline.restore(journal.waiting_from(journal.position))
        channel.earlier_knots = journal.knots
        channel.earlier_bounds = journal.bounds_from
        # By way of a proxy, since a cycle would keep the channel's history alive until a garbage collection.
        channel.earlier_channels = partial(_earlier_channels, journal.folder, proxy(channel))
        backlog = partial(_backlog, journal, proxy(channel))
        channel.open(header, first, journal.timeline, backlog, downtime, relayed, origin)

    def offer(self, message: Body) -> None:
        if not self.journal.is_exact:
            super().offer(message)
        elif not self.is_full or isinstance(message, End):
            self.put(message)

    def tick(self) -> None:
        """This looks at the queue from outside, since a tick within it would wait for the same disk."""
        self._pipeline.release_if_late()
        if (unwritten := self.unwritten) and not self.depth:
            self.put(unwritten)

        was_slow = self._is_slow
        self._is_slow = self.late or self.journal.busy_for > STUCK_SECONDS
        if self._is_slow and not was_slow:
            self._stalls += 1
            log.error("the disk of the journal in %s does not keep up; delivery goes on", self.journal.folder)
        elif was_slow and not self._is_slow:
            log.info("the journal in %s has caught up", self.journal.folder)

    def _take(self, item: Body | Chore) -> None:
        if callable(item):
            item()
            return
        if not isinstance(item, End):
            self.journal.append(item)
        if self.journal.is_exact:
            self._note_progress(item)
        self._pipeline.release(item.end)

    def _note_progress(self, message: Body) -> None:
        position = self.journal.position
        if self.unwritten and position > self.unwritten.start:
            self.unwritten = None
            if position < self._pipeline.position:
                self.hole = position
        elif message.start == position and not isinstance(message, End):
            self.unwritten = message
        elif message.start > position and not self.unwritten:
            self.hole = position


def _backlog(journal: Journal, channel: Channel, start: int) -> Iterator[Segment | Gap]:
    """The journal's messages from `start`, and a gap for any that left the memory before it took them."""
    written = journal.position
    yield from journal.messages(start)
    oldest = channel.oldest
    if written < oldest:
        yield Gap(written, oldest - written, NOT_WRITTEN)


def _earlier_channels(folder: Path, present: Channel, oldest: str) -> list[Channel]:
    """One for each timeline that the journal holds, from the `oldest` up to the `present` channel's."""
    channels = []
    for name, group in groupby(journal_files(folder), key=attrgetter("timeline")):
        if not oldest <= name < present.timeline:
            continue
        files = list(group)
        if found := open_newest(files):
            found[0].close()
            timeline = Timeline(files)
            channel = Channel(present.name, lambda _: present.changed())
            channel.by_reload = True
            channel.ended = True
            channel.earlier_knots = partial(knots_of, files)
            backlog = partial(messages_in_version, timeline.header.version, files)
            channel.open(timeline.header, timeline.end, name, backlog, relayed=True, origin=timeline.first)
            channels.append(channel)
    return channels


def samples_since(seconds: float, source: Source, speed: float) -> int:
    """From so many `seconds` ago up to the first sample of `source`, which opening it may have read."""
    signal = source.signal
    if source.live and signal.is_stamped and signal.start_time:
        seconds -= time.time() - signal.start_time.timestamp()
    if not source.live and speed < math.inf:
        seconds *= speed
    return round(seconds * signal.rate)
