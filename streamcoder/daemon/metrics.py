"""The /metrics and /health routes."""

import json
import time
from collections.abc import Callable, Iterator
from typing import Any

from streamcoder.daemon.supervisor import Supervisor
from streamcoder.errors import require
from streamcoder.stream.publisher import Publisher
from streamcoder.views.web.access import Reply

Reading = Callable[[Supervisor], Any]  # a number, None, or a number for each value of a further label

SILENT_SECONDS = 30.0  # without a segment, before a stream counts as unhealthy

# Name, whether it only ever grows, meaning, further labels, and how to read it.
Row = tuple[str, bool, str, list[str], Reading]
_STREAM_METRICS: list[Row] = [
    ("up", False, "1 while the source is open", [], lambda s: s.status.state == "running"),
    ("samples", True, "Samples coded, of each lead", [], lambda s: s.status.samples),
    ("bits", True, "Bits of coded samples", [], lambda s: s.status.bits),
    ("gap_samples", True, "Samples marked as a gap", ["cause"], lambda s: s.status.gap_samples),
    ("unserved_samples", True, "Samples asked for but no longer held", [], lambda s: s.channel.unserved),
    ("lag_seconds", False, "From the latest segment's end to its message", [], lambda s: s.status.lag),
    ("queue_depth", False, "Segments waiting for a worker", [], lambda s: len(s.lane or ())),
    ("source_failures", True, "Times that the source failed", [], lambda s: s.status.failures),
    ("garbled_lines", True, "Lines that could not be read", [], lambda s: s.source and s.source.garbled),
    ("journal_errors", True, "Failures to write the journal", [], lambda s: s.journal and s.journal.errors),
    ("sr", False, "Local sparsity ratio of the latest segment", ["index", "lead"], lambda s: s.status.sr),
    ("heart_rate", False, "Beats a minute, if known", [], lambda s: s.watch and s.watch.monitor.heart_rate),
    ("events", True, "Events raised", ["kind"], lambda s: s.status.events),
]


class Metrics:
    """Reads the streams when it is asked, so that they pay nothing in between."""

    def __init__(self, streams: list[Supervisor], publisher: Publisher) -> None:
        self._prometheus = require("prometheus_client", "metrics")
        self._core = require("prometheus_client.core", "metrics")
        self._streams, self._publisher = streams, publisher
        self._registry = self._prometheus.CollectorRegistry()
        self._registry.register(self)
        self._prometheus.ProcessCollector(registry=self._registry)

    def reply(self) -> Reply:
        return 200, self._prometheus.CONTENT_TYPE_LATEST, self._prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Any]:
        core = self._core
        yield core.GaugeMetricFamily(
            "streamcoder_subscribers", "Subscribers connected", self._publisher.subscribers
        )
        behind: Row = (
            "subscriber_lag_seconds",
            False,
            "Signal unsent to the slowest subscriber",
            [],
            self._behind,
        )
        for name, grows, meaning, labels, read in [*_STREAM_METRICS, behind]:
            kind = core.CounterMetricFamily if grows else core.GaugeMetricFamily
            family = kind(f"streamcoder_{name}", meaning, labels=["stream", *labels])
            for stream in self._streams:
                values = dict(read(stream)) if labels else {(): read(stream)}
                for key, value in values.items():
                    if value is not None:
                        family.add_metric(
                            [stream.name, *map(str, key if isinstance(key, tuple) else [key])], value
                        )
            yield family

    def _behind(self, stream: Supervisor) -> float | None:
        header = stream.channel.header
        return self._publisher.lag(stream.channel) / header.signal.rate if header else None


def health(streams: list[Supervisor], publisher: Publisher) -> Reply:
    """200 if all is well, or else 503 with what is not."""
    problems = [] if publisher.alive else ["the publisher has stopped"]
    for stream in streams:
        if stream.status.state == "failed":
            problems.append(f"{stream.name}: the source has failed")
        elif stream.status.state != "ended" and time.monotonic() - stream.status.last_sent > SILENT_SECONDS:
            problems.append(f"{stream.name}: nothing was sent for {SILENT_SECONDS:g} s")
        if stream.journal and stream.journal.failing:
            problems.append(f"{stream.name}: the journal cannot be written")
    states = {stream.name: stream.status.state for stream in streams}
    body = json.dumps({"ok": not problems, "problems": problems, "streams": states})
    return 503 if problems else 200, "application/json", body.encode()
