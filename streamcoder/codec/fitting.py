"""What both profiles' encoders do to bring one lead's segment within its bound.

1. allowance.py says how much error the segment may have.
2. `start_pursuit` and `pursue` choose atoms for what the prediction leaves.
3. `round_atoms` turns their coefficients into multiples of a step.
4. `check` decodes the result, and mends narrow peaks of error as spikes. Too much energy lowers the goal, and
   a wide peak asks for `aim_at_worst`. Either way the caller goes back to pursuing, for up to ROUNDS rounds.
5. If atoms do not do it, a residual layer can meet any bound.

The bound is checked on the counts that the decoder will give, made by the decoder's own functions. An
*energy* is a sum of squared errors, in counts.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints, int_zeros
from streamcoder.block import MISSING
from streamcoder.codec.allowance import Allowance, make_allowance
from streamcoder.codec.predictor import NONE, RESIDUAL, SPIKES, DelayLines, make_delay_lines, run_filter
from streamcoder.codec.quantiser import MAX_UNIT, first_unit, try_again
from streamcoder.codec.rounding import Trials, make_trials, quantise
from streamcoder.codec.table import (
    FINE,
    MAX_ATOMS,
    AtomTable,
    Layers,
    add_atoms,
    atom_table,
    to_count,
)
from streamcoder.kernels import Struct, inline, routine
from streamcoder.sparse import Dictionary, oomp
from streamcoder.sparse.pursuit import moments
from streamcoder.sparse.tables import Tables, Work, make_work, tables_for

FITS, TOO_MUCH_ENERGY, WIDE_PEAK, HOPELESS = range(4)  # what `check` finds
ROUNDS = 12  # of checking and adding atoms, before the residual layer takes over
PATIENT_ROUNDS = ROUNDS - 3  # After these, a wide peak is mended with spikes like a narrow one.
STRETCH = 24  # atoms over which the fall of the energy is measured
SAMPLES_A_SPIKE = 8  # With spikes more often than this, the atoms are given up.
CAUTION = 0.995  # After a miss, the goal is set this far below what would just have met the bound.
WIDE = 1.3  # A peak is wide if its two neighbours' errors sum to this many times its own.
LEAST_NORM = 0.01  # Dropping shares blurs an atom's squared norm by about this, so none counts as less.
LOST_TRACK = 2.0  # times the energy that is expected
EXACT_ERRORS = 2**24  # The squares of a segment's errors below this sum within 64 bits.


class Fitter(Struct):
    """Scratch space for fitting one segment at a time."""

    tables: Tables
    work: Work
    table: AtomTable
    allowance: Allowance
    target: Floats  # a segment: what the prediction leaves, in counts
    trials: Trials
    base: Ints  # a segment: prediction plus atoms, in FINE units
    lines: DelayLines
    mean: float = 0  # of the target
    whole: float = 0  # its energy about that
    steps: int = 0  # atoms chosen besides the constant
    left: float = 0  # the energy that they leave before quantisation
    most: int = MAX_ATOMS  # steps worth taking
    negligible: float = 0  # of the goal: the energy of a share that the pursuit drops
    spikes: int = 0  # that the last check needed
    worst: int = 0  # the sample at which to aim the next atom


def make_fitter(dictionary: Dictionary) -> Fitter:
    length = dictionary.shape.length
    cap = max(1, min(length // 3, MAX_ATOMS - 1))  # Beyond this many atoms, the residual layer is cheaper.
    return Fitter(
        tables=tables_for(dictionary, np.float32),
        work=make_work(dictionary, np.float32, cap),
        table=atom_table(dictionary),
        allowance=make_allowance(length),
        target=np.zeros(length),
        trials=make_trials(cap),
        base=int_zeros(length),
        lines=make_delay_lines(length),
    )


@routine
def start_pursuit(fitter: Fitter, original: Counts, prediction: Ints) -> None:
    """Begin on what the `prediction`, in FINE units, leaves of the `original`."""
    target = fitter.target
    complete = len(original) == len(target)
    for t in range(len(original)):
        target[t] = original[t] - prediction[t] * (1 / FINE)
        complete &= original[t] != MISSING
    if not complete:
        _fill_absent(target, original)
    mean, fitter.whole = moments(target, True)
    for t in range(len(target)):
        fitter.work.segments[0, t] = target[t] - mean
    fitter.mean = mean
    oomp.correlate_one(fitter.tables, fitter.work, 0)
    restart_pursuit(fitter)


@inline
def _fill_absent(target: Floats, original: Counts) -> None:
    """Let missing samples, and those past a short segment's end, repeat a neighbour. That costs few atoms."""
    held = 0.0
    for t in range(len(original) - 1, -1, -1):  # This ends on the first sample that is present.
        if original[t] != MISSING:
            held = target[t]
    for t in range(len(target)):
        if t < len(original) and original[t] != MISSING:
            held = target[t]
        target[t] = held


@routine
def restart_pursuit(fitter: Fitter) -> None:
    """Forget the atoms chosen, but keep the target."""
    fitter.steps = 0
    fitter.left = fitter.whole
    fitter.work.floor = LEAST_NORM
    fitter.work.negligible = fitter.negligible * fitter.allowance.goal
    oomp.begin(fitter.tables, fitter.work, 0)


@routine
def has_lost_track(fitter: Fitter, original: Counts) -> bool:
    """Whether the atoms in `fitter.base` leave far more than the pursuit believes.

    Among nearly dependent atoms, the shares that it has dropped can add up to that.
    """
    energy = 0.0
    for t in range(len(original)):
        if original[t] != MISSING:
            energy += float(original[t] - to_count(fitter.base[t])) ** 2
    return energy > LOST_TRACK * max(fitter.left, fitter.allowance.goal)


