"""Samples to messages."""

import math

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.block import Block, missing_runs
from streamcoder.codec.annotations import pack_annotations
from streamcoder.codec.header import MAX_SEGMENT_VALUES, Header
from streamcoder.codec.messages import Gap, Segment
from streamcoder.codec.profiles import RUN_BYTES, ProfileCoder, make_profile, make_writer


class Encoder:
    """Codes a stream's blocks, in order. It holds nothing back, so cut them at segment boundaries.

    With `runs`, as in archives, one message holds many segments. An adaptive stream restarts after a
    gap and in each new *period* of `header.restart` segments, so those can be coded independently.
    """

    def __init__(self, header: Header, runs: bool = False) -> None:
        self.header = header
        self._enough = RUN_BYTES if runs else 1  # bytes after which a message takes no further segment
        self._chained = header.profile == "adaptive"
        self._writer = make_writer(header)
        self._profile: ProfileCoder | None = None
        self._period: int | None = None  # that the profile's state belongs to
        self._depth = 0  # segments since the last restart point

    def encode(self, block: Block) -> list[Segment | Gap]:
        """Return the messages for all of `block`, which may be a gap."""
        if not len(block):
            return []
        if block.gap is not None:
            self._period = None
            return [Gap(block.start, len(block), block.gap, pack_annotations(block.annotations, block.start))]
        by_lead = np.require(block.counts.T, np.int32, ["C", "W"])
        messages: list[Segment | Gap] = []
        start = block.start
        while start < block.end:
            messages.append(self._encode_run(block, by_lead, start))
            start = messages[-1].end
        return messages

    def _encode_run(self, block: Block, by_lead: Counts, start: int) -> Segment:
        """Code one message, from the stream's sample `start`. `by_lead` is the block as leads x samples."""
        header = self.header
        writer = self._writer
        number = start // header.segment
        profile = self._profile_for(number // header.restart)

        # These three count from the block's start.
        first = start - block.start
        limit = min(self._latest_end(start), block.end) - block.start
        end = profile.write(writer, by_lead, first, limit, self._enough)
        size = writer.at
        if size > len(writer.data):
            raise RuntimeError("a segment outgrew its worst case")

        depth = self._depth
        if self._chained:
            self._depth += math.ceil((end - first) / header.segment)
        time = block.time
        if time is not None:
            time += first / header.signal.rate
        missing = missing_runs(by_lead[:, first:end])
        annotations = pack_annotations(block._annotations_between(start, block.start + end), start)
        payload = writer.data[:size].tobytes()
        return Segment(number, start, end - first, time, depth, missing, payload, annotations)

    def _profile_for(self, period: int) -> ProfileCoder:
        """Return the profile's state, which is fresh at a restart point."""
        must_restart = self._chained and period != self._period
        if self._profile is None or must_restart:
            self._profile = make_profile(self.header)
            self._period = period
            self._depth = 0
        return self._profile

    def _latest_end(self, start: int) -> int:
        """The sample at which a message from `start` must end at the latest."""
        header = self.header
        number, offset = divmod(start, header.segment)
        if offset:  # The rest of a segment is a message of its own.
            return (number + 1) * header.segment
        period_end = (number // header.restart + 1) * header.restart * header.segment
        # A run holds no more than the largest segment does, so that its list of missing samples fits.
        most_segments = MAX_SEGMENT_VALUES // len(header.signal.leads) // header.segment
        return min(period_end, start + most_segments * header.segment)
