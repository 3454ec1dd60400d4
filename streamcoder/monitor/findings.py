"""What a monitor reports, and the user's limits. Positions are sample numbers, and ends are exclusive."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from operator import itemgetter
from typing import Any, Literal, NamedTuple

from streamcoder.arrays import make_plain
from streamcoder.errors import UsageError

Evidence = dict[str, float | str]  # the numbers or the cause that raised an event

Label = Literal["N", "S", "V", "Q"]  # AAMI's classes: normal, supraventricular, ventricular, paced
LABELS: tuple[Label, ...] = ("N", "S", "V", "Q")


class EventKind(NamedTuple):
    """How one kind of event is shown to people."""

    title: str
    urgency: Literal["critical", "warning", "technical"]
    explains: tuple[str, ...] = ()  # the kinds that say nothing more while an event of this one lasts


# Most urgent first.
KINDS = {
    "vf": EventKind("Ventricular fibrillation", "critical", ("vt", "fast", "slow", "shape", "noise")),
    "pause": EventKind("Pause", "critical"),
    "vt": EventKind("Ventricular tachycardia", "critical", ("fast", "shape", "noise")),
    "slow": EventKind("Slow", "warning"),
    "fast": EventKind("Fast", "warning"),
    "af": EventKind("Atrial fibrillation", "warning"),
    "shape": EventKind("Shape change", "warning"),
    "stale": EventKind("Stale", "technical"),
    "gap": EventKind("Gap", "technical"),
    "no_signal": EventKind("No signal", "technical"),
    "noise": EventKind("Noise", "technical"),
}


@dataclass(frozen=True)
class Sparsity:
    """The local sparsity ratio, samples / atoms, of one segment of the lead at `index`."""

    stream: str
    lead: str
    index: int
    start: int
    end: int
    sr: float
    stay: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {"type": "segment", **_fields_of(self), "sr": round(self.sr, 3)}


@dataclass(frozen=True)
class Beat:
    """A heartbeat, labelled N, S (supraventricular), V (ventricular) or Q (paced). `ectopic` means V."""

    stream: str
    sample: int
    ectopic: bool
    label: Label = "N"
    stay: str | None = None

    def __post_init__(self) -> None:
        if self.ectopic:
            vars(self)["label"] = "V"

    def as_json(self) -> dict[str, Any]:
        return {"type": "beat", **_fields_of(self)}


@dataclass(frozen=True)
class Event:
    """A condition of one `lead`, or of the whole stream. It is reported when raised and again when it ends.

    `raised` is the last sample that had been seen when it was raised, and `evidence` holds the numbers or
    the cause that raised it. `index` is the lead's index, as names need not differ.
    """

    stream: str
    kind: str
    start: int
    end: int | None
    raised: int
    lead: str | None = None
    evidence: Evidence = field(default_factory=dict, hash=False)
    index: int | None = None
    stay: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {"type": "event", **_fields_of(self), "evidence": dict(self.evidence)}


Finding = Sparsity | Beat | Event

_FINDING_TYPES: dict[str, type[Finding]] = {"segment": Sparsity, "beat": Beat, "event": Event}


def finding_of(json: dict[str, Any]) -> Finding | None:
    """Rebuild a finding from its `as_json`. A type or a key that a later release has added is passed over."""
    finding_type = _FINDING_TYPES.get(json["type"])
    if finding_type is None:
        return None
    values = {key.name: json[key.name] for key in fields(finding_type) if key.name != "stay"}
    return finding_type(**values, stay=json.get("stay"))


def _fields_of(finding: Finding) -> dict[str, Any]:
    """Return a finding's fields by name. A recording's findings have no stay, and do without that key."""
    values = dict(vars(finding))
    if finding.stay is None:
        del values["stay"]
    return values


def urgency_rank(kind: str) -> int:
    """Return the place of a kind of event by urgency, which is 0 for the most urgent."""
    return list(KINDS).index(kind)


def most_specific(events: Iterable[Event], now: int) -> list[Event]:
    """Choose the events that people are shown: all but those that lie mostly within others that explain them.

    The events that are still open reach to sample `now`.
    """
    spans = [(event, _span_of(event, now)) for event in events]
    causes: dict[str, list[tuple[int, int]]] = {}
    for kind in KINDS:
        if KINDS[kind].explains:
            causes[kind] = sorted(span for event, span in spans if event.kind == kind)

    shown: list[Event] = []
    for event, (start, end) in spans:
        explained = 0  # samples
        for kind, cause_spans in causes.items():
            if event.kind in KINDS[kind].explains:
                explained += _overlap(cause_spans, start, end)
        if explained <= (end - start) / 2:
            shown.append(event)
    return shown


def _span_of(event: Event, now: int) -> tuple[int, int]:
    """Return an event's start and end, at least one sample apart."""
    end = event.end
    if end is None:
        end = now
    return event.start, max(end, event.start + 1)


def _overlap(spans: list[tuple[int, int]], start: int, end: int) -> int:
    """Count the samples from `start` to `end` that lie within the sorted `spans` of one kind of event."""
    # Events of one kind on the whole stream do not overlap, so their ends are in order too.
    first = bisect_right(spans, start, key=itemgetter(1))
    last = bisect_left(spans, (end,))
    return sum(min(end, span_end) - max(start, span_start) for span_start, span_end in spans[first:last])


@dataclass(frozen=True)
class Thresholds:
    """The limits that raise events. `pause` and `stale` are seconds, `fast` and `slow` beats a minute."""

    pause: float = 4.0
    fast: float = 130.0
    slow: float = 40.0
    stale: float = 5.0

    def __post_init__(self) -> None:
        make_plain(self)
        for name, value in vars(self).items():
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if not is_number or not 0 < value < math.inf:
                raise UsageError(f"the {name} threshold must be a number above zero, not {value!r}")
        if self.slow >= self.fast:
            raise UsageError(f"the slow threshold ({self.slow:g}) must be below the fast one ({self.fast:g})")
