"""What both profiles' encoders do to bring one lead's segment within its bound.

The bound is checked on the counts that the decoder will give, made by the decoder's own functions.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.block import MISSING
from streamcoder.codec.header import Header, level_reach
from streamcoder.codec.predictor import NONE, RESIDUAL, SPIKES, DelayLines, make_delay_lines, run_filter
from streamcoder.codec.quantiser import MAX_UNIT, first_unit, try_again
from streamcoder.codec.rounding import Trials, make_trials, quantise
from streamcoder.codec.table import (
    ATOM_BITS,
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

RMS, PEAK, PRD, PRDN, LEVEL, REACH, SLACK, MICROVOLT = range(8)  # the columns of `lead_limits`
FITS, TOO_MUCH_ENERGY, WIDE_PEAK, HOPELESS = range(4)  # what `check` finds
ROUNDS = 12  # of checking and adding atoms, before the residual layer takes over
STRETCH = 24  # atoms over which the fall of the energy is measured


class Fitter(Struct):
    """Scratch space for fitting one segment at a time. Errors are in counts."""

    tables: Tables
    work: Work
    table: AtomTable
    target: Floats  # a segment: what the prediction leaves
    trials: Trials
    base: Ints  # a segment: prediction plus atoms, in FINE units
    lines: DelayLines
    tolerances: Ints  # a segment: the largest error allowed at each sample
    energy: float = 0  # the sum of squared errors allowed
    peak: int = 0  # the largest error that is allowed at every sample
    widest: int = 0  # and at some
    goal: float = 0  # the energy that the quantised atoms should leave
    mean: float = 0  # of the target
    whole: float = 0  # its energy about that
    steps: int = 0  # atoms chosen besides the constant
    left: float = 0  # the energy that they leave before quantisation
    most: int = MAX_ATOMS  # steps worth taking
    spikes: int = 0
    worst: int = 0  # the sample at which to aim the next


def make_fitter(dictionary: Dictionary) -> Fitter:
    length = dictionary.shape.length
    cap = max(1, min(length // 3, MAX_ATOMS - 1))  # beyond this the residual layer is cheaper
    tables, work = tables_for(dictionary, np.float32), make_work(dictionary, np.float32, cap)
    target, base, lines = np.zeros(length), np.zeros(length, np.int64), make_delay_lines(length)
    return Fitter(tables, work, atom_table(dictionary), target, make_trials(cap), base, lines, base.copy())


def lead_limits(header: Header) -> Floats:
    """Leads x 8: each lead's bound in counts and fractions, with infinity for what is not bounded."""
    rows = []
    for lead, bound in zip(header.signal.leads, header.bounds, strict=True):
        microvolt = abs(lead.counts_per_mv or 0) / 1000
        limits = (bound.rms, microvolt), (bound.max_error, microvolt), (bound.prd, 0.01), (bound.prdn, 0.01)
        scaled = [
            math.inf if limit is None else min(limit * scale, 2**32)
            for limit, scale in (*limits, (bound.level_error, microvolt))
        ]
        rows.append([*scaled, level_reach(header.signal.rate), 0.5 * lead.rounded, microvolt])
    return np.array(rows)


@routine
def set_allowance(fitter: Fitter, original: Counts, limits: Floats) -> bool:
    """Work out how much error a segment may have. False if it may have none."""
    present = total = 0
    for t in range(len(original)):
        present += original[t] != MISSING
        total += original[t] if original[t] != MISSING else 0
    count = max(present, 1)
    mean, spread = total / count, 0.0
    if min(limits[PRD], limits[PRDN]) < math.inf:
        for t in range(len(original)):
            spread += (original[t] - mean) ** 2 if original[t] != MISSING else 0.0
    rms, deviation = limits[RMS], math.sqrt(spread / count)
    if limits[PRD] < math.inf:
        rms = min(rms, limits[PRD] * max(math.hypot(deviation, mean) - limits[SLACK], 0))
    if limits[PRDN] < math.inf:
        rms = min(rms, limits[PRDN] * max(deviation - limits[SLACK], 0))
    # Where it costs little, stay under the peak rather than on it: a check in floats may round upward.
    peak = min(limits[PEAK] - limits[SLACK], 2**32)
    fitter.peak = max(int(peak - 1e-6 if peak >= 10 else peak + 1e-9), 0)
    rms = min(max(rms - limits[SLACK], 0), fitter.peak)
    fitter.energy = rms**2 * present * (1 - 1e-9)
    # Rounding to counts adds 1/12 a sample. With only a peak to meet, a third of it is a fair start.
    fitter.goal = min(rms, fitter.peak / 3 if rms == fitter.peak else rms) ** 2 * present - present / 12
    _set_tolerances(fitter, original, limits)
    return fitter.goal > 0


