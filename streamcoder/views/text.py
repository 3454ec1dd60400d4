"""Findings and lengths of time in words, for the terminal, the log and the report."""

from collections import Counter
from collections.abc import Iterable

from streamcoder.annotation import Annotation
from streamcoder.monitor.findings import KINDS, Beat, Event, Finding
from streamcoder.signal import Signal

MOST_CHARACTERS = 1000  # of an annotation


def printable(text: str) -> str:
    """Replace each character that a terminal would act on, or could not show, by a question mark."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else "?" for character in text)


def clock(sample: int, rate: float) -> str:
    """Write the time since sample 0, as 1:02:03.4."""
    minutes, tenths = divmod(round(10 * sample / rate), 600)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{tenths / 10:04.1f}"


def heart_rate_text(bpm: float | None) -> str:
    if bpm is None:
        return "?"
    return f"{bpm:.0f}"


def title(event: Event, signal: Signal | None = None) -> str:
    """Name an event, as "noise on V1". With the `signal`, leads that share a name are told apart."""
    lead = event.lead
    if signal and event.index is not None:
        lead = signal.labels[event.index]
    if lead is None:
        return event.kind
    return f"{event.kind} on {lead}"


def reasons(event: Event) -> str:
    """Write an event's evidence, as "lead off, seconds 4.2"."""
    parts: list[str] = []
    for name, value in event.evidence.items():
        if isinstance(value, str):
            parts.append(value)
        else:
            parts.append(f"{name.replace('_', ' ')} {value:g}")
    return ", ".join(parts)


def describe(event: Event, signal: Signal) -> str:
    """Write one line for a log: the stream, the time since its start, and what began or ended."""
    if event.end is None:
        sample = event.start
        what = f"began ({reasons(event)})"
    elif event.kind == "stale":  # no samples came meanwhile, so it has no length to tell
        sample = event.end
        what = "ended"
    else:
        sample = event.end
        what = f"ended after {(event.end - event.start) / signal.rate:.1f} s"
    line = f"{event.stream} {clock(sample, signal.rate)} {title(event, signal)} {what}"
    return printable(line.lstrip())


def note_text(annotation: Annotation, span: range, rate: float) -> str:
    """Write an annotation's words. One that lies beyond the samples of `span` says by how much."""
    words = annotation._words[:MOST_CHARACTERS].encode(errors="replace").decode()
    if annotation.sample > span.stop:
        return f"{words} ({duration((annotation.sample - span.stop) / rate)} after the end)"
    if annotation.sample < span.start:
        return f"{words} ({duration((span.start - annotation.sample) / rate)} before the start)"
    return words


class Tally:
    """Counts one stream's beats and events. As text, it is a line that sums them up."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # "beats", "ectopic", and each kind of event

    def add(self, findings: Iterable[Finding]) -> None:
        """Count more findings. An event is found twice, and is counted when it begins."""
        for finding in findings:
            match finding:
                case Beat():
                    self.counts.update(beats=1, ectopic=finding.ectopic)
                case Event(end=None):
                    self.counts[finding.kind] += 1

    def __str__(self) -> str:
        counts = self.counts
        events = ", ".join(f"{counts[kind]} {kind}" for kind in KINDS if counts[kind])
        return f"{counts['beats']:,} beats, {counts['ectopic']:,} of them ectopic; events: {events or 'none'}"


def duration(seconds: float) -> str:
    """Write a length of time in at most two units, as 4.2 s, 12 min 5 s or 23 h 59 min."""
    if seconds < 59.95:  # any more would be rounded to 60 s
        return f"{round(seconds, 1):g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return _in_two_units(minutes, "min", rest, "s")
    hours, rest = divmod(round(seconds / 60), 60)
    return _in_two_units(hours, "h", rest, "min")


def _in_two_units(large: int, large_unit: str, small: int, small_unit: str) -> str:
    if small:
        return f"{large} {large_unit} {small} {small_unit}"
    return f"{large} {large_unit}"
