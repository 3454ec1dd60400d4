"""A subscriber's place in one stream."""

from collections.abc import Callable, Generator, Iterator
from itertools import islice
from typing import TypeVar

from streamcoder.codec import End, Gap, Segment, is_restart, pack
from streamcoder.stream.channel import Channel
from streamcoder.stream.protocol import Frames, notice
from streamcoder.stream.workers import Workers

Result = TypeVar("Result")
Feed = Iterator[list[Frames]]  # an empty list means: nothing until the channel changes

NOT_HELD = "no longer held by the publisher"
BATCH = 32  # messages read from the backlog at a time


class Cursor:
    """Gives each message from `position` once: from memory, from the backlog, or as a gap.

    The backlog is read by `reader`, so that no other subscriber waits for the disk.
    """

    def __init__(self, channel: Channel, position: int, reader: Workers) -> None:
        self.position = position
        self.done = False
        self._channel, self._reader = channel, reader
        self._name = channel.name.encode()

    def feed(self, resumed: bool) -> Feed:
        """All that is to be sent. Unless it has `resumed`, the decoder is led in from a restart point."""
        channel, wanted = self._channel, self.position
        if not resumed:
            start = channel.restart_before(wanted)
            self.position = (yield from self._aside(self._restart_in_backlog)) if start is None else start
        place = {"token": channel.token, "resumed": resumed, "position": self.position, "wanted": wanted}
        yield [notice("start", stream=channel.name, **place), [self._name, channel.packed_header]]
        while not self.done:
            ended = channel.ended  # read first: the last segment may come in between
            if entry := channel.entry_at(self.position):
                whole = entry.start == self.position
                data = entry.data if whole else pack(_gap(self.position, entry.end, entry.cause))
                yield self._step(entry.end, data)
            elif self.position < (oldest := channel.oldest):
                yield from self._fill_in(self._older(self.position, oldest))
            elif ended:
                self.done = True
                yield self._step(self.position, pack(End(self.position)))
            else:
                yield []

    def _step(self, end: int, data: bytes) -> list[Frames]:
        self.position = end
        return [[self._name, data]]

    def _fill_in(self, older: Iterator[Segment | Gap]) -> Feed:
        while batch := (yield from self._aside(lambda: list(islice(older, BATCH)))):
            for message in batch:
                if isinstance(message, Gap) and message.cause == NOT_HELD:
                    self._channel.unserved += message.length
                yield self._step(message.end, pack(message))

    def _aside(self, work: Callable[[], Result]) -> Generator[list[Frames], None, Result]:
        result = self._reader.submit(work)
        result.add_done_callback(lambda _: self._channel.changed())
        try:
            while not result.done():
                yield []
            return result.result()
        finally:
            result.cancel()  # if the subscriber has left

    # The rest runs in the reader's thread.

    def _restart_in_backlog(self) -> int:
        start = self.position
        for message in self._channel.backlog(self.position):
            if message.start <= self.position and is_restart(message):
                start = message.start if isinstance(message, Segment) else self.position
            if message.end > self.position:
                return start
        return self.position

    def _older(self, position: int, until: int) -> Iterator[Segment | Gap]:
        """Contiguous messages from `position` up to `until`, which is a restart point."""
        for message in self._channel.backlog(position):
            if message.start >= until:
                break
            if message.start > position:
                yield _gap(position, message.start)
                position = message.start
            if (end := min(message.end, until)) > position:
                whole = (message.start, message.end) == (position, end)
                yield message if whole else _gap(position, end, getattr(message, "cause", None))
                position = end
            if position == until:
                return
        yield _gap(position, until)


def _gap(start: int, end: int, cause: str | None = None) -> Gap:
    return Gap(start, end - start, cause or NOT_HELD)
