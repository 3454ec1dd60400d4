"""Findings as WFDB's annotations, so that its tools can show and score them.

Beats have their labels. Rhythms are written as in the MIT-BIH databases, which `epicmp` reads: a `+` where
one begins, and `[` and `]` around ventricular fibrillation. Each event is also two notes, such as
"(noise on V1" and "noise on V1)", since most have no mark of their own.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from streamcoder.annotation import Annotation
from streamcoder.formats.wfdb.annotations import NOTE
from streamcoder.monitor import Beat, Event, Finding
from streamcoder.views.text import title

# Where events overlap, the first of these is the rhythm.
RHYTHMS = {"vf": "(VFL", "vt": "(VT", "af": "(AFIB"}
NORMAL = "(N"


def wfdb_marks(findings: Iterable[Finding], first: int) -> Iterator[Annotation]:
    """For a stream whose `first` sample is that. They are in no order."""
    events: dict[tuple[str, int | None, int], Event] = {}  # each as it was last reported
    for finding in findings:
        if isinstance(finding, Beat):
            yield Annotation(finding.sample, label=finding.label.replace("Q", "/"))  # WFDB's paced beat
        elif isinstance(finding, Event):
            events[finding.kind, finding.index, finding.start] = finding

    yield from _rhythm_changes(list(events.values()), first)
    for event in events.values():
        yield Annotation(event.start, label=NOTE, text=f"({title(event)}")
        if event.kind == "vf":
            yield Annotation(event.start, label="[")
        if event.end is None:
            continue
        if event.kind == "vf":
            yield Annotation(event.end, label="]")
        yield Annotation(event.end, label=NOTE, text=f"{title(event)})")


def _rhythm_changes(events: Sequence[Event], first: int) -> Iterator[Annotation]:
    changes: dict[int, list[tuple[str, int]]] = defaultdict(list)  # by sample: a kind, and 1 or -1
    changes[first] = []
    for event in events:
        if event.kind in RHYTHMS:
            changes[event.start].append((event.kind, 1))
            if event.end is not None:
                changes[event.end].append((event.kind, -1))

    open_events = dict.fromkeys(RHYTHMS, 0)
    written = None
    for sample in sorted(changes):
        for kind, change in changes[sample]:
            open_events[kind] += change
        rhythm = next((RHYTHMS[kind] for kind, count in open_events.items() if count), NORMAL)
        if rhythm != written:
            yield Annotation(sample, label="+", text=rhythm)
            written = rhythm