@inline
def _set_tolerances(fitter: Fitter, original: Counts, limits: Floats) -> None:
    """Amplitudes are measured where the signal is level or turns. On a slope, an error only shifts it."""
    widest = fitter.widest = fitter.peak
    reach = int(limits[REACH])
    for t in range(len(original)):
        fitter.tolerances[t] = widest
    if limits[LEVEL] == math.inf:
        return
    # Rounding the source can move both a sample and the extreme beside it.
    fitter.peak = min(max(int(limits[LEVEL] - 3 * limits[SLACK] - 1e-6), 0), widest)
    for t in range(len(original)):
        low = high = value = np.int64(original[t]).item()
        for near in original[max(t - reach, 0) : t + reach + 1]:
            low, high = (low, high) if near == MISSING else (min(low, near), max(high, near))
        fitter.tolerances[t] = min(fitter.peak + min(high - value, value - low), widest)


@routine
def start_pursuit(fitter: Fitter, original: Counts, prediction: Ints) -> None:
    """Begin on what the prediction leaves. Absent samples repeat a neighbour, which costs few atoms."""
    target = fitter.target
    whole = len(original) == len(target)
    for t in range(len(original)):
        target[t] = original[t] - prediction[t] * (1 / FINE)
        whole &= original[t] != MISSING
    if not whole:
        held = 0.0
        for t in range(len(original) - 1, -1, -1):
            held = target[t] if original[t] != MISSING else held
        for t in range(len(target)):
            held = target[t] = target[t] if t < len(original) and original[t] != MISSING else held
    mean, fitter.whole = moments(target, True)
    for t in range(len(target)):
        fitter.work.segments[0, t] = target[t] - mean
    fitter.mean = mean
    oomp.correlate_one(fitter.tables, fitter.work, 0)
    restart_pursuit(fitter)


@routine
def restart_pursuit(fitter: Fitter) -> None:
    fitter.steps, fitter.left = 0, fitter.whole
    oomp.begin(fitter.tables, fitter.work, 0)


@routine
def pursue(fitter: Fitter, goal: float) -> bool:
    """Add atoms until they leave at most `goal`. False if the cap comes first, or no atom helps."""
    _extend(fitter, MAX_ATOMS, goal)
    return fitter.left <= goal


@routine
def pursue_while_promising(fitter: Fitter, goal: float) -> bool:
    """Like `pursue`, but give up once the energy falls too slowly to reach `goal` within the cap."""
    while True:
        steps, left = fitter.steps, fitter.left
        _extend(fitter, steps + STRETCH, goal)
        if fitter.left <= goal or fitter.steps < steps + STRETCH:
            return fitter.left <= goal
        stretches = (min(fitter.most, len(fitter.work.z)) - fitter.steps) / STRETCH
        if fitter.left * (fitter.left / left) ** stretches > goal:
            return False


@routine
def add_atom(fitter: Fitter) -> bool:
    """Add one atom, if that is possible."""
    before = fitter.steps
    _extend(fitter, before + 1, 0.0)
    return fitter.steps > before


@inline
def _extend(fitter: Fitter, limit: int, goal: float) -> None:
    limit = min(limit, fitter.most, len(fitter.work.z))
    tables, work = fitter.tables, fitter.work
    fitter.steps, fitter.left = oomp.extend(tables, work, fitter.steps, limit, fitter.left, goal, 0.0)


