"""The /metrics route. docs/daemon.md describes each metric."""

from collections.abc import Iterator, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

from streamcoder.daemon.health import Status
from streamcoder.daemon.relayed import RelayedStream
from streamcoder.daemon.served import ServedStream
from streamcoder.daemon.streams import Streams
from streamcoder.daemon.supervisor import DOWNTIME, FAILED, RECONFIGURED
from streamcoder.devices.arrivals import LOST, STALLED
from streamcoder.devices.stamped import MISSING_FROM_LSL, MISSING_ROWS
from streamcoder.errors import require
from streamcoder.monitor.findings import KINDS
from streamcoder.stream.pipeline import OVERRUN
from streamcoder.stream.publisher import Publisher
from streamcoder.views.web.replies import Query, Reply

# Prometheus's increase() misses the first step of a series that did not begin at 0.
_NO_GAPS = dict.fromkeys(
    [STALLED, LOST, MISSING_ROWS, MISSING_FROM_LSL, OVERRUN, FAILED, DOWNTIME, RECONFIGURED], 0
)
_NO_EVENTS = dict.fromkeys(KINDS, 0)

_MEANINGS = {
    "subscribers": "Subscribers connected",
    "reload_ok": "0 if the last reload has failed",
    "disk_free_bytes": "On the journal's disk",
    "disk_full_seconds": "Until the journal's disk is full",
    "findings_errors_total": "Failures to store findings",
    "alerts_sent_total": "Alerts that the webhook has taken",
    "alert_failures_total": "Posts to the webhook that failed",
    "alerts_dropped_total": "Alerts given up",
    "alerts_pending": "Alerts that wait for the webhook",
    "alert_lag_seconds": "For which the next alert has waited",
    "gateways": "Gateways connected",
    "hub_up": "1 while the link to the hub or broker is up",
    "up": "1 while the source is open, or the link is up",
    "link_up": "1 while the stream's gateway or feed can be heard",
    "behind_seconds": "Age of the latest samples, while the stream is catching up",
    "undelivered_seconds": "Signal that the hub or broker has not confirmed",
    "source_failures_total": "Times that the source failed",
    "garbled_lines_total": "Lines that could not be read",
    "samples_total": "Samples coded, of each lead",
    "bits_total": "Bits of coded samples",
    "gap_samples_total": "Samples marked as a gap",
    "unserved_samples_total": "Samples asked for but no longer held",
    "lag_seconds": "From the latest segment's end to its message",
    "queue_depth": "Segments waiting for a worker",
    "subscriber_lag_seconds": "Signal unsent to the slowest subscriber",
    "journal_errors_total": "Failures and stalls of the journal",
    "journal_lag_seconds": "The journal's longest wait",
    "monitor_errors_total": "Failures of the monitor",
    "sr": "Local sparsity ratio of the latest segment",
    "heart_rate": "Beats a minute, if known",
    "events_total": "Events raised",
}


class Reading(NamedTuple):
    """One value of the metric `name`. A name that ends in _total only ever grows."""

    name: str
    value: float
    labels: Mapping[str, str] = {}


class Metrics:
    """Reads the streams when it is asked, so that they pay nothing in between."""

    def __init__(self, streams: Streams, publisher: Publisher, status: Status) -> None:
        self._prometheus = require("prometheus_client", "metrics")
        self._core = require("prometheus_client.core", "metrics")
        self._streams = streams
        self._publisher = publisher
        self._status = status
        self._registry = self._prometheus.CollectorRegistry()
        self._registry.register(self)
        self._prometheus.ProcessCollector(registry=self._registry)

    def reply(self, _: Query) -> Reply:
        body = self._prometheus.generate_latest(self._registry)
        return Reply(HTTPStatus.OK, self._prometheus.CONTENT_TYPE_LATEST, body)

    def collect(self) -> Iterator[Any]:
        """Prometheus's name for it: a family for each metric, with all its readings."""
        families = {name: self._family(name) for name in _MEANINGS}
        for name, value, labels in self._readings():
            families[name].add_sample(f"streamcoder_{name}", dict(labels), value)
        return iter(families.values())

    def _family(self, name: str) -> Any:
        if name.endswith("_total"):
            return self._core.CounterMetricFamily(f"streamcoder_{name}", _MEANINGS[name])
        return self._core.GaugeMetricFamily(f"streamcoder_{name}", _MEANINGS[name])

    def _readings(self) -> Iterator[Reading]:
        yield from self._of_the_daemon()
        for stream in self._streams.all:
            for name, value, labels in self._of_a_stream(stream):
                yield Reading(name, value, {"stream": stream.name, **labels})

    def _of_the_daemon(self) -> Iterator[Reading]:
        status = self._status
        yield Reading("subscribers", len(self._publisher.roster.connected))
        yield Reading("reload_ok", status.reload_error is None)
        if status.port:
            yield Reading("gateways", status.port.count)
        if status.sender:
            yield Reading("hub_up", status.sender.is_connected)
        if disk := status.disk_space:
            yield Reading("disk_free_bytes", disk.free_bytes)
            yield Reading("disk_full_seconds", disk.seconds_left)
        if status.database:
            yield Reading("findings_errors_total", status.database.errors)
        if (alerts := status.alerts) and alerts.enabled:
            yield Reading("alerts_sent_total", alerts.sent)
            yield Reading("alert_failures_total", alerts.failures)
            yield Reading("alerts_dropped_total", alerts.dropped)
            yield Reading("alerts_pending", alerts.depth)
            yield Reading("alert_lag_seconds", alerts.delay)

    def _of_a_stream(self, stream: ServedStream) -> Iterator[Reading]:
        pipeline = stream.pipeline
        channel = pipeline.channel
        yield Reading("up", stream.state == "running")
        if isinstance(stream, RelayedStream):
            yield Reading("link_up", not stream.trouble)
        yield Reading("behind_seconds", stream.behind)
        if spool := self._streams.spools.get(stream.name):
            yield Reading("undelivered_seconds", spool.waiting_seconds)
        yield Reading("source_failures_total", stream.failures)
        yield Reading("garbled_lines_total", stream.garbled)
        yield Reading("samples_total", pipeline.totals.samples)
        yield Reading("bits_total", pipeline.totals.bits)
        for cause, samples in (_NO_GAPS | pipeline.totals.gap_samples).items():
            yield Reading("gap_samples_total", samples, {"cause": cause})
        yield Reading("unserved_samples_total", channel.unserved)
        yield Reading("lag_seconds", pipeline.totals.lag)
        yield Reading("queue_depth", pipeline.waiting_segments)
        if channel.header:
            unsent = self._publisher.roster.lag(channel)
            yield Reading("subscriber_lag_seconds", unsent / channel.header.signal.rate)

        if journaling := stream.journaling:
            yield Reading("journal_errors_total", journaling.errors)
            yield Reading("journal_lag_seconds", max(journaling.delay, journaling.journal.busy_for))

        if monitoring := stream.monitoring:
            findings = monitoring.findings
            yield Reading("monitor_errors_total", monitoring.errors)
            for (index, lead), sr in findings.sr.copy().items():
                yield Reading("sr", sr, {"index": str(index), "lead": lead})
            if (heart_rate := findings.heart_rate) is not None:
                yield Reading("heart_rate", heart_rate)
            for kind, count in (_NO_EVENTS | findings.events).items():
                yield Reading("events_total", count, {"kind": kind})
