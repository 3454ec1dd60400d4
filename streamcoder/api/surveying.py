"""A folder of recordings to a summary of each, on this machine or a Dask cluster."""

import logging
import multiprocessing
import signal
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.api.cluster import map_on_cluster, warn_of, with_warnings
from streamcoder.api.folders import list_folder, no_recordings_in
from streamcoder.api.sources import open_source
from streamcoder.api.watching import observe
from streamcoder.archive.timeline import journal_files
from streamcoder.errors import DataError, NoRecordingError, StreamcoderError, reading
from streamcoder.monitor import Thresholds
from streamcoder.stream.workers import worker_count
from streamcoder.views.holter.figures import HolterFigures
from streamcoder.views.holter.summary import Json, summarise
from streamcoder.views.study import Study

log = logging.getLogger(__name__)


class Survey(NamedTuple):
    """One recording's task. `name` is its place in the folder, and `options` are for `open_source`."""

    path: Path
    name: str
    options: dict[str, Any]
    thresholds: Thresholds


def is_folder_of_recordings(source: str) -> bool:
    """A journal's folder is one recording."""
    with reading(source):
        return Path(source).is_dir() and not journal_files(Path(source))


def plan_survey(folder: str, options: dict[str, Any], thresholds: Thresholds) -> list[Survey]:
    root = Path(folder)
    with reading(folder):
        listing = list_folder(root)
        journals = {parent for parent in {path.parent for path in listing.archives} if journal_files(parent)}
    paths = {
        *listing.recordings,
        *journals,
        *(path for path in listing.archives if path.parent not in journals),
    }
    for path, reason in sorted(listing.passed_over.items()):
        log.warning("%s is passed over: %s", path, reason)
    if not paths:
        raise no_recordings_in(folder)
    return [
        Survey(path.absolute(), path.relative_to(root).as_posix(), options, thresholds)
        for path in sorted(paths)
    ]


def survey(tasks: list[Survey], workers: int | None, scheduler: str | None) -> Generator[Json, None, None]:
    """Each one's summary, or else its `name` and `error`. From a cluster they come in any order.

    That of a table that is no recording is empty.
    """
    if scheduler:
        for task, result in map_on_cluster(summary_of, tasks, scheduler):
            yield (
                _failed(task, f"the cluster could not read it: {result!r}")
                if isinstance(result, Exception)
                else result
            )
    elif (count := min(worker_count(workers), len(tasks))) == 1:
        yield from map(summary_of, tasks)
    else:
        yield from _in_processes(tasks, count)


def summary_of(task: Survey) -> Json:
    """Whatever goes wrong comes back in the row, so that it cannot stop the others."""
    try:
        with (
            open_source(task.path, **task.options) as source,
            Study(task.name, source.signal, None, source.first, source.first, task.thresholds) as study,
        ):
            for monitor, block, findings, _ in observe(source, task.thresholds):
                study.add(block, findings, monitor.heart_rate)
            return summarise(task.name, HolterFigures(study))
    except NoRecordingError as error:
        log.warning("%s is passed over: %s", task.name, error)
        return {}
    except StreamcoderError as error:
        return _failed(task, str(error))
    except Exception as error:
        return _failed(task, f"monitoring failed unexpectedly, with {error!r}")


def _in_processes(tasks: list[Survey], count: int) -> Generator[Json, None, None]:
    """Not threads, since much of the monitor is Python."""
    deaf = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for this process to handle
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), deaf)
    try:
        for summary, warnings in pool.map(partial(with_warnings, summary_of), tasks):
            warn_of(warnings)
            yield summary
    except BaseException as error:
        for child in multiprocessing.active_children():
            child.kill()
        if isinstance(error, BrokenProcessPool):
            raise DataError("a worker has died, perhaps for lack of memory; try fewer --workers") from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _failed(task: Survey, error: str) -> Json:
    return {"type": "summary", "name": task.name, "error": error}
