"""`monitor FOLDER`: a summary of each recording, as a line and as a row of a report."""

import contextlib
import json
import logging
from argparse import Namespace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.api.sources import open_source
from streamcoder.api.watching import observe
from streamcoder.archive.timeline import journal_files
from streamcoder.cli.batch import run_batch
from streamcoder.cli.folders import list_folder, no_recordings_in
from streamcoder.cli.options import source_options
from streamcoder.cli.reporting import check_outputs, save_rows
from streamcoder.cli.terminal import say, show
from streamcoder.errors import DataError, NoRecordingError, StreamcoderError, UsageError, reading
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Thresholds
from streamcoder.record import RecordingRecord, StoredSamples
from streamcoder.stream.workers import worker_count
from streamcoder.views.holter.figures import HolterFigures
from streamcoder.views.holter.summary import Json, as_line, summarise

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


def survey_folder(folder: str, arguments: Namespace, thresholds: Thresholds) -> None:
    tasks = _plan(folder, source_options(arguments), thresholds)
    outputs = {Path(name).resolve() for name in arguments.report}
    for task in tasks:
        if task.path.resolve() in outputs:
            raise UsageError(f"{task.name} would be read as a recording; put the report outside {folder}")
    policy = OutputPolicy(tuple(task.path for task in tasks), lasting=True, force=arguments.force)
    check_outputs(arguments.report, policy)

    summaries: list[Json] = []
    workers = worker_count(arguments.workers)
    results = run_batch(summary_of, tasks, workers=workers, scheduler=arguments.scheduler, in_processes=True)
    with contextlib.closing(results):
        for task, result in results:
            if isinstance(result, NoRecordingError):
                say(f"{task.name} is passed over: {result}")
                continue
            if isinstance(result, StreamcoderError):
                say(f"error: {task.name}: {result}")
                result = {"type": "summary", "name": task.name, "error": str(result)}
            summaries.append(result)
            try:
                _print(result, arguments.json)
            except BrokenPipeError:
                if not outputs:  # or else the files are still wanted
                    raise

    for path in arguments.report:
        save_rows(path, folder, sorted(summaries, key=itemgetter("name")), policy)
    if failed := sum("error" in summary for summary in summaries):
        raise DataError(f"{failed} of {len(summaries)} recordings failed")


def summary_of(task: Survey) -> Json:
    with open_source(task.path, **task.options) as source:
        extent = StoredSamples(source.signal, source.first)
        with RecordingRecord(task.name, extent, task.thresholds) as record:
            for observation in observe(source, task.thresholds):
                record.add(observation)
            return summarise(task.name, HolterFigures(record))


def _plan(folder: str, options: dict[str, Any], thresholds: Thresholds) -> list[Survey]:
    root = Path(folder)
    with reading(folder):
        listing = list_folder(root)
        journals = set(filter(journal_files, {path.parent for path in listing.archives}))
    archives = [path for path in listing.archives if path.parent not in journals]
    for path, reason in sorted(listing.passed_over.items()):
        log.warning("%s is passed over: %s", path, reason)
    paths = sorted([*listing.recordings, *journals, *archives])
    if not paths:
        raise no_recordings_in(folder)
    return [Survey(path.absolute(), path.relative_to(root).as_posix(), options, thresholds) for path in paths]


def _print(summary: Json, as_json: bool) -> None:
    if as_json:
        show(json.dumps(summary))
    elif "error" not in summary:
        show(as_line(summary))
