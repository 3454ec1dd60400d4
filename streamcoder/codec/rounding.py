"""Rounding a pursuit's coefficients to multiples of a step, for several steps at once.

The atoms are not orthogonal, so rounding each coefficient by itself would waste error. They are rounded from
last to first instead, each absorbing the later ones' errors (Babai's nearest plane, 1986,
doi:10.1007/BF02579403). The pursuit's Cholesky factor says how much of a later atom an earlier one can
absorb.

A *trial* is one step with one dead zone. Each lane of a vector holds a trial, so sixteen cost as much as one.
"""

from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.codec.table import FINE, MAX_COEFFICIENT, MAX_MULTIPLE, Layers
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import LANES, aligned, load, splat, store, truncated, where_greater
from streamcoder.sparse.tables import Tables, Work

TRIALS = LANES


class Trials(Struct):
    """Ways to round, side by side. The caller sets `steps` and `dead_zones`."""

    steps: Floats  # TRIALS, in FINE units
    dead_zones: Floats  # TRIALS: how far rounding leans toward 0, in steps
    multiples: Floats  # atoms x trials, the constant first
    added: Floats  # TRIALS: the energy that rounding adds, in squared counts


def make_trials(atoms: int) -> Trials:
    """Make room for the constant and `atoms` more."""
    steps, dead_zones, added = aligned((3, TRIALS), np.float64)
    return Trials(steps, dead_zones, aligned((atoms + 1, TRIALS), np.float64), added)


@routine
def quantise(tables: Tables, work: Work, count: int, level: float, trials: Trials) -> None:
    """Round the first `count` atoms, and then the constant, whose coefficient alone would be `level`."""
    multiples = trials.multiples
    zero = splat(multiples, 0)
    steps = load(trials.steps, 0)
    bias = splat(multiples, 0.5) - load(trials.dead_zones, 0)
    per_step = splat(multiples, FINE) / steps
    # The format limits both a multiple and its coefficient.
    most = splat(multiples, MAX_MULTIPLE)
    allowed = splat(multiples, MAX_COEFFICIENT) / steps
    most = where_greater(most, allowed, allowed, most)

    # From here on, all is in units of each trial's step.
    squares = zero
    constant = splat(multiples, level) * per_step
    for k in range(count - 1, -1, -1):
        # Find what the later atoms, as rounded, leave of this one's coordinate. Two sums take turns, so
        # that neither waits for its own last subtraction.
        rest = splat(multiples, work.z[k]) * per_step
        other = zero
        for later in range(count - 1, k, -1):
            share = splat(multiples, work.factor[np.uint64(later), np.uint64(k)])
            newest = rest - share * load(multiples, (later + 1) * TRIALS)
            rest = other
            other = newest
        rest = rest + other
        own = np.float64(work.factor[k, k])
        multiple = _nearest(rest * splat(multiples, 1 / own), bias, most, zero)
        store(multiples, (k + 1) * TRIALS, multiple)
        error = rest - multiple * splat(multiples, own)
        squares = squares + error * error
        constant = constant - multiple * splat(multiples, tables.means[work.chosen[k]])
    multiple = _nearest(constant, bias, most, zero)
    store(multiples, 0, multiple)
    store(trials.added, 0, (squares + (constant - multiple) * (constant - multiple)) / (per_step * per_step))


@inline
def _nearest(value: Any, bias: Any, most: Any, zero: Any) -> Any:
    """Round each lane: add `bias` to its size, limit that to `most`, drop the fraction, and keep the sign."""
    size = where_greater(value, zero, value, zero - value) + bias
    multiple = truncated(where_greater(most, size, size, most))
    return where_greater(value, zero, multiple, zero - multiple)


@inline
def atom_of_row(work: Work, row: int) -> int:
    """The atom that a row of `Trials.multiples` belongs to."""
    atom = 0  # the constant
    if row:
        atom = work.chosen[row - 1]
    return atom


@routine
def keep_trial(work: Work, count: int, trials: Trials, trial: int, layers: Layers) -> None:
    """Put a trial's atoms into `layers`, in order of index and without zeros."""
    kept = 0
    for row in range(count + 1):
        multiple = int(trials.multiples[row, trial])
        if not multiple:
            continue
        # This is an insertion sort.
        atom = atom_of_row(work, row)
        at = kept
        while at and layers.atoms[at - 1] > atom:
            layers.atoms[at] = layers.atoms[at - 1]
            layers.multiples[at] = layers.multiples[at - 1]
            at -= 1
        layers.atoms[at] = atom
        layers.multiples[at] = multiple
        kept += 1
    layers.count = kept
    layers.step = int(trials.steps[trial])
