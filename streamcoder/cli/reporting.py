"""One stream's findings, kept for reports, for the page and for WFDB annotations."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from streamcoder.annotation import Annotation
from streamcoder.block import Block
from streamcoder.cli.folders import make_folder
from streamcoder.errors import DataError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.wfdb.annotations import NOTE, annotation_file
from streamcoder.monitor import Beat, Event, Finding, Sparsity, Thresholds
from streamcoder.monitor.watcher import Observation
from streamcoder.record import RecordingRecord, StoredSamples
from streamcoder.record.spool import SampleSpool
from streamcoder.source import Closing
from streamcoder.views.holter.report import Report
from streamcoder.views.holter.rows import table_of
from streamcoder.views.holter.summary import Json, as_csv
from streamcoder.views.tables import FindingRows, FindingTables
from streamcoder.views.text import title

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
        self._for_page = for_page
        self._needs_samples = for_page or any(map(_is_html, reports))
        self._record: RecordingRecord | None = None
        self._latest: Observation | None = None
        self._first: int | None = None  # the sample with which a decoded record begins
        self._marks: list[Finding] = []

    def record_with_samples(self) -> RecordingRecord | None:
        """From the first sample on, if the samples are kept."""
        return self._record if self._needs_samples else None

    def noting(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        for observation in observations:
            if self.paths or self._for_page:
                self._note(observation)
            yield observation

    def save(self) -> None:
        if self._record and self._reports:
            report = Report(self._record)
            for path in self._reports:
                text = report.html() if _is_html(path) else _as_data(path, report.summary)
                _write(path, text.encode(), self._policy)
        if self._latest and self._annotations_path:
            content = annotation_file(wfdb_marks(self._marks), self._first or 0, self._latest.signal.rate)
            _write(self._annotations_path, content, self._policy)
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
        if self._needs_samples:
            self._record = RecordingRecord(stream, SampleSpool(block.signal, block.start), self._thresholds)
        elif self._reports:
            self._record = RecordingRecord(stream, StoredSamples(block.signal, block.start), self._thresholds)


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
            raise UsageError(
                f"{name} names a folder; name a file, and for a report on each recording run each"
            )
    paths = list(map(Path, names))
    for path in paths:
        policy.check_path(path)
        policy.check_replaceable(path)
    if len({path.resolve() for path in paths}) < len(paths):
        raise UsageError(f"two of {', '.join(names)} are the same file; give each a name")
    return paths


def save_rows(path: str, name: str, summaries: list[Json], policy: OutputPolicy) -> None:
    text = table_of(name, summaries) if _is_html(path) else _as_data(path, summaries)
    _write(path, text.encode(), policy)


def wfdb_marks(findings: Iterable[Finding]) -> Iterator[Annotation]:
    """Each beat with its label, and each event as two notes, such as "(noise on V1" and "noise on V1)"."""
    begun = set()
    for finding in findings:
        if isinstance(finding, Beat):
            yield Annotation(finding.sample, label=finding.label.replace("Q", "/"))  # WFDB's paced beat
        elif isinstance(finding, Event):
            identity = (finding.kind, finding.index, finding.start)
            if identity not in begun:
                begun.add(identity)
                yield Annotation(finding.start, label=NOTE, text=f"({title(finding)}")
            if finding.end is not None:
                yield Annotation(finding.end, label=NOTE, text=f"{title(finding)})")


def _is_html(path: str) -> bool:
    return Path(path).suffix.lower() in (".html", ".htm")


def _as_data(path: str, summaries: Json | list[Json]) -> str:
    if Path(path).suffix.lower() == ".json":
        return json.dumps(summaries, indent=1) + "\n"
    if isinstance(summaries, list):
        return as_csv(summaries)
    return as_csv([summaries])


def _write(path: str, content: bytes, policy: OutputPolicy) -> None:
    with AtomicFile(path, policy) as output, writing(path):
        output.file.write(content)
