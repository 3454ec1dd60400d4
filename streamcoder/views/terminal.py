"""The terminal table: a row for each stream, and the latest events."""

from collections import deque
from collections.abc import Iterable

from streamcoder.monitor.findings import Event, Finding, Sparsity, most_specific, urgency_rank
from streamcoder.monitor.monitor import Monitor
from streamcoder.views.text import clock, describe, printable, title

HEADINGS = ("stream", "time", "bpm", "state", "local sr")
RECENT_EVENTS = 8


class TerminalTable:
    """Call `watch` with each stream's monitor, and `update` with what the monitors find."""

    def __init__(self) -> None:
        self._monitors: dict[str, Monitor] = {}
        self._latest: dict[tuple[str, int], Sparsity] = {}
        self._recent: deque[str] = deque(maxlen=RECENT_EVENTS)

    def watch(self, monitor: Monitor) -> None:
        """Give `monitor` the row of its stream's name."""
        self._monitors[monitor.stream] = monitor

    def update(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if isinstance(finding, Sparsity):
                self._latest[finding.stream, finding.index] = finding
            elif isinstance(finding, Event) and finding.stream in self._monitors:
                self._recent.append(describe(finding, self._monitors[finding.stream].signal))

    def render(self, width: int | None = None) -> str:
        """Lines of plain text, cut at `width` characters."""
        rows = [HEADINGS, *(self._row(monitor) for _, monitor in sorted(self._monitors.items()))]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self._recent:
            lines += ["", *self._recent]
        return "\n".join(line[:width] for line in lines)

    def _row(self, monitor: Monitor) -> tuple[str, ...]:
        events = sorted(
            most_specific(monitor.events, monitor.position), key=lambda one: urgency_rank(one.kind)
        )
        cells = (
            monitor.stream,
            clock(monitor.position, monitor.signal.rate),
            "?" if monitor.heart_rate is None else f"{monitor.heart_rate:.0f}",
            ", ".join(title(event, monitor.signal) for event in events) or "ok",
            "  ".join(f"{name} {self._sr(monitor, lead)}" for lead, name in enumerate(monitor.signal.labels)),
        )
        return tuple(map(printable, cells))

    def _sr(self, monitor: Monitor, lead: int) -> str:
        latest = self._latest.get((monitor.stream, lead))
        if latest is None or monitor.position - latest.end >= monitor.segment_length:
            return "?"
        return f"{latest.sr:.1f}"
