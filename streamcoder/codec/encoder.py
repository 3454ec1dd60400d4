"""Samples to messages."""

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.block import Block, missing_runs
from streamcoder.codec.annotations import pack_annotations
from streamcoder.codec.header import MAX_SEGMENT_VALUES, Header
from streamcoder.codec.messages import Gap, Segment
from streamcoder.codec.profiles import RUN_BYTES, ProfileCoder, make_profile, make_writer


class Encoder:
    """Codes a stream's blocks, in order, each as far as it goes: cut them at segment boundaries.

    With `runs`, as in archives, one message holds many segments. An adaptive stream restarts after a
    gap and in each new period of `header.restart` segments, so those can be coded independently.
    """

    def __init__(self, header: Header, runs: bool = False) -> None:
        self.header = header
        self._enough = RUN_BYTES if runs else 1
        self._writer = make_writer(header)
        self._profile: ProfileCoder | None = None
        self._period = -1
        self._depth = 0

    def encode(self, block: Block) -> list[Segment | Gap]:
        if not len(block):
            return []
        if block.gap is not None:
            self._period = -1
            return [Gap(block.start, len(block), block.gap, pack_annotations(block.annotations, block.start))]
        by_lead = np.require(block.counts.T, np.int32, ["C", "W"])
        messages: list[Segment | Gap] = [self._encode_run(block, by_lead, block.start)]
        while messages[-1].end < block.end:
            messages.append(self._encode_run(block, by_lead, messages[-1].end))
        return messages

    def _encode_run(self, block: Block, by_lead: Counts, start: int) -> Segment:
        header, writer, chained = self.header, self._writer, self.header.profile == "adaptive"
        number, offset = divmod(start, header.segment)
        period = number // header.restart
        if self._profile is None or (chained and period != self._period):
            self._profile, self._period, self._depth = make_profile(header), period, 0
        last_end = (number + 1 if offset else (period + 1) * header.restart) * header.segment
        # No more than the largest segment holds, so that its list of missing samples fits in a message.
        longest = MAX_SEGMENT_VALUES // len(by_lead) // header.segment * header.segment
        last = min(last_end, start + longest, block.end) - block.start
        first, depth = start - block.start, self._depth
        end = self._profile.write(writer, by_lead, first, last, self._enough)
        if (size := writer.at) > len(writer.data):
            raise RuntimeError("a segment outgrew its worst case")
        self._depth += chained * -((first - end) // header.segment)
        time = None if block.time is None else block.time + first / header.signal.rate
        missing = missing_runs(by_lead[:, first:end])
        annotations = pack_annotations(block._annotations_between(start, block.start + end), start)
        payload = writer.data[:size].tobytes()
        return Segment(number, start, end - first, time, depth, missing, payload, annotations)
