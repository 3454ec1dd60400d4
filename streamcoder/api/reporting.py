"""One stream's findings, kept for a report and for WFDB annotations."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from streamcoder.annotation import Annotation
from streamcoder.api.watching import Observation
from streamcoder.errors import DataError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile, check_path
from streamcoder.formats.wfdb.annotations import NOTE, annotation_file
from streamcoder.monitor import Beat, Event, Finding, Monitor, Sparsity
from streamcoder.source import Source
from streamcoder.views.report import Report
from streamcoder.views.text import title


class Reporter:
    """Pass the observations through `noting`, then `save`. Without either path, it keeps nothing."""

    def __init__(self, report: str | None, annotations: str | None, source: Source | None) -> None:
        self.paths = [Path(path) for path in (report, annotations) if path]
        for path in self.paths:
            check_path(path, source)
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise UsageError(f"the report and the annotations cannot both be {report}; give each a name")
        self._report_path, self._annotations_path = report, annotations
        self._monitor: Monitor | None = None
        self._report: Report | None = None
        self._first: int | None = None  # the sample with which a decoded record begins
        self._marks: list[Finding] = []

    def noting(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        for observation in observations:
            if self.paths:
                self._note(observation)
            yield observation

    def save(self) -> None:
        if self._report and self._report_path:
            _write(self._report_path, self._report.html().encode())
        if self._monitor and self._annotations_path:
            marks, rate = wfdb_marks(self._marks), self._monitor.signal.rate
            _write(self._annotations_path, annotation_file(marks, self._first or 0, rate))

    def _note(self, observation: Observation) -> None:
        monitor, block, findings, _ = observation
        if self._monitor is None:
            self._monitor = monitor
            self._report = Report(monitor.signal, monitor.stream) if self._report_path else None
        if monitor.stream != self._monitor.stream:
            self._monitor = self._report = None
            raise UsageError("a report or annotations cover one stream; choose it with --name")
        if monitor is not self._monitor:
            raise DataError(
                f"{monitor.stream!r} has restarted with another signal; what came before is saved"
            )
        if self._first is None and block is not None:
            self._first = block.start
        if self._report:
            self._report.add(block, findings)
        if self._annotations_path:
            self._marks += (finding for finding in findings if not isinstance(finding, Sparsity))


def _write(path: str, content: bytes) -> None:
    with AtomicFile(path) as output, writing(path):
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
