"""The same work on many recordings: in threads, in processes, or on a Dask cluster.

Whatever goes wrong with one comes back as its result, so that it cannot stop the others.
"""

import contextlib
import multiprocessing
import signal
import threading
from argparse import Namespace
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import TypeVar

from streamcoder.cli.cluster import map_on_cluster, warn_of, with_warnings
from streamcoder.cli.terminal import say
from streamcoder.errors import DataError, LinkError, NoRecordingError, StreamcoderError
from streamcoder.stream.workers import Workers, worker_count

Task = TypeVar("Task")
Result = TypeVar("Result")
Results = Generator[tuple[Task, Result | StreamcoderError], None, None]


def run_batch(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int,
    scheduler: str | None,
    in_processes: bool = False,
) -> Results[Task, Result]:
    """Each task with its result: in their order, except from a cluster.

    Work that is mostly Python needs to run `in_processes`. There and on a cluster, it must pickle.
    """
    attempt = partial(_attempt, work)
    if scheduler:
        for task, result in map_on_cluster(attempt, tasks, scheduler):
            if isinstance(result, Exception) and not isinstance(result, StreamcoderError):
                result = LinkError(f"the cluster could not do it: {result!r}")
            yield task, result
    elif min(workers, len(tasks)) == 1:  # in this thread, which is the one that Ctrl-C reaches
        for task in tasks:
            yield task, attempt(task)
    elif in_processes:
        yield from _in_processes(attempt, tasks, min(workers, len(tasks)))
    else:
        yield from _in_threads(attempt, tasks, workers)


class FailureCount:
    """Says what goes wrong with each recording of a batch, and at the end how many have failed."""

    def __init__(self) -> None:
        self._recordings = 0
        self._failed = 0

    def add(self, name: str, result: object) -> None:
        if isinstance(result, NoRecordingError):
            say(f"{name} is passed over: {result}")
            return
        self._recordings += 1
        if isinstance(result, StreamcoderError):
            self._failed += 1
            say(f"error: {name}: {result}")

    def conclude(self) -> None:
        if self._failed:
            raise DataError(f"{self._failed} of {self._recordings} recordings failed")


def run_on_folder(
    work: Callable[[Task], Result], tasks: Sequence[Task], arguments: Namespace
) -> contextlib.closing[Results[Task, Result]]:
    """As the command's --workers or --scheduler say, for work that is mostly Python."""
    workers = worker_count(arguments.workers)
    return contextlib.closing(
        run_batch(work, tasks, workers=workers, scheduler=arguments.scheduler, in_processes=True)
    )


def _attempt(work: Callable[[Task], Result], task: Task) -> Result | StreamcoderError:
    try:
        return work(task)
    except StreamcoderError as error:
        return error
    except Exception as error:
        return DataError(f"it failed unexpectedly, with {error!r}")


def _in_threads(
    attempt: Callable[[Task], Result | StreamcoderError], tasks: Sequence[Task], count: int
) -> Results[Task, Result]:
    abandoned = threading.Event()

    def unless_abandoned(task: Task) -> Result | StreamcoderError:
        if abandoned.is_set():
            return DataError("it was not begun")
        return attempt(task)

    with Workers(count, "batch") as pool:
        try:
            yield from zip(tasks, pool.map(unless_abandoned, tasks), strict=True)
        finally:
            abandoned.set()


def _in_processes(
    attempt: Callable[[Task], Result | StreamcoderError], tasks: Sequence[Task], count: int
) -> Results[Task, Result]:
    deaf = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for this process to handle
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), deaf)
    try:
        outcomes = pool.map(partial(with_warnings, attempt), tasks)
        for task, (result, warnings) in zip(tasks, outcomes, strict=True):
            warn_of(warnings)
            yield task, result
    except BaseException as error:
        for child in multiprocessing.active_children():
            child.kill()
        if isinstance(error, BrokenProcessPool):
            raise DataError("a worker has died, perhaps for lack of memory; try fewer --workers") from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)