@routine
def pursue(fitter: Fitter, goal: float) -> bool:
    """Add atoms until they leave at most `goal`. False if the cap comes first, or no atom helps."""
    _extend(fitter, MAX_ATOMS, goal)
    return fitter.left <= goal


@routine
def pursue_while_promising(fitter: Fitter, goal: float) -> bool:
    """Like `pursue`, but give up once the energy falls too slowly to reach `goal` within the cap."""
    while True:
        limit = fitter.steps + STRETCH
        left_before = fitter.left
        _extend(fitter, limit, goal)
        if fitter.left <= goal:
            return True
        if fitter.steps < limit:
            return False
        # Suppose that each further stretch leaves the same share of the energy as this one did.
        stretches = (min(fitter.most, len(fitter.work.z)) - fitter.steps) / STRETCH
        if fitter.left * (fitter.left / left_before) ** stretches > goal:
            return False


@routine
def add_atom(fitter: Fitter) -> bool:
    """Add one atom, if that is possible."""
    before = fitter.steps
    _extend(fitter, before + 1, 0.0)
    return fitter.steps > before


@inline
def _extend(fitter: Fitter, limit: int, goal: float) -> None:
    work = fitter.work
    limit = min(limit, fitter.most, len(work.z))
    fitter.steps, fitter.left = oomp.extend(fitter.tables, work, fitter.steps, limit, fitter.left, goal)


@inline
def round_atoms(fitter: Fitter, steps: int) -> None:
    """Fill the trials with the constant and the first `steps` atoms."""
    level = fitter.mean * math.sqrt(len(fitter.target))
    quantise(fitter.tables, fitter.work, steps, level, fitter.trials)


@routine
def check(fitter: Fitter, original: Counts, prediction: Ints, layers: Layers, patient: bool) -> int:
    """Decode the atoms in `layers` into `fitter.base`, and compare. Narrow peaks are mended here, as spikes.

    While `patient`, a wide peak is left for the caller to mend with an atom.
    """
    allowance = fitter.allowance
    errors = layers.corrections[: len(original)]
    add_atoms(fitter.table, layers, prediction, fitter.base)
    layers.mode = NONE
    over = 0  # samples beyond their tolerance
    for t in range(len(original)):
        error = 0
        if original[t] != MISSING:
            error = original[t] - to_count(fitter.base[t])
        errors[t] = error
        over += abs(error) > allowance.tolerances[t]
    if over and patient and _find_wide_peak(fitter, errors):
        return WIDE_PEAK
    if over > len(original) // SAMPLES_A_SPIKE + 1:
        return HOPELESS
    fitter.spikes = over
    if over:
        layers.mode = SPIKES
        # A spike leaves at most half a unit, so any unit below twice the peak will do.
        layers.unit = max(min(7 * allowance.peak // 4, allowance.widest, MAX_UNIT), 1)
        energy = _mend_spikes(errors, allowance.tolerances, layers.unit)
    else:
        energy = _energy(errors)
    if energy <= allowance.energy:
        return FITS
    allowance.goal *= min(CAUTION * allowance.energy / energy, CAUTION)
    return TOO_MUCH_ENERGY


@inline
def _mend_spikes(errors: Ints, tolerances: Ints, unit: int) -> float:
    """Replace the errors by the corrections of those not tolerated. Returns the energy left."""
    energy = 0.0
    for t in range(len(errors)):
        error = errors[t]
        correction = 0
        if abs(error) > tolerances[t]:
            correction = (error + unit // 2) // unit
        errors[t] = correction
        energy += float(error - correction * unit) ** 2
    return energy


@inline
def _energy(errors: Ints) -> float:
    """The sum of squares. It is taken in integers, which is quicker, unless those may have wrapped."""
    squares = 0
    bits = 0
    for t in range(len(errors)):
        squares += errors[t] * errors[t]
        bits |= abs(errors[t])
    if bits < EXACT_ERRORS:
        return float(squares)
    energy = 0.0
    for t in range(len(errors)):
        energy += float(errors[t]) ** 2
    return energy


@inline
def _find_wide_peak(fitter: Fitter, errors: Ints) -> bool:
    """Set `fitter.worst` to the largest wide peak that is not tolerated. False if there is none."""
    tolerances = fitter.allowance.tolerances
    worst = 0.0
    for t in range(1, len(errors) - 1):
        size = abs(errors[t])
        if size > max(tolerances[t], worst):
            around = errors[t - 1] + errors[t + 1]  # counted in the peak's own direction
            if errors[t] < 0:
                around = -around
            if around > WIDE * size:
                worst = size
                fitter.worst = t
    return worst > 0


@routine
def aim_at_worst(fitter: Fitter) -> bool:
    """Add the atom that helps most among those that are large at the worst sample."""
    oomp.favour_sample(fitter.tables, fitter.work, fitter.worst)
    return add_atom(fitter)


@routine
def fit_residual(
    fitter: Fitter, original: Counts, guide: Ints, memory: Ints, layers: Layers, out: Counts
) -> None:
    """Meet the bound with predictor.py's residual layer on top of `fitter.base`, and decode into `out`.

    A unit of 1 is lossless, so this always ends within the bound. Each attempt starts from a copy of the
    filter's `memory`.
    """
    trial = fitter.lines.trial
    quantiser = fitter.lines.quantiser
    layers.mode = RESIDUAL
    first_unit(quantiser, fitter.allowance.energy, fitter.allowance.peak, len(original), layers)
    while True:
        for i in range(len(memory)):
            trial[i] = memory[i]
        run_filter(layers, fitter.base, guide, trial, fitter.lines, out, original)
        if not try_again(quantiser, layers):
            return
