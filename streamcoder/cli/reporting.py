"""One stream's findings, kept for reports, for the page and for WFDB annotations."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from streamcoder.block import Block
from streamcoder.cli.folders import make_folder
from streamcoder.errors import DataError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.wfdb.annotations import annotation_file
from streamcoder.monitor import Finding, Sparsity, Thresholds
from streamcoder.monitor.watcher import Observation
from streamcoder.record import Provenance, RecordingRecord
from streamcoder.record.spool import SampleSpool
from streamcoder.source import Closing
from streamcoder.views.holter.report import Report
from streamcoder.views.holter.rows import table_of
from streamcoder.views.holter.summary import Json, as_csv
from streamcoder.views.marks import wfdb_marks
from streamcoder.views.tables import FindingRows, FindingTables

_REPORTS = (".html", ".htm", ".json", ".csv")
_OTHER_KINDS = (".parquet", ".pdf", ".txt", ".xlsx", ".png", ".edf", ".bdf", ".npy", ".ecgz", ".hea", ".dat")


class Reporter(Closing):
    """Pass the observations through `noting`, then `save`. It keeps only what is asked for."""

    def __init__(
        self,
        reports: Sequence[str],
        annotations: str | None,
        tables: str | None,
        policy: OutputPolicy,
        thresholds: Thresholds,
        provenance_of: Callable[[str], Provenance],
        for_page: bool = False,
    ) -> None:
        self.paths = check_outputs([*reports, *filter(None, [annotations])], policy)
        check_reports(reports)
        _check_annotations(annotations)
        self._tables: FindingTables | None = None
        self._rows: FindingRows | None = None
        if tables:
            self.paths.append(Path(tables))
            self._tables = open_tables(Path(tables), policy)
        self._reports = reports
        self._annotations_path = annotations
        self._policy = policy
        self._thresholds = thresholds
        self._provenance_of = provenance_of
        self._for_page = for_page
        self._record: RecordingRecord | None = None
        self._latest: Observation | None = None
        self._first: int | None = None  # the sample with which a decoded record begins
        self._marks: list[Finding] = []

    def record(self) -> RecordingRecord | None:
        """From the first sample on, if a report or a page needs it."""
        return self._record

    def noting(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        for observation in observations:
            if self.paths or self._for_page:
                self._note(observation)
            yield observation

    def save(self) -> None:
        if self._record and self._reports:
            report = Report(self._record)
            for path in self._reports:
                text = report.html() if is_html(path) else _as_data(path, report.summary)
                write_output(path, text.encode(), self._policy)
        if self._latest and self._annotations_path:
            first = self._first or 0
            content = annotation_file(wfdb_marks(self._marks, first), first, self._latest.signal.rate)
            write_output(self._annotations_path, content, self._policy)
        if self._tables and self._rows:
            self._rows.close()
            self._tables.commit([self._rows.place])

    def close(self) -> None:
        if self._rows:
            self._rows.close()
            self._rows = None
        if self._tables:
            self._tables.close()
        if self._record:
            self._record.close()

    def _note(self, observation: Observation) -> None:
        latest = self._latest
        if latest and observation.stream != latest.stream:
            self.close()
            self._latest = None
            self._record = None
            raise UsageError("a report, tables or annotations cover one stream; choose it with --name")
        if latest and observation.signal.stay != latest.signal.stay:
            raise DataError(f"{latest.stream!r} has begun another stay; what came before is saved")
        if latest and latest.last:
            raise DataError(f"{latest.stream!r} has restarted with another signal; what came before is saved")
        self._latest = observation
        if self._first is None and observation.block is not None:
            self._begin(observation.stream, observation.block)
        if self._record:
            self._record.add(observation)
            self._record.finished = observation.last
        if self._tables:
            self._rows = self._rows or FindingRows(self._tables.place_for_rows(0), observation.stream)
            self._rows.add(observation)
        if self._annotations_path:
            self._marks += [finding for finding in observation.findings if not isinstance(finding, Sparsity)]

    def _begin(self, stream: str, block: Block) -> None:
        self._first = block.start
        if self._reports or self._for_page:
            samples = SampleSpool(block.signal, block.start)
            self._record = RecordingRecord(stream, samples, self._thresholds, self._provenance_of(stream))


def open_tables(folder: Path, policy: OutputPolicy) -> FindingTables:
    with writing(folder):
        if folder.suffix.lower() == ".parquet" or folder.is_file():
            raise UsageError(f"--tables names a folder for three files, and {folder} is none")
        make_folder(folder, like=policy.inputs[0].parent if policy.inputs else folder.parent)
    return FindingTables(folder, policy)


def check_reports(names: Sequence[str]) -> None:
    for name in names:
        if Path(name).suffix.lower() not in _REPORTS:
            raise UsageError(
                f"a report cannot be written as {name}; end its name in .html, .json or .csv. "
                "For Parquet, use --tables FOLDER. For a PDF, print the .html from a browser"
            )


def _check_annotations(name: str | None) -> None:
    if name and Path(name).suffix.lower() in (*_REPORTS, *_OTHER_KINDS):
        raise UsageError(f"--annotations writes WFDB's format, which {name} is not; end its name in .ann")


def check_outputs(names: Sequence[str], policy: OutputPolicy) -> list[Path]:
    for name in names:
        if name.endswith(("/", os.sep)):
            raise UsageError(f"{name} names a folder; name a file, such as {name}all.html")
    paths = list(map(Path, names))
    for path in paths:
        policy.check_path(path)
        policy.check_replaceable(path)
    if len({path.resolve() for path in paths}) < len(paths):
        raise UsageError(f"two of {', '.join(names)} are the same file; give each a name")
    return paths


def save_rows(
    path: str, name: str, summaries: list[Json], links: dict[str, Path], policy: OutputPolicy
) -> None:
    """`links` has each recording's own report by the recording's name, from the table's folder."""
    if is_html(path):
        text = table_of(name, summaries, links)
    else:
        text = _as_data(path, summaries)
    write_output(path, text.encode(), policy)


def is_html(path: str) -> bool:
    return Path(path).suffix.lower() in (".html", ".htm")


def _as_data(path: str, summaries: Json | list[Json]) -> str:
    if Path(path).suffix.lower() == ".json":
        return json.dumps(summaries, indent=1) + "\n"
    if isinstance(summaries, list):
        return as_csv(summaries)
    return as_csv([summaries])


def write_output(path: str | Path, content: bytes, policy: OutputPolicy) -> None:
    with AtomicFile(path, policy) as output, writing(path):
        output.file.write(content)
