"""How events begin and end.

An event of one kind, on one lead or on the whole stream, is either closed or open. `begin` opens it and `end`
closes it, each with a finding; both do nothing if it is so already. These decide when:

    gap, stale           monitor.py        at once
    pause, fast, slow    rhythm.py         by thresholds on the RR intervals, with hysteresis
    vf, vt               ventricular.py    by a CUSUM of the waves, and by runs of beats
    af                   atrial.py         by a CUSUM over the beats
    no_signal            quality.py        by the lead's state
    noise, shape         noise.py, shape_change.py    by a CUSUM, so that no single segment decides
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

from streamcoder.monitor.findings import Event, Evidence, Finding


class EventLog:
    """At most one event of a kind is open for a lead, or for the whole stream."""

    def __init__(self, stream: str, names: list[str]) -> None:
        self.stream = stream
        self.first = 0  # the stream's first sample
        self.seen = 0  # the last sample that has been seen
        self.open: dict[tuple[str, int | None], Event] = {}
        self.findings: list[Finding] = []  # since they were last taken
        self._names = names
        self._ended: dict[tuple[str, int | None], int] = {}

    def get(self, kind: str, lead: int | None = None) -> Event | None:
        return self.open.get((kind, lead)) if self.open else None

    def begin(self, kind: str, start: int, evidence: Evidence, lead: int | None = None) -> None:
        """Raise an event unless it is open. It never reaches back into the last one of its kind."""
        if (kind, lead) not in self.open:
            start = max(start, self._ended.get((kind, lead), self.first))
            name = None if lead is None else self._names[lead]
            event = Event(self.stream, kind, start, None, self.seen, name, evidence, lead)
            self.open[kind, lead] = event
            self.findings.append(event)

    def end(self, kind: str, end: int, lead: int | None = None) -> None:
        """End an event if it is open."""
        if self.open and (event := self.open.pop((kind, lead), None)):
            self._ended[kind, lead] = end = max(end, event.start)
            self.findings.append(replace(event, end=end))

    def end_all(self, end: int, but: str = "") -> None:
        for kind, lead in list(self.open):
            if kind != but:
                self.end(kind, end, lead)

    def take_findings(self) -> list[Finding]:
        findings, self.findings = self.findings, []
        return findings


class Phase(Enum):
    ABSENT = auto()
    SUSPECTED = auto()
    RAISED = auto()


_NEXT_PHASE = {
    # when the sum is:  zero          below the threshold    at or above it
    Phase.ABSENT:      (Phase.ABSENT, Phase.SUSPECTED,       Phase.RAISED),
    Phase.SUSPECTED:   (Phase.ABSENT, Phase.SUSPECTED,       Phase.RAISED),
    Phase.RAISED:      (Phase.ABSENT, Phase.RAISED,          Phase.RAISED),
}  # fmt: skip


@dataclass
class Cusum:
    """A cumulative sum of evidence, kept from 0 to `ceiling` (Page 1954, doi:10.1093/biomet/41.1-2.100)."""

    threshold: float
    ceiling: float
    total: float = 0.0
    phase: Phase = Phase.ABSENT

    def add(self, evidence: float) -> Phase | None:
        """Returns the new phase, if that has changed."""
        self.total = min(max(self.total + evidence, 0), self.ceiling)
        before = self.phase
        self.phase = _NEXT_PHASE[before][(self.total > 0) + (self.total >= self.threshold)]
        return None if self.phase is before else self.phase
