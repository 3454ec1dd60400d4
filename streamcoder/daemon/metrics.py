"""The /metrics and /health routes."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.disk_space import DiskSpace
from streamcoder.daemon.supervisor import DOWNTIME, FAILED, RECONFIGURED, Supervisor
from streamcoder.devices.arrivals import LOST, STALLED
from streamcoder.devices.stamped import MISSING_FROM_LSL, MISSING_ROWS
from streamcoder.errors import require
from streamcoder.monitor.findings import KINDS
from streamcoder.store.database import Database
from streamcoder.stream.channel import Channel
from streamcoder.stream.pipeline import OVERRUN
from streamcoder.stream.publisher import Publisher
from streamcoder.views.web.access import Query, Reply

SILENT_SECONDS = 30.0  # without a segment, before a stream counts as unhealthy

# increase() misses the first step of a series that did not begin at 0.
_NONE = dict.fromkeys(
    [STALLED, LOST, MISSING_ROWS, MISSING_FROM_LSL, OVERRUN, FAILED, DOWNTIME, RECONFIGURED], 0
)

# By the part of a stream that is asked: name, meaning, further labels, and how to read it. A reading is a
# number, None, or a number for each value of the labels. Names that end in _total only ever grow.
Row = tuple[str, str, list[str], Callable[[Any], Any]]
_METRICS: dict[Callable[[Supervisor], Any], list[Row]] = {
    lambda stream: stream: [
        ("up", "1 while the source is open", [], lambda s: s.state == "running"),
        ("source_failures_total", "Times that the source failed", [], lambda s: s.failures),
        ("garbled_lines_total", "Lines that could not be read", [], lambda s: s.garbled),
    ],
    lambda stream: stream.pipeline: [
        ("samples_total", "Samples coded, of each lead", [], lambda p: p.totals.samples),
        ("bits_total", "Bits of coded samples", [], lambda p: p.totals.bits),
        ("gap_samples_total", "Samples marked as a gap", ["cause"], lambda p: _NONE | p.totals.gap_samples),
        ("unserved_samples_total", "Samples asked for but no longer held", [], lambda p: p.channel.unserved),
        ("lag_seconds", "From the latest segment's end to its message", [], lambda p: p.totals.lag),
        ("queue_depth", "Segments waiting for a worker", [], lambda p: p.encoding.depth if p.encoding else 0),
    ],
    lambda stream: stream.journaling: [
        ("journal_errors_total", "Failures and stalls of the journal", [], lambda j: j.journal.errors),
        ("journal_lag_seconds", "The journal's longest wait", [], lambda j: max(j.delay, j.journal.busy_for)),
    ],
    lambda stream: stream.monitoring: [
        ("monitor_errors_total", "Failures of the monitor", [], lambda m: m.errors),
        ("sr", "Local sparsity ratio of the latest segment", ["index", "lead"], lambda m: m.sr),
        ("heart_rate", "Beats a minute, if known", [], lambda m: (one := m.monitor) and one.heart_rate),
        ("events_total", "Events raised", ["kind"], lambda m: dict.fromkeys(KINDS, 0) | m.events),
    ],
}


@dataclass
class Status:
    """The parts that belong to no stream, and why the last reload failed, if it did."""

    database: Database | None = None
    alerts: Alerts | None = None
    disk_space: DiskSpace | None = None
    reload_error: str | None = None


_OF_THE_DAEMON: dict[Callable[[Status], Any], list[Row]] = {
    lambda status: status: [
        ("reload_ok", "0 if the last reload has failed", [], lambda s: s.reload_error is None),
    ],
    lambda status: status.disk_space: [
        ("disk_free_bytes", "On the journal's disk", [], lambda d: d.free_bytes),
        ("disk_full_seconds", "Until the journal's disk is full", [], lambda d: d.seconds_left),
    ],
    lambda status: status.database: [
        ("findings_errors_total", "Failures to store findings", [], lambda d: d.errors),
    ],
    lambda status: status.alerts if status.alerts and status.alerts.enabled else None: [
        ("alerts_sent_total", "Alerts that the webhook has taken", [], lambda a: a.sent),
        ("alert_failures_total", "Posts to the webhook that failed", [], lambda a: a.failures),
        ("alerts_dropped_total", "Alerts given up", [], lambda a: a.dropped),
        ("alerts_pending", "Alerts that wait for the webhook", [], lambda a: a.depth),
        ("alert_lag_seconds", "For which the next alert has waited", [], lambda a: a.delay),
    ],
}


class Metrics:
    """Reads the streams when it is asked, so that they pay nothing in between."""

    def __init__(self, streams: list[Supervisor], publisher: Publisher, status: Status) -> None:
        self._prometheus = require("prometheus_client", "metrics")
        self._core = require("prometheus_client.core", "metrics")
        self._streams, self._publisher, self._status = streams, publisher, status
        self._registry = self._prometheus.CollectorRegistry()
        self._registry.register(self)
        self._prometheus.ProcessCollector(registry=self._registry)

    def reply(self, _: Query) -> Reply:
        return 200, self._prometheus.CONTENT_TYPE_LATEST, self._prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Any]:
        gauge, counter = self._core.GaugeMetricFamily, self._core.CounterMetricFamily
        yield gauge("streamcoder_subscribers", "Subscribers connected", len(self._publisher.roster.connected))
        for own_part, rows in _OF_THE_DAEMON.items():
            for name, meaning, _, read in rows if (own := own_part(self._status)) else ():
                yield (counter if name.endswith("_total") else gauge)(
                    f"streamcoder_{name}", meaning, read(own)
                )
        behind: Row = ("subscriber_lag_seconds", "Signal unsent to the slowest subscriber", [], self._behind)
        for part_of, rows in [*_METRICS.items(), (lambda stream: stream.pipeline.channel, [behind])]:
            parts = [(stream.name, part) for stream in self._streams[:] if (part := part_of(stream))]
            for name, meaning, labels, read in rows:
                kind = counter if name.endswith("_total") else gauge
                family = kind(f"streamcoder_{name}", meaning, labels=["stream", *labels])
                for stream, part in parts:
                    for key, value in (dict(read(part)) if labels else {(): read(part)}).items():
                        if value is not None:
                            further = [key] if isinstance(key, str) else map(str, key)
                            family.add_metric([stream, *further], value)
                yield family

    def _behind(self, channel: Channel) -> float | None:
        return self._publisher.roster.lag(channel) / channel.header.signal.rate if channel.header else None


def health(streams: list[Supervisor], publisher: Publisher, status: Status) -> Reply:
    """200 if all is well, or else 503 with what is not."""
    problems = _problems(streams, publisher, status)
    states = {stream.name: stream.state for stream in streams}
    # A failed reload is no ill health: a restart on that account would fail on the same file.
    return _health_reply(problems, problems=problems, streams=states, reload_error=status.reload_error)


def bare_health(streams: list[Supervisor], publisher: Publisher, status: Status) -> Reply:
    """For a probe without the token, which may not learn the streams' names."""
    return _health_reply(_problems(streams, publisher, status))


def _health_reply(found: list[str], **details: object) -> Reply:
    body = json.dumps({"ok": not found, **details})
    return 503 if found else 200, "application/json", body.encode()


def _problems(streams: list[Supervisor], publisher: Publisher, status: Status) -> list[str]:
    problems = [] if publisher.alive else ["the publisher has stopped"]
    for stream in streams:
        silence = time.monotonic() - stream.pipeline.totals.last_sent
        if stream.state == "failed":
            problems.append(f"{stream.name}: the source has failed")
        elif stream.state != "ended" and silence > SILENT_SECONDS:
            problems.append(f"{stream.name}: nothing was sent for {SILENT_SECONDS:g} s")
        problems += (f"{stream.name}: {problem}" for one in stream.consumers if (problem := one.problem))
    for part in (status.database, status.alerts, status.disk_space):
        if part and (problem := part.problem):
            problems.append(problem)
    return problems
