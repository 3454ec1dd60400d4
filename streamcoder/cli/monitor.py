"""streamcoder monitor"""

import math
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from streamcoder.api.subscribing import Subscription, subscribe
from streamcoder.api.watching import Observation, observe
from streamcoder.cli.display import page, print_json, print_text
from streamcoder.cli.options import client_options, given, names_publisher, source_of
from streamcoder.errors import OutputError, UsageError
from streamcoder.monitor import Finding, Monitor, Report, Sparsity, Thresholds, write_annotations
from streamcoder.source import Source
from streamcoder.stream.producer import parse_speed


def run(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    speed = parse_speed(arguments.speed or (1 if arguments.http else "max"))
    for path in map(Path, filter(None, [arguments.report, arguments.annotations])):
        if not path.parent.is_dir():
            raise OutputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    with page(arguments.http) as board, _open(arguments) as source:
        live = isinstance(source, Subscription) or source.live or speed < math.inf
        observations = observe(source, thresholds, board, speed)
        record = _Record(arguments.report, arguments.annotations)
        try:
            if arguments.json:
                print_json(record.of(observations))
            else:
                print_text(record.of(observations), live)
        finally:
            record.save()


def _open(arguments: Namespace) -> Source | Subscription:
    if all(names_publisher(arguments, spec) for spec in arguments.endpoints):
        return subscribe(
            *arguments.endpoints, name=arguments.name, since=arguments.since, **client_options(arguments)
        )
    if len(arguments.endpoints) > 1:
        raise UsageError("give either endpoints such as tcp://127.0.0.1:5556, or a single file")
    return source_of(arguments, arguments.endpoints[0])


class _Record:
    """Keeps what the report and the annotations need."""

    def __init__(self, report: str | None, annotations: str | None) -> None:
        self._report_path, self._annotations_path = report, annotations
        self._monitor: Monitor | None = None
        self._report: Report | None = None
        self._marks: list[Finding] = []

    def of(self, observations: Iterable[Observation]) -> Iterator[Observation]:
        for observation in observations:
            if self._report_path or self._annotations_path:
                self._add(observation)
            yield observation

    def save(self) -> None:
        if self._report and self._report_path:
            self._report.save(self._report_path)
        if self._monitor and self._annotations_path:
            write_annotations(self._annotations_path, self._marks, self._monitor.signal)

    def _add(self, observation: Observation) -> None:
        monitor, block, findings = observation
        if self._monitor is None:
            self._monitor = monitor
            self._report = Report(monitor.signal, monitor.stream) if self._report_path else None
        if monitor is not self._monitor:
            raise UsageError("a report or annotations cover one stream; choose it with --name")
        if self._report:
            self._report.add(block, findings)
        if self._annotations_path:
            self._marks += (finding for finding in findings if not isinstance(finding, Sparsity))
