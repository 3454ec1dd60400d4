"""Rounding a pursuit's coefficients to multiples of a step, for several steps at once."""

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
    added: Floats  # TRIALS: the energy that rounding adds


def make_trials(atoms: int) -> Trials:
    steps, dead_zones, added = aligned((3, TRIALS), np.float64)
    return Trials(steps, dead_zones, aligned((atoms + 1, TRIALS), np.float64), added)


@routine
def quantise(tables: Tables, work: Work, count: int, level: float, trials: Trials) -> None:
    """Round the first `count` atoms, and then the constant, whose coefficient alone would be `level`.

    They go from last to first, each absorbing the later ones' errors (Babai's nearest plane, 1986,
    doi:10.1007/BF02579403).
    """
    multiples, zero = trials.multiples, splat(trials.added, 0)
    steps, bias = load(trials.steps, 0), splat(multiples, 0.5) - load(trials.dead_zones, 0)
    per_step, most = splat(multiples, FINE) / steps, splat(multiples, MAX_MULTIPLE)
    allowed = splat(multiples, MAX_COEFFICIENT) / steps
    most = where_greater(most, allowed, allowed, most)
    squares, constant = zero, splat(multiples, level) * per_step  # from here on, in units of the step
    for k in range(count - 1, -1, -1):
        rest, other = splat(multiples, work.z[k]) * per_step, zero
        for later in range(count - 1, k, -1):
            share = splat(multiples, work.factor[np.uint64(later), np.uint64(k)])
            rest, other = other, rest - share * load(multiples, (later + 1) * TRIALS)
        rest, own = rest + other, np.float64(work.factor[k, k])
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
    size = where_greater(value, zero, value, zero - value) + bias
    multiple = truncated(where_greater(most, size, size, most))
    return where_greater(value, zero, multiple, zero - multiple)


@routine
def keep_trial(work: Work, count: int, trials: Trials, trial: int, layers: Layers) -> None:
    """Put a trial's atoms into `layers`, in order of index and without zeros."""
    kept = 0
    for k in range(count + 1):
        multiple = int(trials.multiples[k, trial])
        if multiple:
            atom, at = work.chosen[k - 1] if k else 0, kept
            while at and layers.atoms[at - 1] > atom:
                layers.atoms[at], layers.multiples[at] = layers.atoms[at - 1], layers.multiples[at - 1]
                at -= 1
            layers.atoms[at], layers.multiples[at] = atom, multiple
            kept += 1
    layers.count, layers.step = kept, int(trials.steps[trial])
