"""Find rows that come twice, as when a logger writes a packet again.

A repeat begins where the stamps go back or stand still. That alone could also be a clock that was reset, so
the rows from there on must equal earlier ones in their stamps and in their values. To compare values cheaply,
each row's are folded into one number, its *digest*.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.formats.pace import Pace

# All in rows.
MAX_REPEAT = 2048  # how far back the original of a repeat is looked for
PROOF_OF_REPEAT = 4  # so many equal rows are no accident
_MAX_FLAT_REPEAT = 256  # further back, a flat line under equal stamps is a clock that was reset
_LEAST_DOUBLED_BURST = 8

_ORDINARY = 0.55  # periods by which an ordinary step may differ from one period


class Repeat(NamedTuple):
    """`length` rows to be dropped, from `row` on."""

    row: int
    length: int


def digests_of(values: Floats) -> Floats:
    """Return a number for each row of `values` (rows x leads) that is equal only for equal rows."""
    digests = np.zeros(len(values))
    # Irrational weights keep a rise in one lead from making up for a fall in another.
    weights = np.sqrt(np.arange(2, values.shape[1] + 2))
    for lead, weight in zip(values.T, weights, strict=True):
        digests += np.where(np.isnan(lead), math.pi, lead) * weight  # NaN would not equal itself
    return digests


def find_repeats(stamps: Floats, digests: Floats, pace: Pace) -> list[Repeat]:
    """Return the repeats among rows with these `stamps` and `digests`."""
    steps = np.diff(stamps)  # Step i leads to row i + 1.
    if pace.cycle:
        starts_new_cycle = np.abs(steps + pace.cycle - pace.period) < pace.period / 2
        steps[starts_new_cycle] = pace.period

    is_suspect = steps < 0
    if pace.steady:
        # In periods, with an ordinary step added at each end so that every step has two neighbours.
        padded = np.pad(steps / pace.period, 1, constant_values=1)
        is_suspect[steps == 0] = _are_copies(padded)
        repeats = _late_rows(padded)
    else:
        repeats = _doubled_bursts(steps, digests, pace)

    for row in (np.flatnonzero(is_suspect) + 1).tolist():
        if repeats and repeats[-1].row <= row < repeats[-1].row + repeats[-1].length:
            continue
        length = _repeated_from(row, stamps, digests, pace)
        if length:
            repeats.append(Repeat(row, length))
    return repeats


def _are_copies(steps: Floats) -> Flags:
    """For each of the `steps` that is 0, say whether its row may be a copy of the row before.

    Stamps like 1, 2, 2, 3 suggest a copy. In 1, 2, 2, 4 the long step makes up for the short one, so that
    one stamp is merely off. A step that is too long to be explained in that way is a gap beside a copy.
    """
    moves = np.flatnonzero(steps)
    next_move = np.searchsorted(moves, np.flatnonzero(steps == 0))
    before = moves[next_move - 1]
    after = moves[next_move]
    rows_with_this_stamp = after - before

    neighbours = steps[np.array([before, after])]
    is_ordinary = np.abs(neighbours - 1) < _ORDINARY
    is_gap = neighbours > rows_with_this_stamp + _ORDINARY
    return (is_ordinary | is_gap).all(axis=0)


def _late_rows(steps: Floats) -> list[Repeat]:
    """Of two rows that changed places, as in 1, 3, 2, 4, return the late one. Dropping it leaves a gap."""
    whole = np.rint(steps)
    is_swap = (whole[:-2] == 2) & (whole[1:-1] == -1) & (whole[2:] == 2)
    return [Repeat(row + 1, 1) for row in np.flatnonzero(is_swap).tolist()]


def _doubled_bursts(steps: Floats, digests: Floats, pace: Pace) -> list[Repeat]:
    """Find packets that come twice where all rows of a packet have one stamp, so that no step goes back."""
    edges = np.concatenate([[0], np.flatnonzero(steps) + 1, [len(steps) + 1]])
    sizes = np.diff(edges)  # of the runs of rows with one stamp
    is_large = sizes >= max(_LEAST_DOUBLED_BURST, 1.5 * pace.burst)
    is_suspect = is_large & (sizes % 2 == 0)

    repeats: list[Repeat] = []
    for row, size in zip(edges[:-1][is_suspect].tolist(), sizes[is_suspect].tolist(), strict=True):
        half = size // 2
        first_half = digests[row : row + half]
        second_half = digests[row + half : row + size]
        is_flat = not np.ptp(first_half)
        if not is_flat and (first_half == second_half).all():
            repeats.append(Repeat(row + half, half))
    return repeats


def _repeated_from(row: int, stamps: Floats, digests: Floats, pace: Pace) -> int:
    """Return how many rows from `row` on are a copy of earlier ones. That is 0 if none are."""
    reach = MAX_REPEAT
    if pace.is_counter and pace.cycle:
        # More than half a cycle back is sooner taken for a step forward.
        reach = min(int(pace.cycle // 2), MAX_REPEAT)
    earliest = max(0, row - reach)
    is_equal = (stamps[earliest:row] == stamps[row]) & (digests[earliest:row] == digests[row])

    longest = 0
    for origin in (earliest + np.flatnonzero(is_equal)).tolist():
        distance = row - origin
        comparable = min(distance, len(stamps) - row)
        original = slice(origin, origin + comparable)
        copy = slice(row, row + comparable)
        is_same = (stamps[original] == stamps[copy]) & (digests[original] == digests[copy])
        if is_same.all():
            length = comparable
        else:
            length = int(is_same.argmin())

        # A counter that wraps meets equal values by chance, and on a flat line always. So it needs more.
        if pace.is_counter:
            is_complete = length == distance
            is_near = distance <= 1
        else:
            is_complete = length == comparable
            is_near = distance <= _MAX_FLAT_REPEAT
        is_long_enough = is_complete or length >= PROOF_OF_REPEAT
        if is_long_enough and (is_near or np.ptp(digests[row : row + length])):
            longest = max(longest, length)
    return longest
