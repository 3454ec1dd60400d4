"""The monitor on a source or on live streams."""

import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.api.subscribing import Ended, Step, Subscription
from streamcoder.block import Block
from streamcoder.codec import Cutter
from streamcoder.daemon.watch import Watch
from streamcoder.monitor import Finding, Monitor, Thresholds
from streamcoder.source import Source
from streamcoder.sparse import default_shape
from streamcoder.stream.producer import paced
from streamcoder.views.web.state import PageState

TICK_SECONDS = 0.25
HELD_UP_SECONDS = 1.0
DEVICE_BACKLOG, PIPE_BACKLOG = 100_000, 16  # blocks; only a pipe can be made to wait


class Observation(NamedTuple):
    """What one stream's monitor found in a block, or without one."""

    monitor: Monitor
    block: Block | None
    findings: list[Finding]


def watch(source: SourceLike | Subscription, thresholds: Thresholds | None = None) -> Iterator[Finding]:
    """Each segment's Sparsity, each Beat, and each Event when it is raised and again when it ends."""
    for observation in observe(source, thresholds or Thresholds()):
        yield from observation.findings


def observe(
    source: SourceLike | Subscription,
    thresholds: Thresholds,
    page: PageState | None = None,
    speed: float = math.inf,
) -> Iterator[Observation]:
    if isinstance(source, Subscription):
        with source:
            yield from _monitor(source._each_step(), thresholds, page, live=True)
    else:
        with opened(source) as samples:
            steps = _with_ticks(samples) if samples.live else _replayed(samples, speed)
            named = (step and replace(step, stream=samples.name) for step in steps)
            yield from _monitor(named, thresholds, page, samples.live)


def _monitor(
    steps: Iterable[Step], thresholds: Thresholds, page: PageState | None, live: bool
) -> Iterator[Observation]:
    watches: dict[str, Watch] = {}
    ticked = time.monotonic()
    for step in steps:
        old = watches.get(step.stream) if step else None
        if old and (isinstance(step, Ended) or (step and step.signal != old.monitor.signal)):
            yield Observation(old.monitor, None, watches.pop(old.monitor.stream).finish())
        if isinstance(step, Block):
            if step.stream not in watches:
                watches[step.stream] = Watch(step.stream, step.signal, thresholds, page)
            yield Observation(watches[step.stream].monitor, step, watches[step.stream].feed(step))
        if live and (waited := time.monotonic() - ticked) > TICK_SECONDS:
            ticked = time.monotonic()
            # After this process was held up, what queued meanwhile comes first: that was no silence.
            for one in watches.values() if waited < HELD_UP_SECONDS else ():
                if found := one.tick():
                    yield Observation(one.monitor, None, found)
    for one in watches.values():
        yield Observation(one.monitor, None, one.finish())


def _replayed(source: Source, speed: float) -> Iterator[Block]:
    pieces = Cutter(source.signal, default_shape(source.signal.rate).length).cut(source)
    return (piece for piece, _ in paced(pieces, source.signal.rate, speed, threading.Event()))


def _with_ticks(source: Source) -> Iterator[Block | None]:
    """A live source's blocks, and None while it is silent."""
    arrived: queue.Queue[Block | Exception | None] = queue.Queue(
        DEVICE_BACKLOG if source.endless else PIPE_BACKLOG
    )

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
