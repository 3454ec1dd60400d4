"""Findings in words."""

from collections import Counter
from collections.abc import Iterable

from streamcoder.monitor.findings import KINDS, Beat, Event, Finding
from streamcoder.signal import Signal


def printable(text: str) -> str:
    """`text` without anything that a terminal would act on."""
    return "".join(character if character.isprintable() else "?" for character in text)


def clock(sample: int, rate: float) -> str:
    """The time since sample 0, as 1:02:03.4."""
    minutes, tenths = divmod(round(10 * sample / rate), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def title(event: Event, signal: Signal | None = None) -> str:
    """With the `signal`, leads that share a name are told apart."""
    lead = signal.labels[event.index] if signal and event.index is not None else event.lead
    return event.kind if lead is None else f"{event.kind} on {lead}"


def reasons(event: Event) -> str:
    """An event's evidence, as "lead off, seconds 4.2"."""
    return ", ".join(
        value if isinstance(value, str) else f"{name.replace('_', ' ')} {value:g}"
        for name, value in event.evidence.items()
    )


def describe(event: Event, signal: Signal) -> str:
    """One line for a log: the stream, the time since its start, and what began or ended."""
    if event.end is None:
        sample, what = event.start, f"began ({reasons(event)})"
    elif event.kind == "stale":  # it lasts no samples
        sample, what = event.end, "ended"
    else:
        sample, what = event.end, f"ended after {(event.end - event.start) / signal.rate:.1f} s"
    return printable(f"{event.stream} {clock(sample, signal.rate)} {title(event, signal)} {what}".lstrip())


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


def duration(seconds: float) -> str:
    """As 4.2 s, 12 min 5 s or 23 h 59 min."""
    if seconds < 59.95:
        return f"{round(seconds, 1):g} s"
    big, small, units = (*divmod(round(seconds), 60), ("min", "s"))
    if big >= 60:
        big, small, units = (*divmod(round(seconds / 60), 60), ("h", "min"))
    return f"{big} {units[0]}" + f" {small} {units[1]}" * bool(small)
