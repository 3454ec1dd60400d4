"""One stream's findings, kept for reports, for the page and for WFDB annotations."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from streamcoder.annotation import Annotation
from streamcoder.api.watching import Observation
from streamcoder.errors import DataError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.wfdb.annotations import NOTE, annotation_file
from streamcoder.monitor import Beat, Event, Finding, Monitor, Sparsity
from streamcoder.source import Closing
from streamcoder.views.holter.report import Report
from streamcoder.views.holter.rows import table_of
from streamcoder.views.holter.summary import Json, as_csv
from streamcoder.views.spool import SampleSpool
from streamcoder.views.study import Study
from streamcoder.views.text import title


class Reporter(Closing):
    """Pass the observations through `noting`, then `save`. It keeps only what is asked for.

    The `study` is there from the first sample on, if there are `reports` or it is `for_page`.
    """

    def __init__(
        self, reports: Sequence[str], annotations: str | None, policy: OutputPolicy, for_page: bool = False
    ) -> None:
        self.paths = check_outputs([*reports, *filter(None, [annotations])], policy)
        self._policy = policy
        self.study: Study | None = None
        self._reports, self._annotations_path, self._for_page = reports, annotations, for_page
        self._monitor: Monitor | None = None
        self._spool: SampleSpool | None = None
        self._first: int | None = None  # the sample with which a decoded record begins
        self._marks: list[Finding] = []

    def noting(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        for observation in observations:
            if self.paths or self._for_page:
                self._note(observation)
            yield observation

    def save(self) -> None:
        if self.study and self._reports:
            report = Report(self.study)
            for path in self._reports:
                _write(path, (_as_data(path, report.summary) or report.html()).encode(), self._policy)
        if self._monitor and self._annotations_path:
            marks, rate = wfdb_marks(self._marks), self._monitor.signal.rate
            _write(self._annotations_path, annotation_file(marks, self._first or 0, rate), self._policy)

    def close(self) -> None:
        for part in (self.study, self._spool):
            if part:
                part.close()

    def _note(self, observation: Observation) -> None:
        monitor, block, findings, ended = observation
        self._monitor = self._monitor or monitor
        if monitor.stream != self._monitor.stream:
            self.close()
            self._monitor = self.study = None
            raise UsageError("a report or annotations cover one stream; choose it with --name")
        if monitor is not self._monitor:
            raise DataError(
                f"{monitor.stream!r} has restarted with another signal; what came before is saved"
            )
        if self._first is None and block is not None:
            self._first = block.start
            if self._for_page or any(map(_is_html, self._reports)):
                self._spool = SampleSpool(monitor.signal, block.start)
            if self._for_page or self._reports:
                self.study = Study(
                    monitor.stream, monitor.signal, self._spool, block.start, block.start, monitor.thresholds
                )
        if self._spool and block:
            self._spool.add(block)
        if self.study:
            self.study.add(block, findings, monitor.heart_rate)
            self.study.finished = ended
        if self._annotations_path:
            self._marks += (finding for finding in findings if not isinstance(finding, Sparsity))


def check_outputs(names: Sequence[str], policy: OutputPolicy) -> list[Path]:
    if folder := next((name for name in names if name.endswith(("/", os.sep))), None):
        raise UsageError(f"{folder} names a folder; name a file, and for a report on each recording run each")
    paths = list(map(Path, names))
    for path in paths:
        policy.check_path(path)
        policy.check_replaceable(path)
    if len({path.resolve() for path in paths}) < len(paths):
        raise UsageError(f"two of {', '.join(names)} are the same file; give each a name")
    return paths


def save_rows(path: str, name: str, summaries: list[Json], policy: OutputPolicy) -> None:
    _write(path, (_as_data(path, summaries) or table_of(name, summaries)).encode(), policy)


def _is_html(path: str) -> bool:
    return Path(path).suffix.lower() not in (".json", ".csv")


def _as_data(path: str, summaries: Json | list[Json]) -> str | None:
    if _is_html(path):
        return None
    if Path(path).suffix.lower() == ".json":
        return json.dumps(summaries, indent=1) + "\n"
    return as_csv(summaries if isinstance(summaries, list) else [summaries])


def _write(path: str, content: bytes, policy: OutputPolicy) -> None:
    with AtomicFile(path, policy) as output, writing(path):
        output.file.write(content)


def wfdb_marks(findings: Iterable[Finding]) -> Iterator[Annotation]:
    """Each beat with its label, and each event as two notes, such as "(noise on V1" and "noise on V1)"."""
    begun = set()
    for finding in findings:
        if isinstance(finding, Beat):
            yield Annotation(finding.sample, label=finding.label.replace("Q", "/"))
        elif isinstance(finding, Event):
            if (key := (finding.kind, finding.index, finding.start)) not in begun:
                begun.add(key)
                yield Annotation(finding.start, label=NOTE, text=f"({title(finding)}")
            if finding.end is not None:
                yield Annotation(finding.end, label=NOTE, text=f"{title(finding)})")
