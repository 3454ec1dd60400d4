"""`monitor FOLDER`: a summary of each recording, as a line and as a row of a report."""

import contextlib
import json
from argparse import Namespace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.api.sources import open_source
from streamcoder.api.watching import observe
from streamcoder.cli.batch import FailureCount, run_on_folder
from streamcoder.cli.folders import recordings_in
from streamcoder.cli.options import source_options
from streamcoder.cli.reporting import check_outputs, check_reports, open_tables, save_rows
from streamcoder.cli.terminal import show
from streamcoder.errors import NoRecordingError, StreamcoderError, UsageError
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Thresholds
from streamcoder.record import RecordingRecord, StoredSamples
from streamcoder.views.holter.figures import HolterFigures
from streamcoder.views.holter.summary import Json, as_line, summarise
from streamcoder.views.tables import FindingRows


class Survey(NamedTuple):
    """One recording's task. `name` is its place in the folder, and `options` are for `open_source`."""

    path: Path
    name: str
    options: dict[str, Any]
    thresholds: Thresholds
    rows: Path | None  # where to put its rows of the tables


def survey_folder(folder: str, arguments: Namespace, thresholds: Thresholds) -> None:
    tables_folder = arguments.tables and Path(arguments.tables)
    recordings = recordings_in(folder, besides=tables_folder)
    outputs = {Path(name).resolve() for name in arguments.report}
    for name, path in recordings.items():
        if path.resolve() in outputs:
            raise UsageError(f"{name} would be read as a recording; put the report outside {folder}")
    policy = OutputPolicy(tuple(recordings.values()), lasting=True, force=arguments.force)
    check_outputs(arguments.report, policy)
    check_reports(arguments.report)

    failures = FailureCount()
    summaries: list[Json] = []
    with contextlib.ExitStack() as stack:
        tables = tables_folder and stack.enter_context(open_tables(tables_folder, policy))
        options = source_options(arguments)
        tasks = [
            Survey(path, name, options, thresholds, tables.place_for_rows(number) if tables else None)
            for number, (name, path) in enumerate(recordings.items())
        ]
        for task, result in stack.enter_context(run_on_folder(summary_of, tasks, arguments)):
            failures.add(task.name, result)
            if isinstance(result, NoRecordingError):
                continue
            if isinstance(result, StreamcoderError):
                result = {"type": "summary", "name": task.name, "error": str(result)}
            summaries.append(result)
            try:
                _print(result, arguments.json)
            except BrokenPipeError:
                if not (outputs or tables):  # or else the files are still wanted
                    raise
        if tables:
            done = {summary["name"] for summary in summaries if "error" not in summary}
            tables.commit(task.rows for task in tasks if task.rows and task.name in done)

    for report in arguments.report:
        save_rows(report, folder, sorted(summaries, key=itemgetter("name")), policy)
    failures.conclude()


def summary_of(task: Survey) -> Json:
    with open_source(task.path, **task.options) as source, contextlib.ExitStack() as stack:
        extent = StoredSamples(source.signal, source.first)
        record = stack.enter_context(RecordingRecord(task.name, extent, task.thresholds))
        rows = task.rows and stack.enter_context(FindingRows(task.rows, task.name))
        for observation in observe(source, task.thresholds):
            record.add(observation)
            if rows:
                rows.add(observation)
        return summarise(task.name, HolterFigures(record))


def _print(summary: Json, as_json: bool) -> None:
    if as_json:
        show(json.dumps(summary))
    elif "error" not in summary:
        show(as_line(summary))
