"""What a monitor reports. Positions are sample numbers, and ends are exclusive."""

from dataclasses import dataclass, field
from typing import Any

Evidence = dict[str, float | str]

KINDS = ("stale", "gap", "shape", "pause", "fast", "slow", "no_signal", "noise")  # most urgent first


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
    """A heartbeat. `ectopic` says that it looks ventricular."""

    stream: str
    sample: int
    ectopic: bool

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
