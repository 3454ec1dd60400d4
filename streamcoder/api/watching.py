"""The monitor on a source or on live streams: each becomes a series of steps for a watcher."""

import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.api.subscribing import Delivery, Subscription
from streamcoder.block import Block
from streamcoder.codec import Cutter, Header
from streamcoder.monitor import Finding, Thresholds
from streamcoder.monitor.watcher import Delay, Ended, Observation, Silence, Watcher
from streamcoder.source import Source
from streamcoder.sparse import default_shape
from streamcoder.stream.producer import paced

TICK_SECONDS = 0.25
HELD_UP_SECONDS = 1.0  # between two ticks: more means that this process was stopped or busy
DEVICE_BACKLOG = 100_000  # blocks; a device cannot be made to wait
PIPE_BACKLOG = 16
WATCHED_SEGMENTS = 32  # of a recording at a time, where nobody looks at its samples


def watch(source: SourceLike | Subscription[Any], thresholds: Thresholds | None = None) -> Iterator[Finding]:
    """Each segment's Sparsity, each Beat, and each Event when it is raised and again when it ends.

    >>> beats = [finding for finding in watch("night.ecgz") if isinstance(finding, Beat)]
    """
    for observation in observe(source, thresholds or Thresholds(), findings_only=True):
        yield from observation.findings


def observe(
    source: SourceLike | Subscription[Any],
    thresholds: Thresholds,
    speed: float = math.inf,
    findings_only: bool = False,
) -> Iterator[Observation]:
    """A recording comes a segment at a time, with its annotations, unless the `findings_only` are wanted."""
    if isinstance(source, Subscription):
        with source:
            yield from _watched(source._deliveries(), thresholds, live=True)
        return
    with opened(source) as samples:
        if findings_only:
            samples._gives_annotations = False
        if samples.live:
            blocks = _with_ticks(samples)
        else:
            blocks = _replayed(samples, speed, WATCHED_SEGMENTS if findings_only else 1)
        yield from _watched(_named(blocks, samples.name), thresholds, samples.live)


def _watched(deliveries: Iterable[Delivery], thresholds: Thresholds, live: bool) -> Iterator[Observation]:
    """Give each stream's blocks to its watcher, and tell a live one's when they stay away."""
    watchers: dict[str, Watcher] = {}
    arrivals: dict[str, float] = {}  # when each stream's last block came
    ticked = time.monotonic()
    for delivery in deliveries:
        if isinstance(delivery, Block):
            stream = delivery.stream
            if stream not in watchers:
                watchers[stream] = Watcher(stream, thresholds)
            observations = watchers[stream].take(delivery)
            arrivals[stream] = time.monotonic()
            yield from observations
        elif isinstance(delivery, Header):
            watcher = watchers.setdefault(delivery.stream, Watcher(delivery.stream, thresholds))
            watcher.take(Delay(delivery.delay))
            arrivals.setdefault(delivery.stream, time.monotonic())
        elif isinstance(delivery, Ended) and delivery.stream in watchers:
            yield from watchers.pop(delivery.stream).take(delivery)

        waited = time.monotonic() - ticked
        if not live or waited <= TICK_SECONDS:
            continue
        ticked = time.monotonic()
        # After this process was held up, what queued meanwhile comes first: that was no silence.
        if waited < HELD_UP_SECONDS:
            for stream, watcher in watchers.items():
                yield from watcher.take(Silence(ticked - arrivals[stream]))
    for stream, watcher in watchers.items():
        yield from watcher.take(Ended(stream))


def _named(blocks: Iterable[Block | None], stream: str) -> Iterator[Block | None]:
    for block in blocks:
        yield replace(block, stream=stream) if block else None


def _replayed(source: Source, speed: float, segments: int) -> Iterator[Block | None]:
    """A recording in blocks of so many `segments`, each when it is due."""
    cutter = Cutter(source.signal, segments * default_shape(source.signal.rate).length)
    for piece, _ in paced(cutter.cut(source), source.signal.rate, speed, threading.Event()):
        yield piece


def _with_ticks(source: Source) -> Iterator[Block | None]:
    """A live source's blocks, and None while it is silent."""
    backlog = DEVICE_BACKLOG if source.endless else PIPE_BACKLOG
    arrived = queue.Queue[Block | Exception | None](backlog)  # None is the end

    def read() -> None:
        try:
            for block in filter(len, source):
                arrived.put(block)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=read, name="source", daemon=True).start()
    while True:
        try:
            item = arrived.get(timeout=TICK_SECONDS)
        except queue.Empty:
            yield None
            continue
        if item is None:
            return
        if isinstance(item, Exception):
            raise item
        yield item
