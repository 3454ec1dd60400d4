"""The monitor on a source or on live streams."""

import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.api.subscribing import Ended, Step, Subscription
from streamcoder.block import Block
from streamcoder.codec import Cutter
from streamcoder.monitor import Finding, Monitor, Thresholds
from streamcoder.source import Source
from streamcoder.sparse import default_shape
from streamcoder.stream.producer import paced

TICK_SECONDS = 0.25
HELD_UP_SECONDS = 1.0  # between two ticks: more means that this process was stopped or busy
DEVICE_BACKLOG, PIPE_BACKLOG = 100_000, 16  # blocks; only a pipe can be made to wait
WATCHED_SEGMENTS = 32  # of a recording at a time, where nobody looks at its samples


class Observation(NamedTuple):
    """What one stream's monitor found in a block, or without one."""

    monitor: Monitor
    block: Block | None
    findings: list[Finding]
    ended: bool = False


def watch(source: SourceLike | Subscription[Any], thresholds: Thresholds | None = None) -> Iterator[Finding]:
    """Each segment's Sparsity, each Beat, and each Event when it is raised and again when it ends."""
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
            yield from _monitor(source._each_step(), thresholds, live=True)
    else:
        with opened(source) as samples:
            samples._gives_annotations &= not findings_only
            segments = WATCHED_SEGMENTS if findings_only else 1
            steps = _with_ticks(samples) if samples.live else _replayed(samples, speed, segments)
            named = (step and replace(step, stream=samples.name) for step in steps)
            yield from _monitor(named, thresholds, samples.live)


def _monitor(steps: Iterable[Step], thresholds: Thresholds, live: bool) -> Iterator[Observation]:
    monitors: dict[str, Monitor] = {}
    arrivals: dict[str, float] = {}
    ticked = time.monotonic()
    for step in steps:
        old = monitors.get(step.stream) if step else None
        if old and (isinstance(step, Ended) or (isinstance(step, Block) and step.signal != old.signal)):
            yield Observation(old, None, monitors.pop(old.stream).finish(), ended=True)
        if isinstance(step, Block):
            if step.stream not in monitors:
                monitors[step.stream] = Monitor(step.signal, step.stream, thresholds)
            findings, arrivals[step.stream] = monitors[step.stream].feed(step), time.monotonic()
            yield Observation(monitors[step.stream], step, findings)
        if live and (waited := time.monotonic() - ticked) > TICK_SECONDS:
            ticked = time.monotonic()
            # After this process was held up, what queued meanwhile comes first: that was no silence.
            for monitor in monitors.values() if waited < HELD_UP_SECONDS else ():
                if findings := monitor.idle(ticked - arrivals[monitor.stream]):
                    yield Observation(monitor, None, findings)
    for monitor in monitors.values():
        yield Observation(monitor, None, monitor.finish(), ended=True)


def _replayed(source: Source, speed: float, segments: int) -> Iterator[Block]:
    pieces = Cutter(source.signal, segments * default_shape(source.signal.rate).length).cut(source)
    return (piece for piece, _ in paced(pieces, source.signal.rate, speed, threading.Event()))


def _with_ticks(source: Source) -> Iterator[Block | None]:
    """A live source's blocks, and None while it is silent."""
    arrived = queue.Queue[Block | Exception | None](DEVICE_BACKLOG if source.endless else PIPE_BACKLOG)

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
