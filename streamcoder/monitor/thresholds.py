"""The limits that a user sets."""

import math
from dataclasses import dataclass

from streamcoder.errors import UsageError


@dataclass(frozen=True)
class Thresholds:
    """`pause` and `stale` are in seconds, `fast` and `slow` in beats a minute."""

    pause: float = 4.0
    fast: float = 130.0
    slow: float = 40.0
    stale: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise UsageError(f"the {name} threshold must be a number above zero, not {value!r}")
        if self.slow >= self.fast:
            raise UsageError(f"the slow threshold ({self.slow:g}) must be below the fast one ({self.fast:g})")
