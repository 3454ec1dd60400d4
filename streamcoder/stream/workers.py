"""The threads that encode, and the two ways of handing them work while keeping its order."""

import logging
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Self, TypeVar

from streamcoder.block import Block
from streamcoder.codec import Body, Encoder, Header
from streamcoder.errors import UsageError
from streamcoder.source import Source

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WORKERS = 1024
OVERRUN = "the encoder fell behind"
BACKLOG_SECONDS = 120.0  # of a live source
FIRST_BACKLOG_SECONDS = 900.0  # until the encoder has once caught up: a slow machine compiles for minutes
REPLAY_BACKLOG = 8  # segments; a source that can wait needs no more

log = logging.getLogger(__name__)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A pool whose threads never hold up the program's exit. Its callers bound what they queue."""

    def __init__(self, count: int | None = None) -> None:
        self.count = core_count() if count is None else count
        if not 1 <= self.count <= MAX_WORKERS:
            raise UsageError(f"workers must be from 1 to {MAX_WORKERS}, not {count}")
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        for _ in range(self.count):
            threading.Thread(target=self._work, name="encoder", daemon=True).start()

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _work(self) -> None:
        while job := self._jobs.get():
            job()


class Lane:
    """One stream's bounded queue of segments. Any worker may code the next, but only one at a time.

    When it is full, a file or a pipe waits. A device cannot, so its segment becomes a gap.
    """

    def __init__(
        self, header: Header, workers: Workers, emit: Callable[[Body], None], source: Source
    ) -> None:
        self._encoder = Encoder(header)
        self._workers, self._emit, self._waits = workers, emit, not (source.live and source.endless)
        self._segments_a_second = header.signal.rate / header.segment * source.live
        self._room = self._room_for(FIRST_BACKLOG_SECONDS)
        self._overrun = False
        self._waiting: deque[Block] = deque()  # the first is being coded
        self._changed = threading.Condition()
        self._failure: Exception | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, piece: Block) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waits or self._failure or len(self) < self._room)
            if self._failure:
                raise self._failure
            if len(self) >= self._room:
                if not self._overrun:
                    log.warning(
                        "%s: %s; what does not fit becomes a gap", self._encoder.header.stream, OVERRUN
                    )
                self._overrun = True
                start = self._waiting.pop().start if self._waiting[-1].gap == OVERRUN else piece.start
                piece = Block.missing(piece.signal, start, piece.end - start, OVERRUN)
            self._waiting.append(piece)
            if len(self) == 1:
                self._workers.start(self._code_next)

    def drain(self) -> None:
        """Wait until all that was put has been emitted."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting)
            if self._failure:
                raise self._failure

    def _room_for(self, seconds: float) -> int:
        return max(round(seconds * self._segments_a_second), REPLAY_BACKLOG)

    def _code_next(self) -> None:
        failure = None
        try:
            for message in self._encoder.encode(self._waiting[0]):
                self._emit(message)
        except Exception as error:
            failure = error
        with self._changed:
            self._waiting.popleft()
            if failure:
                self._failure = failure
                self._waiting.clear()
            if self._waiting:
                self._workers.start(self._code_next)  # behind the other streams, so that none starves
            else:
                self._room, self._overrun = self._room_for(BACKLOG_SECONDS), False
            if len(self) <= self._room // 2:  # waking a full lane's source for each segment costs more
                self._changed.notify_all()
