"""A batch on a Dask cluster. Its workers open the paths themselves, so all must see the same files."""

import logging
import pickle
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import TypeVar

from streamcoder.cli.warnings import kept_warnings
from streamcoder.errors import LinkError, require
from streamcoder.spelling import with_flags

Task = TypeVar("Task")
Result = TypeVar("Result")

SCHEDULER_SECONDS = 15

log = logging.getLogger(__name__)


def map_on_cluster(
    function: Callable[[Task], Result], tasks: Sequence[Task], scheduler: str
) -> Generator[tuple[Task, Result | Exception], None, None]:
    """As they finish. Dask gives the tasks of a worker that dies to another."""
    # As bytes under a lambda, which is pickled whole, so that the scheduler need not import this package.
    packed = [pickle.dumps(partial(with_warnings, function, task)) for task in tasks]
    distributed = require("distributed", "dask")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs a traceback with each failure
    try:
        client = distributed.Client(scheduler, timeout=SCHEDULER_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinkError(
            f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`"
        ) from error
    with client:
        if not client.nthreads():
            log.warning("the scheduler has no workers yet; waiting for one")
        submitted = client.map(lambda task: pickle.loads(task)(), packed, key="streamcoder", pure=False)
        futures = dict(zip(submitted, tasks, strict=True))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            if future.cancelled():
                raise LinkError(f"the scheduler at {scheduler} is gone; run this again to do the rest")
            try:
                result, warnings = future.result()
            except Exception as error:
                result = error
                warnings = []
            task = futures.pop(future)
            future.release()  # or Dask would do it again when the worker that holds the result dies
            warn_of(warnings)
            yield task, result


def with_warnings(function: Callable[[Task], Result], task: Task) -> tuple[Result, list[str]]:
    """In another process: the result, and the warnings that would otherwise stay in that one's log."""
    with kept_warnings(of_this_thread=True) as warnings, with_flags():
        return function(task), warnings


def warn_of(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)
