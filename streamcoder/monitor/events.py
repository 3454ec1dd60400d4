"""How events begin and end.

An event of one kind, on one lead or on the whole stream, is either closed or open. `begin` opens it and `end`
closes it, each with a finding. Both do nothing if it is so already. These modules decide when:

    gap, stale           monitor.py        at once
    pause, fast, slow    rhythm.py         by thresholds on the RR intervals, with hysteresis
    vf, vt               ventricular.py    by a CUSUM of the waves, and by runs of beats
    af                   atrial.py         by a CUSUM over the beats
    no_signal            quality.py        by the lead's state
    noise                noise.py          by a CUSUM over a lead's segments
                         unreadable.py     for the whole stream, when no beats can be told
    shape                shape_change.py   by runs of unusual beats, and with `vf`

A CUSUM is a cumulative sum of evidence, which keeps any single beat or segment from deciding.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

from streamcoder.monitor.findings import Event, Evidence, Finding

_Key = tuple[str, int | None]  # an event's kind, and its lead's index or None for the whole stream


class EventLog:
    """One stream's open events and new findings. At most one event of a kind is open for each lead."""

    def __init__(self, stream: str, names: list[str], stay: str | None = None) -> None:
        self.stream = stream
        self.stay = stay
        self.first = 0  # the stream's first sample
        self.seen = 0  # the last sample that has been seen
        self.open: dict[_Key, Event] = {}
        self.findings: list[Finding] = []  # since they were last taken
        self._names = names  # of the leads
        self._ended: dict[_Key, Event] = {}  # the last of each

    def get(self, kind: str, lead: int | None = None) -> Event | None:
        """Return the event if it is open."""
        if not self.open:
            return None
        return self.open.get((kind, lead))

    def last_ended(self, kind: str, lead: int | None = None) -> Event | None:
        return self._ended.get((kind, lead))

    def begin(self, kind: str, start: int, evidence: Evidence, lead: int | None = None) -> None:
        """Raise an event unless it is open. It never reaches back into the last one of its kind."""
        if (kind, lead) in self.open:
            return
        earliest = self.first
        if last := self.last_ended(kind, lead):
            earliest = last.end or 0
        name = None
        if lead is not None:
            name = self._names[lead]
        event = Event(
            self.stream, kind, max(start, earliest), None, self.seen, name, evidence, lead, self.stay
        )
        self.open[kind, lead] = event
        self.findings.append(event)

    def end(self, kind: str, end: int, lead: int | None = None) -> None:
        """End an event if it is open. It never ends before its start."""
        if not self.open:
            return
        event = self.open.pop((kind, lead), None)
        if event is None:
            return
        event = replace(event, end=max(end, event.start))
        self._ended[kind, lead] = event
        self.findings.append(event)

    def end_all(self, end: int, but: str = "") -> None:
        """End every open event, except those of the kind `but`."""
        for kind, lead in list(self.open):
            if kind != but:
                self.end(kind, end, lead)

    def take_findings(self) -> list[Finding]:
        """Return the findings since the last call, in the order in which they were made."""
        findings = self.findings
        self.findings = []
        return findings


class Phase(Enum):
    """How far a CUSUM has come towards its event."""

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
        """Add evidence for the event, or against it if below zero. Returns the new phase, if it changed."""
        self.total = min(max(self.total + evidence, 0), self.ceiling)
        before = self.phase
        at_zero, below_threshold, at_threshold = _NEXT_PHASE[before]
        if self.total >= self.threshold:
            self.phase = at_threshold
        elif self.total > 0:
            self.phase = below_threshold
        else:
            self.phase = at_zero
        if self.phase is before:
            return None
        return self.phase
