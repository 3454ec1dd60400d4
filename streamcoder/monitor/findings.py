"""What a monitor reports, and the user's limits. Positions are sample numbers, and ends are exclusive."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from operator import itemgetter
from typing import Any, Literal, NamedTuple

from streamcoder.arrays import make_plain
from streamcoder.errors import UsageError

Evidence = dict[str, float | str]

Label = Literal["N", "S", "V", "Q"]  # AAMI's classes: normal, supraventricular, ventricular, paced
LABELS: tuple[Label, ...] = ("N", "S", "V", "Q")


class EventKind(NamedTuple):
    """`explains` lists the kinds that say nothing more while an event of this one lasts."""

    title: str
    urgency: Literal["critical", "warning", "technical"]
    explains: tuple[str, ...] = ()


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

    def as_json(self) -> dict[str, Any]:
        return {"type": "segment", **vars(self), "sr": round(self.sr, 3)}


@dataclass(frozen=True)
class Beat:
    """A heartbeat, labelled N, S (supraventricular), V (ventricular) or Q (paced). `ectopic` means V."""

    stream: str
    sample: int
    ectopic: bool
    label: Label = "N"

    def __post_init__(self) -> None:
        if self.ectopic:
            vars(self)["label"] = "V"

    def as_json(self) -> dict[str, Any]:
        return {"type": "beat", **vars(self)}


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

    def as_json(self) -> dict[str, Any]:
        return {"type": "event", **vars(self), "evidence": dict(self.evidence)}


Finding = Sparsity | Beat | Event


def finding_of(json: dict[str, Any]) -> Finding | None:
    """The reverse of `as_json`. A type or a key that a later release has added is passed over."""
    types: dict[str, type[Finding]] = {"segment": Sparsity, "beat": Beat, "event": Event}
    if (kind := types.get(json["type"])) is None:
        return None
    return kind(**{key.name: json[key.name] for key in fields(kind)})


def urgency_rank(kind: str) -> int:
    """0 for the most urgent."""
    return list(KINDS).index(kind)


def most_specific(events: Iterable[Event], now: int) -> list[Event]:
    """Those that people are shown: not one that lies mostly within others that explain it.

    The events that are still open reach to sample `now`.
    """
    spans = [
        (event, event.start, max(now if event.end is None else event.end, event.start + 1))
        for event in events
    ]
    # Events of one kind on the whole stream do not overlap, so their ends are in order too.
    causes = {
        kind: sorted(span[1:] for span in spans if span[0].kind == kind)
        for kind in KINDS
        if KINDS[kind].explains
    }

    def is_explained(event: Event, start: int, end: int) -> bool:
        overlaps = (
            min(end, last) - max(start, first)
            for kind, own in causes.items()
            if event.kind in KINDS[kind].explains
            for first, last in own[bisect_right(own, start, key=itemgetter(1)) : bisect_left(own, (end,))]
        )
        return sum(overlaps) > (end - start) / 2

    return [span[0] for span in spans if not is_explained(*span)]


@dataclass(frozen=True)
class Thresholds:
    """`pause` and `stale` are in seconds, `fast` and `slow` in beats a minute."""

    pause: float = 4.0
    fast: float = 130.0
    slow: float = 40.0
    stale: float = 5.0

    def __post_init__(self) -> None:
        make_plain(self)
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise UsageError(f"the {name} threshold must be a number above zero, not {value!r}")
        if self.slow >= self.fast:
            raise UsageError(f"the slow threshold ({self.slow:g}) must be below the fast one ({self.fast:g})")
