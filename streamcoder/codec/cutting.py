"""The rest of a coded stream, from a *cut* on, as a stream of its own.

Its sample numbers begin anew, on the grid of segments. An adaptive segment builds on those before it, which
the new stream must not have. So up to the next restart point, the messages are decoded and coded again
without loss. They give exactly the samples that they gave before, and all later ones are only copied.
"""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from streamcoder.codec.decoder import Decoder
from streamcoder.codec.encoder import Encoder
from streamcoder.codec.header import Header
from streamcoder.codec.messages import Body, End, Segment, is_restart


class Cut(NamedTuple):
    """Where a new stream begins, in the sample numbers of the whole one."""

    start: int = 0  # its first sample
    shift: int = 0  # the sample that becomes its sample 0, which begins the segment that holds `start`
    lead_in: int = 0  # the restart point at or before `start`
    start_time: datetime | None = None  # of the new sample 0

    @classmethod
    def at(cls, header: Header, start: int, lead_in: int, stamp: float | None) -> "Cut":
        """Cut at sample `start`. `stamp` is the time of the message that begins there, if that has come."""
        shift = start - start % header.segment
        start_time = header.signal.time_of(shift)
        if start_time and header.stamped and stamp is not None:
            seconds_into_segment = (start - shift) / header.signal.rate
            start_time = datetime.fromtimestamp(stamp - seconds_into_segment, start_time.tzinfo)
        return cls(start, shift, lead_in, start_time)

    def header_after(self, header: Header) -> Header:
        return replace(header, signal=replace(header.signal, start_time=self.start_time))


class AfterCut:
    """Turns the messages of the whole stream into those of the new one."""

    def __init__(self, header: Header, cut: Cut) -> None:
        self._header = header
        self._cut = cut
        self._copied_from = cut.start  # a sample from which messages need nothing before the cut
        if cut.lead_in < cut.start:  # until the next restart point is seen, this is the latest that it can be
            self._copied_from += (header.restart + 1) * header.segment
        self._recoders: tuple[Decoder, Encoder] | None = None

    def needed_from(self, position: int) -> int:
        """The sample from which messages must come, for those from `position` on to be given."""
        if position < self._copied_from:
            return self._cut.lead_in
        return position

    def take(self, message: Body) -> list[Body]:
        """Return the new stream's messages for one of the whole stream's, which may be none."""
        cut = self._cut
        if isinstance(message, End):
            return [End(message.start - cut.shift)]
        if is_restart(message) and message.start >= cut.start:
            self._copied_from = min(message.start, self._copied_from)
        if message.start >= self._copied_from:
            return [moved(message, -cut.shift, self._header)]
        if message.end <= cut.lead_in:
            return []

        # Beginning at the same place gives the same messages, so a journal can take up one that it lacks.
        if self._recoders is None or message.start == cut.lead_in:
            self._recoders = (Decoder(self._header, atoms=False), Encoder(self._header.lossless()))
        decoder, encoder = self._recoders
        if message.start < (decoder.position or 0):  # it has come before
            return []
        recoded: list[Body] = []
        for block in decoder.decode_or_gap(message):
            if block.end > cut.start:
                kept = block.between(cut.start, block.end)
                recoded += encoder.encode(kept._moved(-cut.shift))
        return recoded


def moved(message: Body, samples: int, header: Header) -> Body:
    """`message`, later by so many `samples`, which are whole segments."""
    if not samples:
        return message
    if isinstance(message, Segment):
        number = message.number + samples // header.segment
        return message._replace(start=message.start + samples, number=number)
    return message._replace(start=message.start + samples)
