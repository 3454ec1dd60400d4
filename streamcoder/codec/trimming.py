"""The messages of a part of a coded stream, which give the very same samples and hold no others.

Nearly all are copied. Only at the two edges is there work to do:

    start   An adaptive segment builds on all since its restart point. So the samples from the start up to the
            next restart point are decoded, and coded again without loss. In a plain stream, that is only
            needed up to the end of the segment.
    end     The message with the end is cut after its last whole segment. The samples that are left over are
            coded again without loss.
"""

from collections.abc import Iterable, Iterator

from streamcoder.annotation import share
from streamcoder.codec.annotations import annotations_of, pack_annotations
from streamcoder.codec.chain import Chain
from streamcoder.codec.decoder import Decoder, undecodable
from streamcoder.codec.encoder import Encoder
from streamcoder.codec.header import Header
from streamcoder.codec.messages import Gap, Segment, is_restart
from streamcoder.codec.profiles import Adaptive
from streamcoder.codec.splitter import Splitter

Stored = Segment | Gap


def trimmed(
    header: Header, messages: Iterable[Stored], start: int, end: int, whole: tuple[int, int]
) -> Iterator[Stored]:
    """Yield messages for the samples from `start` up to `end`. `whole` is the stream's own start and end.

    The `messages` are contiguous, from a restart point at or before `start`.
    """
    for chain in _chains(header, messages, start, end):
        first = chain[0].start
        last = chain[-1].end
        if start <= first and last <= end:
            parts: Iterable[Stored] = chain
        elif first < start or isinstance(chain[0], Gap):
            parts = _recoded(header, chain, max(first, start), min(last, end))
        else:
            parts = _beginning(header, chain, end)
        for part in parts:
            yield _with_annotations_of(part, (start, end), whole)


def _chains(header: Header, messages: Iterable[Stored], start: int, end: int) -> Iterator[list[Stored]]:
    """Yield the messages that build on each other, if they reach into the range."""
    chain: list[Stored] = []
    for message in _with_fine_edges(header, messages, start, end):
        if chain and (is_restart(message) or isinstance(chain[0], Gap)):
            if chain[-1].end > start:
                yield chain
            chain = []
        if message.start >= end:
            break
        chain.append(message)
    if chain and chain[-1].end > start:
        yield chain


def _with_fine_edges(header: Header, messages: Iterable[Stored], start: int, end: int) -> Iterator[Stored]:
    """A plain run that has an edge in it is split into its segments, each of which stands alone."""
    for message in messages:
        has_edge = message.start < start < message.end or message.start < end < message.end
        if header.profile == "plain" and has_edge:
            yield from Splitter(header).split(message)
        else:
            yield message


def _beginning(header: Header, chain: list[Stored], end: int) -> Iterator[Stored]:
    """The chain's whole segments before `end`, and then the rest."""
    *earlier, last = chain
    assert isinstance(last, Segment)
    yield from earlier
    length = (end - last.start) // header.segment * header.segment
    if length:
        yield _first_segments(header, earlier, last, length)
    if last.start + length < end:
        yield from _recoded(header, chain, last.start + length, end)


def _first_segments(header: Header, earlier: list[Stored], message: Segment, length: int) -> Segment:
    """Cut an adaptive `message` down to its first `length` samples, which are whole segments.

    The `earlier` messages of its chain are read only for the state that it builds on.
    """
    reader = Chain(header)
    payload = None
    for one in (*earlier, message._replace(length=length)):
        assert isinstance(one, Segment)
        profile = reader.profile_for(one)
        if not isinstance(profile, Adaptive):
            raise undecodable(one)
        payload = profile.beginning(one.payload, one.length)
        if payload is None:
            raise undecodable(one)
    assert payload
    missing = tuple((lead, at, min(count, length - at)) for lead, at, count in message.missing if at < length)
    kept = (message.start, message.start + length)
    own = share(annotations_of(message), kept, (message.start, message.end))
    annotations = pack_annotations(own, message.start)
    return message._replace(length=length, missing=missing, payload=payload, annotations=annotations)


def _recoded(header: Header, chain: list[Stored], start: int, end: int) -> Iterator[Stored]:
    """Decode the chain, and code its samples from `start` up to `end` again without loss."""
    decoder = Decoder(header, atoms=False)
    encoder = Encoder(header.lossless(), runs=True)
    for message in chain:
        for block in decoder.decode_or_gap(message):
            yield from encoder.encode(block.between(start, end))


def _with_annotations_of(message: Stored, part: tuple[int, int], whole: tuple[int, int]) -> Stored:
    """Keep only the annotations that belong to the `part`. A message at its edge may carry others."""
    start, end = part
    if start < message.start and message.end < end:
        return message
    own = share(annotations_of(message), part, whole)
    return message._replace(annotations=pack_annotations(own, message.start))
