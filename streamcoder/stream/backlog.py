"""Stored messages as an unbroken row, for whoever has fallen behind what is in memory."""

from collections.abc import Callable, Iterator

from streamcoder.annotation import within
from streamcoder.codec import Gap, Message, Segment
from streamcoder.codec.annotations import annotations_of, pack_annotations

# Given a sample, it yields stored messages from a restart point at or before that. They may have holes.
Backlog = Callable[[int], Iterator[Segment | Gap]]

NOT_HELD = "no longer held by the publisher"


def contiguous(backlog: Backlog, position: int, until: int) -> Iterator[Segment | Gap]:
    """Yield the messages from `position` up to `until`, with gaps for the backlog's holes."""
    for message in backlog(position):
        if message.start >= until:
            break
        if message.start > position:
            yield not_held(position, message.start)
            position = message.start

        end = min(message.end, until)
        if end > position:  # or else it lies between the restart point and the position
            if message.start == position and message.end == end:
                yield message
            else:
                yield part_of(message, position, end)
            position = end
        if position == until:
            return
    yield not_held(position, until)


def not_held(start: int, end: int) -> Gap:
    return Gap(start, end - start, NOT_HELD)


def part_of(message: Message, start: int, end: int) -> Gap:
    """The samples from `start` up to `end` of a message, as a gap, since a segment cannot be sent in part."""
    assert isinstance(message, Segment | Gap)
    cause = NOT_HELD
    if isinstance(message, Gap):
        cause = message.cause
    annotations = within(annotations_of(message), start, end)
    return Gap(start, end - start, cause, pack_annotations(annotations, start))
