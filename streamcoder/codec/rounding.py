"""Rounding a pursuit's coefficients to multiples of a step, for several steps at once.

The atoms are not orthogonal, so rounding each coefficient by itself would waste error. They are rounded from
last to first instead, each absorbing the later ones' errors (Babai's nearest plane, 1986,
doi:10.1007/BF02579403). The pursuit's Cholesky factor says how much of a later atom an earlier one can
absorb.

A *trial* is one step with one dead zone. Each lane of a vector holds a trial, so sixteen cost as much as one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    atoms: NDArray[np.int32]  # scratch space for those that a trial keeps


def make_trials(atoms: int) -> Trials:
    """Make room for the constant and `atoms` more."""
    steps, dead_zones, added = aligned((3, TRIALS), np.float64)
    multiples = aligned((atoms + 1, TRIALS), np.float64)
    return Trials(steps, dead_zones, multiples, added, np.zeros(atoms + 1, np.int32))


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

    # From here on, all is in units of each trial's step. Until an atom is rounded, its row of `multiples`
    # holds what the later atoms, as rounded, leave of its coordinate.
    factor = work.factor
    for k in range(count):
        store(multiples, (k + 1) * TRIALS, splat(multiples, work.z[k]) * per_step)
    squares = zero
    constant = splat(multiples, level) * per_step
    for k in range(count - 1, -1, -1):
        rest = load(multiples, (k + 1) * TRIALS)
        own = np.float64(factor.diagonal[k])
        multiple = _nearest(rest * splat(multiples, 1 / own), bias, most, zero)
        store(multiples, (k + 1) * TRIALS, multiple)
        for i in range(factor.counts[k]):
            at = (np.int64(factor.earlier[k, i]).item() + 1) * TRIALS
            store(multiples, at, load(multiples, at) - multiple * splat(multiples, factor.shares[k, i]))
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
    atoms = trials.atoms
    kept = 0
    for row in range(count + 1):
        atoms[kept] = atom_of_row(work, row)
        kept += trials.multiples[row, trial] != 0
    for row in range(count + 1):
        multiple = int(trials.multiples[row, trial])
        if not multiple:
            continue
        # Counting the atoms before each one takes no branches, and so less time than a sort.
        atom = np.int32(atom_of_row(work, row))
        place = np.int32(0)
        for k in range(kept):
            place = np.int32(place + (atoms[k] < atom))
        layers.atoms[place] = atom
        layers.multiples[place] = multiple
    layers.count = kept
    layers.step = int(trials.steps[trial])
