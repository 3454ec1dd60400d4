"""`monitor FOLDER`: a summary of each recording, as a line and as a row of a table, and its report."""

import contextlib
import json
from argparse import Namespace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.api.sources import open_source
from streamcoder.api.watching import observe
from streamcoder.cli.batch import FailureCount, run_on_folder
from streamcoder.cli.folders import make_folder, output_names, recordings_in
from streamcoder.cli.options import source_options
from streamcoder.cli.reporting import (
    check_outputs,
    check_reports,
    is_html,
    open_tables,
    save_rows,
    write_output,
)
from streamcoder.cli.terminal import show
from streamcoder.cli.warnings import kept_warnings
from streamcoder.errors import NoRecordingError, StreamcoderError, UsageError, writing
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Thresholds
from streamcoder.record import Provenance, RecordingRecord
from streamcoder.record.spool import SampleSpool
from streamcoder.views.holter.report import Report
from streamcoder.views.holter.summary import Json, as_line
from streamcoder.views.tables import FindingRows


class Survey(NamedTuple):
    """One recording's task. `name` is its place in the folder, and `options` are for `open_source`."""

    path: Path
    name: str
    options: dict[str, Any]
    thresholds: Thresholds
    rows: Path | None  # where to put its rows of the tables
    wants_page: bool


class Surveyed(NamedTuple):
    summary: Json
    page: str = ""  # its report, if that is wanted


class OwnReports:
    """The report of each recording. Those of the `table` rows.html lie beside it, in rows_reports/."""

    def __init__(self, table: str, recordings: dict[str, Path], policy: OutputPolicy) -> None:
        self.folder = Path(table).with_name(f"{Path(table).stem}_reports")
        self.links: dict[str, Path] = {}  # of those that are written, from the table's folder
        self._recordings = recordings
        self._policy = policy
        names = output_names(list(map(Path, recordings)), ".html")
        self._paths = {place: self.folder / name for place, name in zip(recordings, names, strict=True)}
        if self.folder.is_file():
            raise UsageError(
                f"{self.folder} is a file, and is needed as a folder; give the report another name"
            )
        for path in self._paths.values():
            policy.check_replaceable(path)

    def save(self, name: str, page: str) -> None:
        path = self._paths[name]
        with writing(path):
            make_folder(path.parent, like=self._recordings[name].parent)
        write_output(path, page.encode(), self._policy)
        self.links[name] = path.relative_to(self.folder.parent)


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
    own_reports = {
        table: OwnReports(table, recordings, policy) for table in filter(is_html, arguments.report)
    }

    failures = FailureCount()
    summaries: list[Json] = []
    with contextlib.ExitStack() as stack:
        tables = tables_folder and stack.enter_context(open_tables(tables_folder, policy))
        options = source_options(arguments)
        tasks: list[Survey] = []
        for number, (name, path) in enumerate(recordings.items()):
            rows = tables.place_for_rows(number) if tables else None
            tasks.append(Survey(path, name, options, thresholds, rows, wants_page=bool(own_reports)))
        for task, result in stack.enter_context(run_on_folder(survey, tasks, arguments)):
            failures.add(task.name, result)
            if isinstance(result, NoRecordingError):
                continue
            if isinstance(result, StreamcoderError):
                result = Surveyed({"type": "summary", "name": task.name, "error": str(result)})
            else:
                for reports in own_reports.values():
                    reports.save(task.name, result.page)
            summaries.append(result.summary)
            try:
                _print(result.summary, arguments.json)
            except BrokenPipeError:
                if not (outputs or tables):  # or else the files are still wanted
                    raise
        if tables:
            done = {summary["name"] for summary in summaries if "error" not in summary}
            tables.commit(task.rows for task in tasks if task.rows and task.name in done)

    summaries.sort(key=itemgetter("name"))
    for report in arguments.report:
        links = own_reports[report].links if report in own_reports else {}
        save_rows(report, folder, summaries, links, policy)
    failures.conclude()


def survey(task: Survey) -> Surveyed:
    with contextlib.ExitStack() as stack:
        warnings = stack.enter_context(kept_warnings(of_this_thread=True))
        source = stack.enter_context(open_source(task.path, **task.options))
        samples = SampleSpool(source.signal, source.first)
        provenance = Provenance(source.quality, warnings)
        record = stack.enter_context(RecordingRecord(task.name, samples, task.thresholds, provenance))
        rows = task.rows and stack.enter_context(FindingRows(task.rows, task.name))
        for observation in observe(source, task.thresholds):
            record.add(observation)
            if rows:
                rows.add(observation)
        report = Report(record)
        if task.wants_page:
            return Surveyed(report.summary, report.html())
        return Surveyed(report.summary)


def _print(summary: Json, as_json: bool) -> None:
    if as_json:
        show(json.dumps(summary))
    elif "error" not in summary:
        show(as_line(summary))
