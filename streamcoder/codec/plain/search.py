"""The plain encoder: as few atoms as meet the bound, with a step fine enough to cost almost none."""

import math

from streamcoder.arrays import Counts, Floats
from streamcoder.codec import fitting
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.plain.syntax import Scratch, forget, put_array, write_lead
from streamcoder.codec.rangecoder import Coder, start_writing
from streamcoder.codec.rounding import TRIALS, keep_trial
from streamcoder.codec.table import FINE, MAX_COEFFICIENT, Layers, add_atoms
from streamcoder.kernels import kernel, routine

ROUNDING_SHARE = 0.02  # of the allowed energy, kept for quantising the coefficients
ATOMS_A_SECOND = 72  # at most: only noise needs more, and the residual layer takes that in less time
# A lossless segment still carries atoms, as many as these would take, so that sr keeps its meaning.
SKETCH_MICROVOLTS, SKETCH_PRDN = 15, 0.05


@kernel
def write_plain(
    cursor: Coder,
    fitter: Fitter,
    scratch: Scratch,
    limits: Floats,
    most: int,
    counts: Counts,
    start: int,
    end: int,
    enough: int,
) -> int:
    """See `ProfileCoder.write`."""
    start_writing(cursor)
    done, fitter.most = start, most
    while done < end and cursor.at < enough:
        length = min(len(scratch.zeros), end - done)
        put_array(cursor, len(counts))
        for lead in range(len(counts)):
            _fit_lead(fitter, scratch, limits[lead], counts[lead][done : done + length])
            write_lead(cursor, scratch, length)
        done += length
    return done


@routine
def _fit_lead(fitter: Fitter, scratch: Scratch, limits: Floats, original: Counts) -> None:
    layers = scratch.layers
    fitting.start_pursuit(fitter, original, scratch.zeros)
    if fitting.set_allowance(fitter, original, limits):
        for attempt in range(fitting.ROUNDS):
            reached = _fit_atoms(fitter, layers)
            patient = reached and attempt < fitting.ROUNDS - 3
            outcome = fitting.check(fitter, original, scratch.zeros, layers, patient)
            if outcome == fitting.FITS:
                return
            if outcome == fitting.HOPELESS or not reached:
                break
            if outcome == fitting.WIDE_PEAK:
                fitting.aim_at_worst(fitter)
    else:
        sketch = (SKETCH_MICROVOLTS * limits[fitting.MICROVOLT]) ** 2 * len(original)
        fitter.goal = max(sketch or SKETCH_PRDN**2 * fitter.left, len(original))
        _fit_atoms(fitter, layers)
        add_atoms(fitter.table, layers, scratch.zeros, fitter.base)
    decoded = scratch.counts[: len(original)]
    fitting.fit_residual(fitter, original, scratch.zeros, forget(scratch.memory), layers, decoded)


@routine
def _fit_atoms(fitter: Fitter, layers: Layers) -> bool:
    for atom in range(len(fitter.work.weights)):
        fitter.work.weights[atom] = 1
    reached = fitting.pursue(fitter, fitter.goal * (1 - ROUNDING_SHARE))
    unused, goal = fitter.goal - max(fitter.left, 0), fitter.goal
    spare = min(max(unused, ROUNDING_SHARE * goal), 4 * ROUNDING_SHARE * goal)
    trials, step = fitter.trials, min(FINE * math.sqrt(12 * spare / (fitter.steps + 1)), MAX_COEFFICIENT)
    for trial in range(TRIALS):
        trials.steps[trial], trials.dead_zones[trial], step = max(int(step), 1), 0, 0.8 * step
    fitting.round_atoms(fitter, fitter.steps)
    trial = 0
    while trial < TRIALS - 1 and trials.added[trial] > spare:
        trial += 1
    keep_trial(fitter.work, fitter.steps, trials, trial, layers)
    return reached
