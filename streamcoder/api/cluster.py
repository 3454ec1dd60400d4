"""A batch on a Dask cluster. Its workers open the paths themselves, so all must see the same files."""

import logging
import pickle
import sys
import threading
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path

from streamcoder.api.batch import Job, Outcome, attempt
from streamcoder.api.sources import is_live, is_path
from streamcoder.errors import LinkError, UsageError, require
from streamcoder.formats.atomic import remove_drafts
from streamcoder.stream.workers import Workers

SCHEDULER_SECONDS = 15

log = logging.getLogger(__name__)


def run_on_cluster(jobs: list[Job], scheduler: str) -> Generator[Outcome, None, None]:
    """A recording is one task. Dask gives those of a worker that dies to another."""
    # As bytes under a lambda, which is pickled whole, so that the scheduler need not import this package.
    tasks = [pickle.dumps(partial(_run, _with_absolute_paths(job))) for job in jobs]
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
        submitted = client.map(lambda task: pickle.loads(task)(), tasks, key="encode", pure=False)
        futures = dict(zip(submitted, jobs, strict=True))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            if future.cancelled():
                raise LinkError(f"the scheduler at {scheduler} is gone; run this again to do the rest")
            job = futures.pop(future)
            try:
                outcome, warnings = future.result()
            except Exception as error:
                outcome, warnings = Outcome(job, LinkError(f"the cluster could not code it: {error!r}")), []
            future.release()  # or Dask would code it again when the worker that holds the outcome dies
            for warning in warnings:
                log.warning("%s", warning)
            yield replace(outcome, job=job)
    remove_drafts(job.target for job in jobs)


def _with_absolute_paths(job: Job) -> Job:
    if not is_path(job.source) or is_live(job.source):
        raise UsageError(f"a cluster codes only files, and {job.source} is none; drop --scheduler")
    return replace(job, source=str(Path(job.source).absolute()), target=job.target.absolute())


def _run(job: Job) -> tuple[Outcome, list[str]]:
    """On a worker: the outcome, and the warnings that would otherwise stay in the worker's log."""
    package, thread = logging.getLogger("streamcoder"), threading.get_ident()
    handler = BufferingHandler(capacity=sys.maxsize)
    handler.addFilter(lambda record: record.thread == thread and record.levelno >= logging.WARNING)
    package.addHandler(handler)
    try:
        with Workers(1) as workers:
            return attempt(job, workers), [record.getMessage() for record in handler.buffer]
    finally:
        package.removeHandler(handler)
