"""The plain encoder: as few atoms as meet the bound, with a step fine enough to cost almost none.

It follows the rounds of fitting.py, with a prediction of zero. Multiples are sent in msgpack, where a finer
step costs little. So nearly all the allowed error goes to the pursuit, and only a small share to rounding.
"""

import math

from streamcoder.arrays import Counts, Floats
from streamcoder.codec import fitting
from streamcoder.codec.allowance import MICROVOLT, set_allowance, set_tolerances
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.plain.cursor import put_array
from streamcoder.codec.plain.syntax import Scratch, forget, write_lead
from streamcoder.codec.rangecoder import Coder, start_writing
from streamcoder.codec.rounding import TRIALS, keep_trial
from streamcoder.codec.table import FINE, MAX_COEFFICIENT, Layers, add_atoms
from streamcoder.kernels import inline, kernel, routine

ROUNDING_SHARE = 0.02  # of the allowed energy, kept for quantising the coefficients
NEGLIGIBLE = 1e-6  # see `Fitter`; fine steps bear more of this than the coarse ones of the adaptive profile
STEP_RATIO = 0.8  # between each step that is tried and the one before
ATOMS_A_SECOND = 72  # at most: only noise needs more, and the residual layer takes that in less time
# A lossless segment still carries atoms, as many as this error would take, so that sr keeps its meaning.
SKETCH_MICROVOLTS = 15
SKETCH_PRDN = 0.05  # for a lead of unknown scale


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
    """See `ProfileCoder.write`. `limits` are those of `lead_limits`, and `most` is the cap on atoms."""
    start_writing(cursor)
    fitter.most = most
    done = start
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
    """Fill `scratch.layers` with atoms and corrections that meet the bound."""
    for negligible in (NEGLIGIBLE, 0.0):  # The exact pursuit is needed once in some hundred segments.
        fitter.negligible = negligible
        if _fit_with_atoms(fitter, scratch, limits, original):
            return
        if not fitting.has_lost_track(fitter, original):
            break
    decoded = scratch.counts[: len(original)]
    fitting.fit_residual(fitter, original, scratch.zeros, forget(scratch.memory), scratch.layers, decoded)


@inline
def _fit_with_atoms(fitter: Fitter, scratch: Scratch, limits: Floats, original: Counts) -> bool:
    """Choose atoms, and leave their sum in `fitter.base`. Returns whether no residual layer is needed."""
    lossy = set_allowance(fitter.allowance, original, limits)
    fitting.start_pursuit(fitter, original, scratch.zeros)
    if lossy:
        set_tolerances(fitter.allowance, original, limits)
        return _meet_with_atoms(fitter, scratch, original)
    sketch = (SKETCH_MICROVOLTS * limits[MICROVOLT]) ** 2 * len(original)
    if sketch == 0:
        sketch = SKETCH_PRDN**2 * fitter.left
    fitter.allowance.goal = max(sketch, len(original))
    _fit_atoms(fitter, scratch.layers)
    add_atoms(fitter.table, scratch.layers, scratch.zeros, fitter.base)
    return False


@inline
def _meet_with_atoms(fitter: Fitter, scratch: Scratch, original: Counts) -> bool:
    """Try to meet the bound with atoms and spikes. After a failure, the last atoms and their base stay."""
    for attempt in range(fitting.ROUNDS):
        reached = _fit_atoms(fitter, scratch.layers)
        patient = reached and attempt < fitting.PATIENT_ROUNDS
        outcome = fitting.check(fitter, original, scratch.zeros, scratch.layers, patient)
        if outcome == fitting.FITS:
            return True
        if outcome == fitting.HOPELESS or not reached:
            return False
        if outcome == fitting.WIDE_PEAK:
            fitting.aim_at_worst(fitter)
    return False


@routine
def _fit_atoms(fitter: Fitter, layers: Layers) -> bool:
    """Pursue the goal, and round with the coarsest step that fits. False if the goal was not reached."""
    goal = fitter.allowance.goal
    for atom in range(len(fitter.work.weights)):
        fitter.work.weights[atom] = 1
    reached = fitting.pursue(fitter, goal * (1 - ROUNDING_SHARE))
    unused = goal - max(fitter.left, 0)
    spare = min(max(unused, ROUNDING_SHARE * goal), 4 * ROUNDING_SHARE * goal)

    # Rounding to a step s adds about s * s / 12 for each atom. Try that step, and finer ones.
    trials = fitter.trials
    step = min(FINE * math.sqrt(12 * spare / (fitter.steps + 1)), MAX_COEFFICIENT)
    for trial in range(TRIALS):
        trials.steps[trial] = max(int(step), 1)
        trials.dead_zones[trial] = 0
        step = STEP_RATIO * step
    fitting.round_atoms(fitter, fitter.steps)
    trial = 0
    while trial < TRIALS - 1 and trials.added[trial] > spare:
        trial += 1
    keep_trial(fitter.work, fitter.steps, trials, trial, layers)
    return reached
