"""Turn a source into segments that are ready to be coded, each with the clock time of its first sample.

A live source sets its own pace, and a segment is passed on as soon as it is full. A recording is *paced*: a
segment is held back until the moment at which its last sample would have been taken.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from streamcoder.block import Block
from streamcoder.codec import Cutter, Encoder, Gap, Header, Segment, Settings
from streamcoder.codec.header import MAX_DELAY
from streamcoder.errors import UsageError
from streamcoder.signal import Signal, starting_now
from streamcoder.source import Source

Span = TypeVar("Span", Block, Segment | Gap)  # anything with a `start` and an `end`, in samples

LEAST_DELAY = 0.05  # seconds
# The fewest samples into which a wavelet fits: of the family CW2, and of the default one.
SHORTEST_SEGMENT = 4
SHORTEST_CDF97 = 8

_warming = threading.Lock()  # or hundreds of streams that start together would each ask for the compiler


def parse_speed(speed: float | str) -> float:
    """Return a speed as a multiple of real time, with infinity for "max"."""
    if speed == "max":
        return math.inf
    with contextlib.suppress(ValueError):
        factor = float(speed)
        if factor > 0:
            return factor
    raise UsageError(f"the speed must be a number above 0, or max; not {speed!r}")


def check_delay(delay: float | None) -> None:
    if delay is not None and not LEAST_DELAY <= delay <= MAX_DELAY:
        raise UsageError(f"--delay must be from {LEAST_DELAY:g} to {MAX_DELAY:g} seconds, not {delay:g}")


def within_delay(settings: Settings, rate: float, delay: float | None) -> Settings:
    """`settings`, with shorter segments if a sample may not wait for one of the usual length."""
    if delay is None:
        return settings
    longest = math.floor(delay * rate + 1e-9)  # in samples; the product may fall just short of a whole one
    if settings.shape(rate).length <= longest:
        return settings
    if settings.segment:
        raise UsageError(f"a segment of {settings.segment} samples lasts longer than --delay; drop either")
    if longest < SHORTEST_SEGMENT:
        raise UsageError(f"at {rate:g} Hz, --delay must be {SHORTEST_SEGMENT / rate:.3g} s or more")
    if longest < SHORTEST_CDF97 and settings.family == Settings.family:
        return replace(settings, segment=longest, family="CW2")
    return replace(settings, segment=longest)


def with_delay(header: Header, delay: float | None) -> Header:
    """`header`, saying that its segments travel together if `delay` has room for two or more."""
    if delay is None or delay * header.signal.rate < 2 * header.segment:
        return replace(header, delay=0.0)
    return replace(header, delay=delay)


def live_header(
    source: Source, settings: Settings, stream: str, speed: float | None = None, delay: float | None = None
) -> Header:
    """Make the header with which `source` is published under the name `stream`.

    With a `speed`, a recording that lacks a start time is taken to be made as it plays. No sample is to wait
    for longer than `delay` seconds.
    """
    signal = source.signal
    if source.live or speed is not None:
        signal = starting_now(signal)
    settings._check_names(signal.leads)
    settings = within_delay(settings._for(source), signal.rate, delay)
    header = with_delay(settings.header(signal, stream, live=True), delay)
    if source.live:
        return header
    # A replay's stamps say when it was played. They are its samples' times only if it plays in real time,
    # and has no start time of its own.
    is_made_now = speed == 1 and not source.signal.start_time
    return replace(header, stamped=is_made_now)


def warm_up(header: Header) -> None:
    """Compile the encoder and build its tables now, so that a replay's clock does not start late."""
    one_sample = np.zeros((1, len(header.signal.leads)), np.int32)  # samples x leads, in counts
    with _warming:
        Encoder(header).encode(Block(header.signal, 0, one_sample))


def segments(
    source: Source,
    header: Header,
    speed: float,
    stop: threading.Event,
    first: int,
    began: float | None = None,
) -> Iterator[Block]:
    """Yield the source's segments, numbered from sample `first`, each when its last sample is due.

    `speed`, `stop` and `began` are for a recording, and mean what they do in `paced`.
    """
    rate = header.signal.rate
    shift = first - source.first
    blocks: Iterable[Block] = source
    if shift:
        blocks = (block._moved(shift) for block in source)
    pieces = _cut_to_the_last(blocks, header)

    if not source.live:
        return (replace(piece, time=stamp) for piece, stamp in paced(pieces, rate, speed, stop, began))
    return (replace(piece, time=_taken_at(piece, source.signal, shift)) for piece in pieces)


def _taken_at(piece: Block, signal: Signal, shift: int) -> float:
    """The Unix time of the first sample of a live `piece`, whose numbers have been moved by `shift`."""
    if clock := signal.clock_map:
        return clock.time_of(piece.start - shift)
    # Without a clock map, the last sample is taken to be from just now.
    return time.time() - len(piece) / signal.rate


def _cut_to_the_last(blocks: Iterable[Block], header: Header) -> Iterator[Block]:
    """Cut `blocks` into segments. If the source fails, what it did deliver comes before its error."""
    cutter = Cutter(header.signal, header.segment)
    try:
        yield from cutter.cut(blocks)
    except Exception:
        yield from cutter.flush()
        raise


def paced(
    spans: Iterable[Span], rate: float, speed: float, stop: threading.Event, began: float | None = None
) -> Iterator[tuple[Span, float]]:
    """Yield each span once its end is due at `speed` times real time, with the Unix time of its start.

    All deadlines count from one origin on the monotonic clock, so lateness never adds up. The first span
    starts when it `began` on that clock, or else when it comes. Setting `stop` ends the iteration at once.
    """
    origin: float | None = None  # when sample 0 was due
    for span in spans:
        if origin is None:
            origin = (began or time.monotonic()) - span.start / rate / speed
        duration = (span.end - span.start) / rate / speed
        delay = 0.0
        if speed != math.inf:
            delay = origin + span.end / rate / speed - time.monotonic()
        stamp = time.time() + delay - duration

        if delay > 0:
            stop.wait(min(delay, threading.TIMEOUT_MAX))
        if stop.is_set():
            return
        yield span, stamp
