"""An archive's runs of segments to the messages of a live stream, without coding any sample again."""

from streamcoder.codec.annotations import annotations_of, pack_annotations
from streamcoder.codec.chain import Chain
from streamcoder.codec.decoder import NO_RESTART, share_of, undecodable
from streamcoder.codec.header import Header
from streamcoder.codec.messages import Gap, Segment, as_gap
from streamcoder.codec.profiles import make_reader, make_writer

MissingRun = tuple[int, int, int]  # lead, offset, length


class Splitter:
    """Cuts an archive's runs into a message for each segment, with the very same atoms, for replay.

    The messages are of the header's format version. Give it all messages, in order.
    """

    def __init__(self, header: Header) -> None:
        self._header = header
        self._chain = Chain(header)
        self._writer = make_writer(header)

    def split(self, message: Segment | Gap) -> list[Segment | Gap]:
        """Return the parts of `message`, without clock times. One that cannot be decoded becomes a gap."""
        if not isinstance(message, Segment):
            self._chain.cut()
            return [message]
        profile = self._chain.profile_for(message)
        if profile is None:
            return [as_gap(message, NO_RESTART)]
        payloads = profile.split(make_reader(message.payload), self._writer, message.length)
        if payloads is None:
            raise undecodable(message)

        size = self._header.segment
        missing = _missing_by_segment(message, size, len(payloads))
        annotations = annotations_of(message)
        parts: list[Segment | Gap] = []
        for i, payload in enumerate(payloads):
            start = message.start + i * size
            length = min(size, message.end - start)
            depth = message.depth
            if self._header.profile == "adaptive":
                depth += i
            part = Segment(message.number + i, start, length, None, depth, tuple(missing[i]), payload)
            own_annotations = pack_annotations(share_of(annotations, part, message), start)
            parts.append(part._replace(annotations=own_annotations))
        return parts


def _missing_by_segment(message: Segment, size: int, count: int) -> list[list[MissingRun]]:
    """Cut the message's runs of missing samples at the ends of its `count` segments of `size` samples."""
    missing: list[list[MissingRun]] = [[] for _ in range(count)]
    for lead, offset, length in message.missing:
        for i in range(offset // size, (offset + length - 1) // size + 1):
            first = max(offset - i * size, 0)
            end = min(offset + length - i * size, size)
            missing[i].append((lead, first, end - first))
    return missing
