"""One stream's findings, kept for a report and for WFDB annotations."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from streamcoder.api.watching import Observation
from streamcoder.errors import DataError, UsageError
from streamcoder.formats import AtomicFile, check_path
from streamcoder.formats.atomic import writing
from streamcoder.monitor import Finding, Monitor, Report, Sparsity, annotation_file
from streamcoder.source import Source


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
            _write(self._annotations_path, annotation_file(self._marks, self._monitor.signal))

    def _note(self, observation: Observation) -> None:
        monitor, block, findings = observation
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
        if self._report:
            self._report.add(block, findings)
        if self._annotations_path:
            self._marks += (finding for finding in findings if not isinstance(finding, Sparsity))


def _write(path: str, content: bytes) -> None:
    with AtomicFile(path) as output, writing(path):
        output.file.write(content)
