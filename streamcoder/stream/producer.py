"""From a source to its segments: cutting them, keeping time, and stamping it."""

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
from streamcoder.errors import UsageError
from streamcoder.signal import starting_now
from streamcoder.source import Source

Span = TypeVar("Span", Block, Segment | Gap)

_warming = threading.Lock()  # or hundreds of streams that start together would each ask for the compiler


def parse_speed(speed: float | str) -> float:
    """A multiple of real time, with infinity for "max"."""
    with contextlib.suppress(ValueError):
        if (factor := math.inf if speed == "max" else float(speed)) > 0:
            return factor
    raise UsageError(f"the speed must be a number above 0, or max; not {speed!r}")


def live_header(source: Source, settings: Settings, stream: str, speed: float | None = None) -> Header:
    """With a `speed`, a recording that lacks a start time is taken to be made as it plays."""
    made_now = source.live or speed is not None
    signal = starting_now(source.signal) if made_now else source.signal
    header = settings._for(source).header(signal, stream, live=True)
    # The stamps of any other replay are not its samples' times.
    return replace(
        header, stamped=header.stamped if source.live else speed == 1 and not source.signal.start_time
    )


def warm_up(header: Header) -> None:
    """Compile the encoder and build its tables now, so that a replay's clock does not start late."""
    with _warming:
        Encoder(header).encode(Block(header.signal, 0, np.zeros((1, len(header.signal.leads)), np.int32)))


def segments(
    source: Source,
    header: Header,
    speed: float,
    stop: threading.Event,
    first: int,
    began: float | None = None,
) -> Iterator[Block]:
    """The source's segments, numbered from sample `first`, each when its last sample is due."""
    blocks: Iterable[Block] = source
    if first != source.first:
        blocks = (block._moved(first - source.first) for block in source)
    pieces = _cut_to_the_last(blocks, header)
    if source.live and (clock := source.signal._clock):
        return (replace(piece, time=clock.time_of(piece.start - first + source.first)) for piece in pieces)
    if source.live:
        return (replace(piece, time=time.time() - len(piece) / header.signal.rate) for piece in pieces)
    return (
        replace(piece, time=clock) for piece, clock in paced(pieces, header.signal.rate, speed, stop, began)
    )


def _cut_to_the_last(blocks: Iterable[Block], header: Header) -> Iterator[Block]:
    cutter = Cutter(header.signal, header.segment)
    try:
        yield from cutter.cut(blocks)
    except Exception:
        yield from cutter.flush()  # what a failing source did deliver is still sent
        raise


def paced(
    spans: Iterable[Span], rate: float, speed: float, stop: threading.Event, began: float | None = None
) -> Iterator[tuple[Span, float]]:
    """Each span once its end is due, with the clock time of its start.

    All deadlines count from one origin on the monotonic clock, so lateness never adds up. The first span
    starts when it `began`, or else when it comes.
    """
    origin = None
    for span in spans:
        if origin is None:
            origin = (began or time.monotonic()) - span.start / rate / speed
        duration = (span.end - span.start) / rate / speed
        delay = 0.0 if speed == math.inf else origin + span.end / rate / speed - time.monotonic()
        clock = time.time() + delay - duration
        if stop.wait(min(delay, threading.TIMEOUT_MAX)) if delay > 0 else stop.is_set():
            return
        yield span, clock
