"""What a monitor reports, and the user's limits. Positions are sample numbers, and ends are exclusive."""

import math
from dataclasses import dataclass, field
from typing import Any

from streamcoder.arrays import make_plain
from streamcoder.errors import UsageError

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
