"""Pools of threads, and the two ways of handing them work while keeping its order."""

import contextlib
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

from streamcoder.arrays import plain
from streamcoder.errors import UsageError
from streamcoder.kernels import core_count
from streamcoder.source import Closing

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WORKERS = 1024
TURN_SECONDS = 0.005  # after which a stream gives way to the others, though it has more to do
YIELDING_NICENESS = 5  # which still gives a quarter of a core that another wants too


def worker_count(asked: int | None) -> int:
    count = core_count() if asked is None else plain(asked)
    if not 1 <= count <= MAX_WORKERS:
        raise UsageError(f"workers must be from 1 to {MAX_WORKERS}, not {asked}")
    return count


def give_way() -> None:
    """Lower this thread's claim to the cores. Only Linux can do that without slowing the whole process."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.nice(YIELDING_NICENESS)


class Workers(Closing):
    """A pool whose threads never hold up the program's exit. Its callers bound what they queue."""

    def __init__(self, count: int | None = None, name: str = "encoder", yielding: bool = False) -> None:
        """The threads of a pool that is `yielding` give way to the others."""
        self.count = worker_count(count)
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        for _ in range(self.count):
            threading.Thread(target=self._work, args=[yielding], name=name, daemon=True).start()

    def start(self, job: Callable[[], None]) -> None:
        self._jobs.put(job)

    def submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        future: Future[Result] = Future()

        def job() -> None:
            try:
                if future.set_running_or_notify_cancel():
                    future.set_result(function(*arguments))
            except Exception as error:
                future.set_exception(error)

        self.start(job)
        return future

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of `items`, of which only a few are taken ahead."""
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self.submit(function, item))
            while pending and (len(pending) > 2 * self.count or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def close(self) -> None:
        for _ in range(self.count):
            self._jobs.put(None)

    def _work(self, yielding: bool) -> None:
        if yielding:
            give_way()
        while job := self._jobs.get():
            job()
            del job  # or an idle thread would keep its stream alive


def _discard(_: object) -> None:
    pass


class SerialQueue(Generic[Item]):
    """One stream's queue before one consumer. Any worker may take the next item, but only one at a time.

    Whoever puts items in keeps it bounded. If `consume` fails, it is emptied, and its error raised to them.
    """

    def __init__(self, consume: Callable[[Item], None], workers: Workers) -> None:
        self._consume = consume
        self._workers = workers
        self._waiting: deque[tuple[Item, float]] = deque()  # each with its arrival; the first is in hand
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._last_gap: tuple[Item, int] | None = None  # with its first sample
        self._wake_at = 0
        self._moved_at = 0.0  # when an item was last finished, on the monotonic clock
        self._is_closed = False

    @property
    def depth(self) -> int:
        return len(self._waiting)

    @property
    def delay(self) -> float:
        """The seconds for which the oldest item has waited."""
        with self._changed:
            if not self._waiting:
                return 0.0
            _, arrival = self._waiting[0]
        return time.monotonic() - arrival

    @property
    def standstill(self) -> float:
        """The seconds for which items have waited without any being finished."""
        return min(self.delay, time.monotonic() - self._moved_at)

    def put(self, item: Item) -> None:
        with self._changed:
            if self._failure:
                raise self._failure
            if self._is_closed:  # as when a tick comes too late for a stream that has stopped
                return
            self._waiting.append((item, time.monotonic()))
            if self.depth == 1:
                self._workers.start(self._take_turn)

    def put_gap(self, start: int, end: int, gap: Callable[[int, int], Item]) -> None:
        """Put `gap(start, end)` for what does not fit. Gaps in a row are joined, and take no more room."""
        with self._changed:
            if self._last_gap and self.depth > 1:  # the first item is in hand, and must stay as it is
                earlier, earlier_start = self._last_gap
                newest, _ = self._waiting[-1]
                if newest is earlier:
                    self._waiting.pop()
                    start = earlier_start
            joined = gap(start, end)
            self._last_gap = (joined, start)
            self.put(joined)

    def drain(self, down_to: int = 0, timeout: float | None = None) -> None:
        """Wait until at most `down_to` items are left."""
        with self._changed:
            self._wake_at = down_to  # waking for each item would cost more than the item
            self._changed.wait_for(lambda: self.depth <= down_to, timeout)
            if self._failure:
                raise self._failure

    def close(self) -> None:
        """Once it is drained for good. `consume` usually leads back to this queue, which makes a cycle."""
        with self._changed:
            self._is_closed = True
            self._consume = _discard

    def _take_turn(self) -> None:
        """Work off a few items, which costs less than handing each to a thread."""
        deadline = time.monotonic() + TURN_SECONDS
        while self._take_next():
            if time.monotonic() >= deadline:
                self._workers.start(self._take_turn)  # behind the other streams, so that none starves
                return

    def _take_next(self) -> bool:
        """Returns whether more are waiting. If not, the next `put` starts a turn."""
        failure = None
        try:
            self._consume(self._waiting[0][0])
        except Exception as error:
            failure = error
        with self._changed:
            self._waiting.popleft()
            self._moved_at = time.monotonic()
            if failure:
                self._failure = failure
                self._waiting.clear()
            if self.depth <= self._wake_at:
                self._changed.notify_all()
            return bool(self._waiting)
