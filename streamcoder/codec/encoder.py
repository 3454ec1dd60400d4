"""Samples to messages."""

import numpy as np

from streamcoder.block import MISSING, Block
from streamcoder.codec.header import Header
from streamcoder.codec.messages import MAX_MESSAGE_VALUES, Body, Gap, Segment
from streamcoder.codec.predictor import Counts
from streamcoder.codec.profiles import RUN_BYTES, Profile, make_profile, make_writer


class Encoder:
    """Codes a stream's blocks, in order, each as far as it goes: cut them at segment boundaries.

    With `runs`, as in archives, one message holds many segments. An adaptive stream restarts in each
    new period of `header.restart` segments, so encoders of different periods are independent.
    """

    def __init__(self, header: Header, runs: bool = False) -> None:
        self.header = header
        self._enough = RUN_BYTES if runs else 1
        self._writer = make_writer(header)
        self._profile: Profile | None = None
        self._period = -1
        self._depth = 0

    def encode(self, block: Block) -> list[Body]:
        if block.gap is not None:
            return [Gap(block.start, len(block), block.gap)] if len(block) else []
        messages: list[Body] = []
        start = block.start
        while start < block.end:
            messages.append(self._encode_run(block.between(start, self._run_end(start))))
            start = messages[-1].end
        return messages

    def _run_end(self, start: int) -> int:
        """How far a message from `start` may reach."""
        segment, restart = self.header.segment, self.header.restart
        number, offset = divmod(start, segment)
        if offset or self._enough == 1:
            return (number + 1) * segment
        most = MAX_MESSAGE_VALUES // (segment * len(self.header.signal.leads))
        return (number + min(most, restart - number % restart)) * segment

    def _encode_run(self, block: Block) -> Segment:
        header, writer = self.header, self._writer
        number = block.start // header.segment
        if self._profile is None or (
            header.profile == "adaptive" and number // header.restart != self._period
        ):
            self._profile, self._period, self._depth = make_profile(header), number // header.restart, 0
        by_lead = np.require(block.counts.T, np.int32, ["C", "W"])
        length = self._profile.write(writer, by_lead, self._enough)
        size, depth = writer.peek("at"), self._depth
        if size > len(writer.data):
            raise RuntimeError("a segment outgrew its worst case")
        if header.profile == "adaptive":
            self._depth += -(-length // header.segment)
        missing = _missing_runs(by_lead[:, :length])
        return Segment(number, block.start, length, block.time, depth, missing, writer.data[:size].tobytes())


def _missing_runs(by_lead: Counts) -> tuple[tuple[int, int, int], ...]:
    if by_lead.min() > MISSING:
        return ()
    leads, edges = np.nonzero(np.diff(by_lead == MISSING, prepend=False, append=False))
    return tuple(
        zip(leads[::2].tolist(), edges[::2].tolist(), (edges[1::2] - edges[::2]).tolist(), strict=True)
    )
