"""How a column of stamps advances from row to row.

A *stamp* is a row's entry in a time column or a counter. Stamps are *steady* if each tells when its row was
sampled. They are *unsteady* if they tell when it arrived: the rows of one packet, a *burst*, then have nearly
the same stamp, and a long step leads to the next burst.
"""

from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Floats

LOSS_IN_ANY_BURST = 32  # rows; a loss of more is looked for however long the bursts are


@dataclass(frozen=True)
class Pace:
    """What a column of stamps does when nothing is wrong."""

    period: float  # from one row to the next, in the stamps' unit
    cycle: float = 0.0  # after which the stamps start again, as times of day do; 0 if they never do
    burst: float = 0.0  # the usual number of rows in a burst; 0 for steady stamps
    tolerance: float = 0.6  # in rows; a lasting delay above this is a gap
    packet: int = 1  # rows whose stamps count on from one arrival, and so share its error
    is_counter: bool = False  # the stamps count rows or packets, and so only ever go forward

    @property
    def steady(self) -> bool:
        """Whether each row has the time at which it was sampled."""
        return not self.burst

    def steps(self, stamps: Floats) -> Floats:
        """Return the distance from each stamp to the next, in periods, so that an ordinary step is 1.

        A row whose stamp is NaN is taken to come one period after the row before it.
        """
        rows = np.arange(len(stamps))
        is_stamped = np.isfinite(stamps)
        # For each row, the latest row that has a stamp. Rows before the first stamp borrow that one.
        latest = np.maximum.accumulate(np.where(is_stamped, rows, is_stamped.argmax()))
        rows_since_stamp = rows - latest

        steps = np.nan_to_num(np.diff(stamps[latest]))
        if self.cycle and self.is_counter:
            steps[steps < 0] += self.cycle
        elif self.cycle:
            # A clock may be set back a little, so only a long way back is the start of a new cycle.
            steps[steps < -self.cycle / 2] += self.cycle
        return steps / self.period + np.diff(rows_since_stamp)


def burst_tolerance(burst: float) -> float:
    """Return the least tolerance, in rows, for stamps that come in bursts of `burst` rows.

    What is lost from bursts is whole packets, so half of one tells a loss from none.
    """
    return max(min(burst / 2, LOSS_IN_ANY_BURST), 2)
