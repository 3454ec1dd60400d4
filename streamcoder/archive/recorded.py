"""What can be done with any stored stream, be it one archive or a whole journal."""

import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat

from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.codec import Decoder, Gap, Header, Segment
from streamcoder.codec.messages import MAX_POSITION
from streamcoder.signal import Signal
from streamcoder.source import Closing

log = logging.getLogger(__name__)


class Recorded(Closing, ABC):
    """A stream's stored messages, whose samples run from `first` up to `end`."""

    name: str  # for messages to the user
    header: Header
    first: int
    size: int  # in bytes
    finished: bool  # it was written to its end, and still has that
    damaged = False  # as far as it has been read
    place = 0  # among all the channels of its archive, if it is one of the `others`

    @property
    @abstractmethod
    def end(self) -> int:
        """The number of the sample after the last."""

    @property
    @abstractmethod
    def clock(self) -> ClockMap | None:
        """When the samples were taken, if they were captured live."""

    @cached_property
    def signal(self) -> Signal:
        """The header's signal, with the clock."""
        return self.header.signal.with_clock(self.clock)

    @cached_property
    def others(self) -> Sequence["Recorded"]:
        """The channels that are stored beside its leads, each as a stream of one lead."""
        return ()

    @property
    def places(self) -> tuple[int, ...]:
        """Those of its leads among all channels: the ones that the `others` leave."""
        taken = {other.place for other in self.others}
        count = len(self.header.signal.leads) + len(taken)
        return tuple(place for place in range(count) if place not in taken)

    def is_damaged(self) -> bool:
        """Whether it is not as it was written, as far as it has been read."""
        return self.damaged

    @property
    def headers(self) -> list[Header]:
        """The headers under which the messages were coded, oldest first.

        Only if there is just one can all payloads of `messages` be decoded under `header`.
        """
        return [self.header]

    @abstractmethod
    def messages(self, start: int = 0, warn: bool = True, end: int = MAX_POSITION) -> Iterator[Segment | Gap]:
        """Yield contiguous messages from a restart point at or before sample `start`.

        What is lost comes as a gap, with a warning if `warn` is set. `end` only says how far the caller means
        to read: it is for the caller to stop there.
        """

    def blocks(
        self, start: int = 0, end: int = MAX_POSITION, atoms: bool = False, warn: bool = True
    ) -> Iterator[Block]:
        """Yield the decoded samples from `start` up to `end`. With `atoms`, each block is one segment."""
        decoder = self._borrow_decoder(self.header.version, atoms)
        try:
            for version, message in self._versioned_messages(start, warn, end):
                if version != decoder.header.version:  # it changes only between files, at a restart point
                    other = self._borrow_decoder(version, atoms)
                    self._return_decoder(decoder, atoms)
                    decoder = other
                for block in decoder.decode_or_gap(decoder.shortened(message, end)):
                    part = block.between(start, end)
                    if not len(part):  # it only leads the decoder in
                        continue
                    if isinstance(message, Segment) and part.gap is not None:  # it could not be decoded
                        self.damaged = True
                    yield part
                if message.end >= end:
                    return
        finally:
            self._return_decoder(decoder, atoms)

    def _versioned_messages(self, start: int, warn: bool, end: int) -> Iterator[tuple[int, Segment | Gap]]:
        """Yield what `messages` does, each with the format version of its payload."""
        return zip(repeat(self.header.version), self.messages(start, warn, end))

    def _borrow_decoder(self, version: int, atoms: bool) -> Decoder:
        """Take an idle decoder or make one. Each read has its own, so several threads may read at once."""
        try:
            return self._idle_decoders[version, atoms].pop()
        except IndexError:
            header = self.header
            if version != header.version:
                header = replace(header, version=version)
            return Decoder(header, atoms, self.clock)

    def forget_decoders(self) -> None:
        """Free the memory of those that are idle."""
        for stream in (self, *self.others):
            stream._idle_decoders.clear()

    def _return_decoder(self, decoder: Decoder, atoms: bool) -> None:
        decoder.rewind()
        self._idle_decoders[decoder.header.version, atoms].append(decoder)

    @cached_property
    def _idle_decoders(self) -> dict[tuple[int, bool], list[Decoder]]:
        """By version, and by whether they give atoms. Making one takes as long as decoding ten seconds."""
        return defaultdict(list)

    def _loss(self, start: int, end: int, cause: str, warn: bool) -> Gap:
        """The gap that stands for lost samples."""
        if warn:
            rate = self.header.signal.rate
            seconds = ((start - self.first) / rate, (end - self.first) / rate)
            log.warning("%s: %s; %.1f s to %.1f s are lost, and marked as a gap", self.name, cause, *seconds)
        return Gap(start, end - start, cause)
