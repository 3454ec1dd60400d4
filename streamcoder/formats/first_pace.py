"""Work out the pace of a column of stamps from its first rows.

1. Find the *long* steps, which stand out from the usual one.
2. If they are few and irregular, they are gaps among steady stamps. The period is the mean ordinary step.
3. Otherwise they lead from one burst to the next. Only the ends of bursts then say anything about the period,
   and their scatter says how large a loss must be to be believed.
4. Refine the period with a `GapFinder`, which fits it to all the rows and leaves the gaps out.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.formats.pace import LOSS_IN_ANY_BURST, Pace, burst_tolerance
from streamcoder.formats.stamps import GapFinder

_MOST_BACKWARD = 0.3  # the share of steps that may go back in a column that is said to advance
_LONG_STEP = 1.55  # usual steps; stamps rounded to 1 ms stay below it up to 640 Hz
_SHORT_STEP = 0.45  # usual steps; rows that are closer than this arrived together
_ORDINARY = 0.55  # usual steps by which an ordinary one may differ from the usual
_RARE = 2048  # rows for each long step, above which those are gaps however regular they are
_FEWEST_EDGES = 5  # of packets, by which they are known
_SMALLEST_PACKET = 8  # rows
_EXACT = 0.1  # rows of jitter, up to which the ends of bursts give the period as it is


def pace_of(stamps: Floats, cycle: float = 0.0) -> Pace | None:
    """Return the pace of a column's first `stamps`, or None if they do not advance.

    A row without a stamp is NaN. `cycle` is as in `Pace`.
    """
    rows = np.flatnonzero(np.isfinite(stamps))
    # Both are in the stamps' unit: from one stamp to the next, and the same for each row between them.
    jumps = Pace(1.0, cycle).steps(stamps[rows])
    steps = jumps / np.diff(rows)
    if not (steps > 0).any() or (steps < 0).mean() > _MOST_BACKWARD:
        return None

    usual = float(np.median(steps))
    if usual > 0 and (packet := _jittering_packet(steps / usual, rows[1:])):
        return _refined(
            Pace(usual, cycle, burst=1.0, tolerance=burst_tolerance(packet), packet=packet), stamps
        )

    # In bursts the usual step is close to 0, so a long one must also be near the step between bursts.
    long = np.flatnonzero(steps > max(_LONG_STEP * usual, _step_between_bursts(steps) / 8))
    if usual > 0 and _are_steady(steps / usual, long):
        ordinary = steps[np.abs(steps / usual - 1) < _ORDINARY]
        if len(ordinary):  # Among very few rows, the usual step may lie halfway between two unlike ones.
            return _refined(Pace(float(ordinary.mean()), cycle), stamps)
    return _unsteady_pace(stamps, rows, jumps, long, cycle)


def _jittering_packet(steps: Floats, rows: NDArray[np.intp]) -> int | None:
    """Return the rows in a packet, if the stamps count on evenly from the arrival of each.

    They then jump at the packets' edges alone, and back as well as forth. A loss never makes them fall
    behind. `steps` is in usual steps, and each leads to one of the `rows`.
    """
    is_odd = np.abs(steps - 1) > _ORDINARY
    edges = rows[is_odd]
    if len(edges) < _FEWEST_EDGES:
        return None
    packet = int(np.gcd.reduce(np.diff(edges)))
    jumps = steps[is_odd] - 1
    go_both_ways = 0.2 < (jumps < 0).mean() < 0.8
    if packet >= _SMALLEST_PACKET and go_both_ways and np.median(np.abs(jumps)) < packet / 4:
        return packet
    return None


def _step_between_bursts(steps: Floats) -> float:
    """Return the size of step in which most of the time passes. The four longest may be gaps, and are out."""
    ordered = np.sort(steps[steps > 0])[:-4]
    if not len(ordered):
        return 0.0
    totals = np.cumsum(ordered)
    return float(ordered[np.searchsorted(totals, totals[-1] / 2)])


def _are_steady(steps: Floats, long: NDArray[np.intp]) -> bool:
    """Whether the steps at the indices `long` are gaps, and not the pauses between bursts.

    `steps` is in usual steps.
    """
    short_steps = (np.abs(steps) < _SHORT_STEP).sum()
    rows_arrive_together = short_steps > max(0.02 * len(steps), 2)
    if rows_arrive_together:
        return False

    long_steps_are_rare = len(long) < 5 or len(steps) > _RARE * len(long)
    if long_steps_are_rare:
        return True

    # Packets are of one size, so their pauses come at one spacing, and take up most of the time.
    spacing = np.diff(long)
    is_usual_spacing = np.abs(spacing - np.median(spacing)) <= 1
    come_regularly = len(long) > 10 and is_usual_spacing.mean() > 0.8
    take_most_time = float(np.median(steps[long])) * len(long) >= len(steps)
    return not come_regularly and not take_most_time


def _unsteady_pace(
    stamps: Floats, rows: NDArray[np.intp], jumps: Floats, long: NDArray[np.intp], cycle: float
) -> Pace | None:
    """Return the pace of stamps of arrival. The arguments are as in `pace_of`."""
    has_bursts = len(long) > 2
    if has_bursts:
        ends = long
    else:
        ends = np.array([0, len(jumps)])
    # When each burst ended, counted from the first stamp, and in which row.
    times = np.concatenate([[0], np.cumsum(jumps)])[ends]
    places = rows[ends]

    # Measure over several bursts to thin out the jitter, and take the median to leave out the gaps.
    lag = max(1, len(ends) // 16)
    period = float(np.median((times[lag:] - times[:-lag]) / (places[lag:] - places[:-lag])))
    if period <= 0:
        return None

    burst = 1.0
    if has_bursts:
        burst = max(1.0, float(np.median(np.diff(places))))
    # By how many rows the delay typically changes from one burst to the next.
    jitter = float(np.median(np.abs(np.diff(times / period - places))))
    if not jitter > _EXACT:
        return Pace(period, cycle, burst, tolerance=2)
    tolerance = max(6 * jitter, burst_tolerance(burst))
    tolerance = min(tolerance, max(burst / 2, LOSS_IN_ANY_BURST))
    return _refined(Pace(period, cycle, burst, tolerance), stamps)


def _refined(pace: Pace, stamps: Floats) -> Pace:
    """Return `pace` with the period that fits all `stamps`."""
    gaps = GapFinder(pace)
    gaps.add(stamps, np.zeros((len(stamps), 1)))
    gaps.finish()
    return replace(pace, period=gaps.period)
