"""The watchers of many streams, which take their steps in batches, in the daemon or in a helper process.

A stream's signal is large beside one segment, and the daemon has each block already. So blocks come without
their signal, and observations go back with neither signal nor block.
"""

import gc
import logging
import traceback
from collections.abc import Callable
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, NamedTuple

from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.codec import Gap
from streamcoder.monitor import Thresholds
from streamcoder.monitor.watcher import Observation, Step, Watcher
from streamcoder.stream.workers import give_way


class NewWatcher(NamedTuple):
    stream: str
    thresholds: Thresholds
    steps: list[Step]  # which make it stand as its lost forerunner did


class BareBlock(NamedTuple):
    """A block of the signal that came last."""

    start: int
    counts: Counts


class Order(NamedTuple):
    watcher: int  # its number, since two stays of one stream may be watched at once
    step: BareBlock | Gap | Step
    new: NewWatcher | None  # with the watcher's first step


class OrderBatch(NamedTuple):
    orders: list[Order]
    unneeded: list[int]  # the numbers of watchers that can be dropped


class StepOutcome(NamedTuple):
    observations: list[dict[str, Any]]  # the fields of each, but for `signal` and `block`
    failure: str | None  # the traceback, if the monitor has raised an exception and was given up


def bare(block: Block) -> BareBlock | Gap:
    if block.gap is not None:
        return Gap(block.start, len(block), block.gap)
    return BareBlock(block.start, block.counts)


class Watchers:
    def __init__(self) -> None:
        self._watchers: dict[int, Watcher] = {}

    def take(self, batch: OrderBatch) -> list[StepOutcome]:
        for number in batch.unneeded:
            self._watchers.pop(number, None)
        return [self._take(*order) for order in batch.orders]

    def _take(self, number: int, step: BareBlock | Gap | Step, new: NewWatcher | None) -> StepOutcome:
        earlier_failure = self._make(number, new) if new else None
        watcher = self._watchers[number]
        if isinstance(step, BareBlock):
            assert watcher.signal
            step = Block(watcher.signal, step.start, step.counts)
        elif isinstance(step, Gap):
            assert watcher.signal
            step = Block.missing(watcher.signal, step.start, step.length, step.cause)
        observations, failure = _outcome_of(watcher, step)
        return StepOutcome(observations, failure or earlier_failure)

    def _make(self, number: int, new: NewWatcher) -> str | None:
        """Returns the traceback if its monitor fails, since raising that would cost the whole batch."""
        watcher = Watcher(new.stream, new.thresholds)
        self._watchers[number] = watcher
        failure = None
        for step in new.steps:
            failure = _outcome_of(watcher, step).failure or failure
        return failure


def _outcome_of(watcher: Watcher, step: Step) -> StepOutcome:
    failure = None
    try:
        observations = watcher.take(step)
    except Exception:
        failure = traceback.format_exc()
        observations = watcher.abandon(step if isinstance(step, Block) else None)
    return StepOutcome([_fields_of(observation) for observation in observations], failure)


def _fields_of(observation: Observation) -> dict[str, Any]:
    fields = observation._asdict()
    del fields["signal"], fields["block"]
    return fields


HelpersAnswer = tuple[list[StepOutcome], list[logging.LogRecord]]


def prepare_helper() -> Callable[[OrderBatch], HelpersAnswer]:
    """A helper has no log of its own, so it answers with what it would have logged too."""
    give_way()
    gc.freeze()  # all that was imported, which no collection need search
    logged: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger().addHandler(QueueHandler(logged))
    watchers = Watchers()

    def answer(batch: OrderBatch) -> HelpersAnswer:
        outcomes = watchers.take(batch)
        return outcomes, [logged.get() for _ in range(logged.qsize())]

    return answer
