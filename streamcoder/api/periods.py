"""Coding a source for an archive, a restart period at a time.

Periods do not depend on each other, so the workers code several at once, and one thread writes them in order.
A live source cannot wait five minutes for its period to fill: a crash would lose all of that. So its samples
are handed on every few seconds, as pieces that share their period's coder.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from streamcoder.archive.digest import SampleDigest
from streamcoder.block import Block
from streamcoder.codec import Cutter, Decoder, Encoder, Gap, Header, Segment, pack, unpack
from streamcoder.codec.verify import first_violation
from streamcoder.errors import OutputError
from streamcoder.signal import Signal
from streamcoder.stream.workers import SerialQueue, Workers

Messages = list[Segment | Gap]

LONGEST_HOLD = 3.0  # seconds of a live signal; with the 1.5 s in which a stall shows, under the promised 5
SHORTEST_HOLD = 0.2  # seconds on the clock, so that a pipe that pours in a file still fills its periods


class CodedStream(NamedTuple):
    """What is coded under `header`: where its messages go, and the `digest` that its samples go into."""

    header: Header
    write: Callable[[Messages], None]
    digest: SampleDigest


def code_periods(
    blocks: Iterable[Block],
    signal: Signal,
    streams: Sequence[CodedStream],
    workers: Workers,
    *,
    live: bool,
    verify: bool,
) -> None:
    """Code the `blocks` of `signal`, whose leads are those of the `streams`, one after the other.

    These have the same segments and periods. Their messages are written in order, and in a thread of their
    own.
    """
    period = streams[0].header.segment * streams[0].header.restart
    coders: list[_PeriodCoder] = []
    with Workers(1, "writer") as writer:
        coded = SerialQueue[Callable[[], None]](lambda write: write(), writer)
        for piece in _pieces(blocks, signal, streams[0].header, live):
            coders = coders or [_PeriodCoder(stream.header, verify) for stream in streams]
            for stream, coder, part in zip(streams, coders, _parts(piece, streams), strict=True):
                messages = coder.submit(part, workers)
                coded.put(partial(_write_when_coded, stream, messages))
                # Two periods for each worker keep them busy, and let a device run on while the kernels
                # compile.
                pieces_a_period = max(period // len(piece), 1)
                coded.drain(down_to=2 * workers.count * pieces_a_period)
            if piece.gap is not None or piece.end % period == 0:
                coders = []
        coded.drain()


def _write_when_coded(stream: CodedStream, messages: Future[Messages]) -> None:
    stream.write(messages.result())


def _parts(piece: Block, streams: Sequence[CodedStream]) -> Iterator[Block]:
    """Each stream's own leads of a piece."""
    end = 0
    for stream in streams:
        first = end
        end += len(stream.header.signal.leads)
        part = replace(piece, signal=stream.header.signal, counts=piece.counts[:, first:end])
        stream.digest.add(part)
        yield part


def _pieces(blocks: Iterable[Block], signal: Signal, header: Header, live: bool) -> Iterator[Block]:
    """Pieces that each lie in one period."""
    cutter = Cutter(signal, header.segment * header.restart)
    handed_at = time.monotonic()
    for block in blocks:
        pieces = list(cutter.push(block)) if live else cutter.push(block)
        is_due = live and not pieces and time.monotonic() - handed_at >= SHORTEST_HOLD
        if is_due and cutter.held >= LONGEST_HOLD * header.signal.rate:
            # Whole segments, since a part of one costs more bits. Only a very long one is cut.
            pieces = list(cutter.flush(grid=header.segment)) or list(cutter.flush())
        for piece in pieces:
            yield piece
            handed_at = time.monotonic()
    yield from cutter.flush()


class _PeriodCoder:
    """Codes consecutive pieces of one period, each when the one before is done."""

    def __init__(self, header: Header, verify: bool) -> None:
        self._header = header
        self._encoder = Encoder(header, runs=True)
        self._decoder = Decoder(header) if verify else None
        self._latest: Future[Messages] | None = None

    def submit(self, piece: Block, workers: Workers) -> Future[Messages]:
        self._latest = workers.submit(self._encode, piece, self._latest)
        return self._latest

    def _encode(self, piece: Block, before: Future[Messages] | None) -> Messages:
        if before:
            before.result()
        messages = self._encoder.encode(piece)
        if self._decoder and piece.gap is None:
            for message in messages:
                self._verify(self._decoder, message, piece)
        return messages

    def _verify(self, decoder: Decoder, message: Segment | Gap, piece: Block) -> None:
        stored = unpack(pack(message))
        assert isinstance(stored, Segment)
        for decoded in decoder.decode(stored):
            if fault := first_violation(self._header, piece.between(decoded.start, decoded.end), decoded):
                raise OutputError(f"verification failed: {fault}")