@inline
def round_atoms(fitter: Fitter, steps: int) -> None:
    """Fill the trials with the constant and the first `steps` atoms."""
    quantise(fitter.tables, fitter.work, steps, fitter.mean * math.sqrt(len(fitter.target)), fitter.trials)


@routine
def check(fitter: Fitter, original: Counts, prediction: Ints, layers: Layers, patient: bool) -> int:
    """Decode the atoms in `layers` and compare. Narrow peaks are mended here, as spikes.

    While `patient`, a wide peak is left for the caller to mend with an atom.
    """
    errors = layers.corrections[: len(original)]
    add_atoms(fitter.table, layers, prediction, fitter.base)
    layers.mode, over = NONE, 0
    for t in range(len(original)):
        errors[t] = original[t] - to_count(fitter.base[t]) if original[t] != MISSING else 0
        over += abs(errors[t]) > fitter.tolerances[t]
    if over and patient and _find_wide_peak(fitter, errors):
        return WIDE_PEAK
    if over > len(original) // 8 + 1:
        return HOPELESS
    fitter.spikes = over
    if over:
        layers.mode, layers.unit = SPIKES, max(min(7 * fitter.peak // 4, fitter.widest, MAX_UNIT), 1)
    excess = _mend_spikes(errors, fitter.tolerances, layers.unit) if over else _energy(errors)
    if excess <= fitter.energy:
        return FITS
    fitter.goal *= min(0.995 * fitter.energy / excess, 0.995)
    return TOO_MUCH_ENERGY


@inline
def _mend_spikes(errors: Ints, tolerances: Ints, unit: int) -> float:
    """Replace the errors by the corrections of those not tolerated. Returns the energy left."""
    energy = 0.0
    for t in range(len(errors)):
        error = errors[t]
        errors[t] = (error + unit // 2) // unit if abs(error) > tolerances[t] else 0
        energy += float(error - errors[t] * unit) ** 2
    return energy


@inline
def _energy(errors: Ints) -> float:
    squares, bits = 0, 0
    for t in range(len(errors)):
        squares += errors[t] * errors[t]
        bits |= abs(errors[t])
    if bits < 2**24:
        return float(squares)
    energy = 0.0  # the quick sum may have wrapped
    for t in range(len(errors)):
        energy += float(errors[t]) ** 2
    return energy


@inline
def _find_wide_peak(fitter: Fitter, errors: Ints) -> bool:
    worst = 0.0
    for t in range(1, len(errors) - 1):
        around = (errors[t - 1] + errors[t + 1]) * (1 if errors[t] > 0 else -1)
        if abs(errors[t]) > max(fitter.tolerances[t], worst) and around > 1.3 * abs(errors[t]):
            worst, fitter.worst = abs(errors[t]), t
    return worst > 0


@routine
def aim_at_worst(fitter: Fitter) -> bool:
    """Add the atom that helps most among those that are large at the worst sample."""
    table, weights, worst = fitter.table, fitter.work.weights, fitter.worst
    for atom in range(len(table.firsts)):
        at = table.offsets[atom] + worst - table.firsts[atom]
        inside = table.offsets[atom] <= at < table.offsets[atom + 1]
        weights[atom] = 1e-6 + (abs(table.values[at]) / 2**ATOM_BITS if inside else 0.0)
    return add_atom(fitter)


@routine
def fit_residual(
    fitter: Fitter, original: Counts, guide: Ints, memory: Ints, layers: Layers, out: Counts
) -> None:
    """Meet the bound with the residual layer on top of `fitter.base`, and decode into `out`.

    A unit of 1 is lossless, so this always ends within the bound. The filter's `memory` is left as it
    is, and what it would become is in `fitter.lines.trial`.
    """
    trial, quantiser = fitter.lines.trial, fitter.lines.quantiser
    layers.mode = RESIDUAL
    first_unit(quantiser, fitter.energy, fitter.peak, len(original), layers)
    while True:
        for i in range(len(memory)):
            trial[i] = memory[i]
        run_filter(layers, fitter.base, guide, trial, fitter.lines, out, original)
        if not try_again(quantiser, layers):
            return
