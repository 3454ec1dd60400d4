"""The terminal table: a row for each stream, and the latest events."""

from collections import deque

from rich.console import Group
from rich.table import Table
from rich.text import Text

from streamcoder.monitor.findings import KINDS, Event, Sparsity, most_specific, urgency_rank
from streamcoder.monitor.watcher import Observation
from streamcoder.sparse import default_shape
from streamcoder.views.text import clock, describe, heart_rate_text, printable, title

HEADINGS = ("stream", "time", "bpm", "state", "local sr")
RECENT_EVENTS = 8
STYLES = {"critical": "bold red", "warning": "yellow", "technical": "cyan"}


class TerminalTable:
    """Call `update` with each observation. rich can draw it."""

    def __init__(self) -> None:
        self._observations: dict[str, Observation] = {}  # each stream's latest
        self._sparsity: dict[tuple[str, int], Sparsity] = {}  # each lead's latest
        self._recent: deque[str] = deque(maxlen=RECENT_EVENTS)

    def update(self, observation: Observation) -> None:
        before = self._observations.get(observation.stream)
        if before and before.signal.stay != observation.signal.stay:
            self._recent.append(f"{observation.stream} begins another stay")
        self._observations[observation.stream] = observation
        for finding in observation.findings:
            if isinstance(finding, Sparsity):
                self._sparsity[observation.stream, finding.index] = finding
            elif isinstance(finding, Event):
                self._recent.append(describe(finding, observation.signal))

    def __rich__(self) -> Group:
        table = Table(box=None, pad_edge=False)
        for heading in HEADINGS:
            # Where the terminal is narrow, only the last column gives way.
            table.add_column(heading, no_wrap=heading != HEADINGS[-1])
        for stream in sorted(self._observations):
            table.add_row(*self._row(self._observations[stream]))
        if not self._recent:
            return Group(table)
        return Group(table, "", *map(_line, self._recent))

    def _row(self, observation: Observation) -> list[Text]:
        signal = observation.signal
        events = most_specific(observation.open_events, observation.position)
        events.sort(key=lambda event: urgency_rank(event.kind))
        state = _line("ok")
        if events:
            state = _line(", ".join(title(event, signal) for event in events))
            state.stylize(STYLES[KINDS[events[0].kind].urgency])
        ratios = [f"{name} {self._sr(observation, lead)}" for lead, name in enumerate(signal.labels)]
        return [
            _line(observation.stream),
            _line(clock(observation.position, signal.rate)),
            _line(heart_rate_text(observation.heart_rate)),
            state,
            _line("  ".join(ratios)),
        ]

    def _sr(self, observation: Observation, lead: int) -> str:
        latest = self._sparsity.get((observation.stream, lead))
        segment = default_shape(observation.signal.rate).length
        if latest is None or observation.position - latest.end >= segment:
            return "?"
        return f"{latest.sr:.1f}"


def _line(text: str) -> Text:
    """As Text, since rich would take brackets in a plain string for its own markup."""
    return Text(printable(text), no_wrap=True, overflow="crop")
