"""What an archive and a journal have in common for their readers."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator

from streamcoder.block import Block
from streamcoder.codec import Decoder, Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION

log = logging.getLogger(__name__)


class Recorded(ABC):
    """A stream's stored messages, whose samples run from `first` to `end`."""

    name: str
    header: Header
    first: int
    size: int  # in bytes
    finished: bool  # it was written to its end, and still has that

    @property
    @abstractmethod
    def end(self) -> int: ...

    @abstractmethod
    def messages(self, start: int = 0, warn: bool = True) -> Iterator[Segment | Gap]:
        """Contiguous messages to the end, from a restart point at or before sample `start`."""

    def blocks(self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False) -> Iterator[Block]:
        """The decoded samples from `start` up to `end`."""
        decoder = Decoder(self.header, atoms)
        for message in self.messages(start):
            for block in decoder.decode_or_gap(message):
                if len(part := block.between(start, end)):
                    yield part
            if message.end >= end:
                return

    def close(self) -> None:  # noqa: B027
        """Release what is open."""

    def _loss(self, start: int, end: int, cause: str, warn: bool) -> Gap:
        if warn:
            seconds = [(sample - self.first) / self.header.signal.rate for sample in (start, end)]
            log.warning("%s: %s; %.1f s to %.1f s are lost, and marked as a gap", self.name, cause, *seconds)
        return Gap(start, end - start, cause)
