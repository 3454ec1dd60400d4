"""Totals of findings."""

from collections import Counter
from collections.abc import Iterable

from streamcoder.monitor.findings import KINDS, Beat, Event, Finding


class Tally:
    """Counts one stream's beats and events."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def add(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            match finding:
                case Beat():
                    self.counts.update(beats=1, ectopic=finding.ectopic)
                case Event(end=None):
                    self.counts[finding.kind] += 1

    def __str__(self) -> str:
        counts = self.counts
        events = ", ".join(f"{counts[kind]} {kind}" for kind in KINDS if counts[kind]) or "none"
        return f"{counts['beats']:,} beats, {counts['ectopic']:,} of them ectopic; events: {events}"
