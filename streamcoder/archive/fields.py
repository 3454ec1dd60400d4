"""What an archive's opening and its index hold. Fields beyond the known ones are ignored."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

from streamcoder.clockmap import Knot
from streamcoder.clocks import Epoch
from streamcoder.codec import Header, unpack
from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError

MAX_CHANNELS = 4096  # of a recording, with its leads

Place = tuple[int, int]  # a message's first sample, and its frame's offset


class OpeningFields(NamedTuple):
    """What the opening frame holds."""

    first: int
    planned_end: int | None  # where the writer expected to end, if it knew
    header: Header
    epoch: Epoch | None  # only a journal's files have one
    tag: int  # in the opening of another channel, this is its place
    others: tuple[bytes, ...]  # the openings of the other channels


class Trailer(NamedTuple):
    """What the index frame holds."""

    end: int
    restarts: list[Place]
    knots: list[Knot]
    digest: bytes | None
    others: tuple[int, ...]  # the offsets of the other channels' indexes


def parse_opening(body: bytes) -> OpeningFields:
    """Read the array [first, planned_end, header, tag, epoch, others]. The last three may be absent."""
    match unpack_value(body):
        case (int(first), int() | None as planned_end, bytes(packed), *more):
            if 0 <= first <= (planned_end or first) <= MAX_POSITION:
                header = unpack(packed)
                if isinstance(header, Header):
                    tag, epoch, others, *_ = *more, None, None, None
                    tag = tag if isinstance(tag, int) else 0
                    return OpeningFields(
                        first, planned_end, header, _parse_epoch(epoch), tag, _all_of(bytes, others)
                    )
    raise DataError("malformed archive: it does not open with a header")


def _parse_epoch(stored: Any) -> Epoch | None:
    match stored:
        case (int(boot), float(wall_offset)) if math.isfinite(wall_offset):
            return Epoch(boot, wall_offset)
    return None


def _all_of(kind: type, stored: Any) -> tuple[Any, ...]:
    """An array with an element for each of the other channels. Anything else counts as absent."""
    if (
        isinstance(stored, tuple)
        and len(stored) < MAX_CHANNELS
        and all(isinstance(one, kind) for one in stored)
    ):
        return stored
    return ()


def parse_trailer(body: bytes, first: int) -> Trailer | None:
    """Read the array [end, steps, knots, digest, others], of which the last three may be absent."""
    match unpack_value(body):
        case (int(end), tuple(steps), *more) if first <= end <= MAX_POSITION:
            if not all(isinstance(step, int) and step >= 0 for step in steps):
                return None
        case _:
            return None

    # The steps lead from one restart point to the next: in samples, then in bytes, and so on.
    samples = accumulate(steps[::2])
    offsets = accumulate(steps[1::2])
    restarts = list(zip(samples, offsets, strict=False))
    knots, digest, others, *_ = *more, None, None, None
    if not isinstance(digest, bytes):
        digest = None
    return Trailer(end, restarts, _parse_knots(knots), digest, _all_of(int, others))


def _parse_knots(stored: Any) -> list[Knot]:
    """Read the index's clock map. If any knot is malformed, none is trusted and the list is empty."""
    if not isinstance(stored, tuple):
        return []
    knots: list[Knot] = []
    for fields in stored:
        match fields:
            case (int(sample), float(time), float(period)) if math.isfinite(time) and 0 < period < math.inf:
                if knots and sample <= knots[-1].sample:
                    return []
                knots.append(Knot(sample, time, period))
            case _:
                return []
    return knots
