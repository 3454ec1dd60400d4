"""The adaptive encoder's choice of atoms: those, and that step, which meet the bound in the fewest bits.

It follows the rounds of fitting.py. The range coder's present odds give each atom a price in bits, and the
pursuit divides each gain by that, so it prefers the atoms that are cheap to name.

A coarse step makes coefficients cheap, but adds error that further atoms must take away. So several steps are
tried side by side. Atoms are added one at a time until each step meets the goal, and the cheapest is kept.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Singles
from streamcoder.codec import fitting
from streamcoder.codec.adaptive import atoms
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.fitting import FITS, HOPELESS, PATIENT_ROUNDS, ROUNDS, WIDE_PEAK, Fitter
from streamcoder.codec.rounding import TRIALS, atom_of_row, keep_trial
from streamcoder.codec.table import FINE, Layers, make_layers
from streamcoder.kernels import Struct, inline, routine

SIZE_BITS = 2.5  # about what an atom's coefficient costs
SPIKE_BITS = 14  # about what a spike costs
DEAD_ZONES = (0.2, 0.04)  # how far rounding leans toward zero; each step is tried with both

# A greedy pursuit is seldom the cheapest. One of fewer than SHORT atoms is repeated, with the atoms that it
# found valued at the share SHUNNED. A repeat may gamble on how the counts round, with a goal GAMBLE as high.
SHORT = 18
SHUNNED = 0.88
GAMBLE = 1.01


class Prices(Struct):
    """What atoms cost in the lead's segment that is being fitted."""

    names: Singles  # the bits that name each atom
    cell_of: NDArray[np.uint32]  # each atom's cell
    rival: Layers  # scratch space for another choice of atoms
    bits: float = 0  # of the atoms and spikes chosen


def make_prices(layout: Layout) -> Prices:
    sizes = np.diff(layout.cell_starts)
    cell_of = np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
    return Prices(np.zeros(len(cell_of), np.float32), cell_of, make_layers(layout.length))


@routine
def fit_atoms(state: State, prices: Prices, fitter: Fitter, lead: int, original: Counts) -> float:
    """Meet the bound with atoms and spikes. Returns about their bits, or infinity if that fails."""
    layers = state.layers
    prediction = state.memory.prediction
    overhead = atoms.price_atoms(state.layout, state.model, lead, prices.names)
    fitting.start_pursuit(fitter, original, prediction)
    fewest = 0  # The atoms up to the last that was aimed at a peak must stay.
    for attempt in range(ROUNDS):
        for atom in range(len(prices.names)):
            cost = max(prices.names[atom], np.float32(0)) + np.float32(SIZE_BITS)
            fitter.work.weights[atom] = np.float32(1) / cost
        if not fitting.pursue_while_promising(fitter, fitter.allowance.goal):
            break
        bits = _choose_step(state, prices, fitter, lead, fewest, layers)
        if bits == math.inf:
            break
        outcome = fitting.check(fitter, original, prediction, layers, attempt < PATIENT_ROUNDS)
        if outcome == FITS:
            prices.bits = bits + SPIKE_BITS * fitter.spikes
            if layers.count > 0:
                return prices.bits + overhead
            return prices.bits
        if outcome == HOPELESS:
            break
        if outcome == WIDE_PEAK:
            fitting.aim_at_worst(fitter)
            fewest = fitter.steps
    return math.inf


@routine
def improve_atoms(state: State, prices: Prices, fitter: Fitter, lead: int, original: Counts) -> None:
    """After `fit_atoms`, look for others that meet the bound in fewer bits. Fewer atoms get more tries."""
    if not fitter.steps:
        return
    layers = state.layers
    rival = prices.rival
    prediction = state.memory.prediction
    least = prices.bits
    goal = GAMBLE * fitter.allowance.goal
    disturbed = False
    for _ in range((SHORT - fitter.steps) // 3):
        for k in range(fitter.steps):
            fitter.work.weights[fitter.work.chosen[k]] *= SHUNNED
        fitting.restart_pursuit(fitter)
        fitter.allowance.goal = goal
        if not fitting.pursue(fitter, goal):
            break
        bits = _choose_step(state, prices, fitter, lead, 0, rival)
        if bits >= least:
            continue
        outcome = fitting.check(fitter, original, prediction, rival, False)
        disturbed = True
        bits += SPIKE_BITS * fitter.spikes
        if outcome == FITS and bits < least:
            least = bits
            _copy_atoms(rival, layers)
    if disturbed:  # The base and the spikes must be those of the atoms kept.
        fitting.check(fitter, original, prediction, layers, False)


@inline
def _copy_atoms(source: Layers, target: Layers) -> None:
    target.count = source.count
    target.step = source.step
    for k in range(source.count):
        target.atoms[k] = source.atoms[k]
        target.multiples[k] = source.multiples[k]


@routine
def _choose_step(
    state: State, prices: Prices, fitter: Fitter, lead: int, fewest: int, layers: Layers
) -> float:
    """Try several steps, each with as many atoms as it needs. Keeps the cheapest, and returns its bits."""
    goal = fitter.allowance.goal
    z = fitter.work.z

    # An earlier round may have left more atoms than the goal needs before rounding.
    needed = fitter.steps
    left = fitter.left
    while needed > fewest and left + z[needed - 1] ** 2 <= goal:
        needed -= 1
        left += z[needed] ** 2

    # The best step is about the size of the smallest coefficient worth sending. Steps are three an octave.
    natural = 0.45 * math.sqrt(goal)
    if needed:
        natural = min(natural, abs(z[needed - 1]))
    middle = min(int(3 * math.log2(max(1.2 * natural * FINE, 1.0)) + 0.5), atoms.MAX_STEP_INDEX)

    # With few atoms, more steps are tried. If none of them will do, go on to finer ones.
    if needed < 8:
        reach = 4
    elif needed < 24:
        reach = 2
    else:
        reach = 1
    top = min(middle + reach, atoms.MAX_STEP_INDEX)
    bottom = middle - min(reach, 2)
    bits = math.inf
    while top >= 0 and bits == math.inf:
        bits = _try_steps(state, prices, fitter, lead, needed, left, top, max(bottom, 0), layers)
        top = bottom - 1
        bottom -= 3
    return bits


@inline
def _try_steps(
    state: State,
    prices: Prices,
    fitter: Fitter,
    lead: int,
    needed: int,
    left: float,
    top: int,
    bottom: int,
    layers: Layers,
) -> float:
    """Try the step indices from `top` down to `bottom`. Returns the fewest bits, or infinity if none fits.

    The `needed` atoms leave the energy `left`. More are added until each step meets the goal once rounded,
    with either dead zone. The cheapest trial is put into `layers`.
    """
    trials = fitter.trials
    for trial in range(TRIALS):
        trials.steps[trial] = atoms.step_of(max(top - trial // 2, 0))
        trials.dead_zones[trial] = DEAD_ZONES[trial % 2]
    step_count = top - bottom + 1
    waiting = (1 << step_count) - 1  # a bit for each step that has not met the goal yet
    least = math.inf
    best_count = 0
    best_trial = 0
    for count in range(needed, needed + 4 + needed // 3):
        fitting.round_atoms(fitter, count)
        unmet = waiting  # Both dead zones of a step get their turn with this many atoms.
        for trial in range(2 * step_count):
            step_bit = 1 << (trial // 2)
            if unmet & step_bit and left + trials.added[trial] <= fitter.allowance.goal:
                waiting &= ~step_bit
                bits = _trial_bits(state, prices, fitter, lead, count, trial, top - trial // 2)
                if bits < least:
                    least = bits
                    best_count = count
                    best_trial = trial
        # Further atoms would serve only coarser steps, which seldom make up for more than these.
        far_past_best = least < math.inf and count > best_count + needed // 16
        if not waiting or far_past_best:
            break
        if count == fitter.steps and not fitting.add_atom(fitter):
            break
        left -= fitter.work.z[count] ** 2
    if least < math.inf:
        fitting.round_atoms(fitter, best_count)
        keep_trial(fitter.work, best_count, trials, best_trial, layers)
    return least


@inline
def _trial_bits(
    state: State, prices: Prices, fitter: Fitter, lead: int, count: int, trial: int, step_index: int
) -> float:
    """About what it costs to send a trial of the constant and `count` atoms, with its step."""
    layout = state.layout
    model = state.model
    bits = 0.0
    for row in range(count + 1):
        size = int(abs(fitter.trials.multiples[row, trial]))
        if size:
            atom = atom_of_row(fitter.work, row)
            cell = np.int64(prices.cell_of[atom]).item()
            bits += prices.names[atom] + atoms.size_bits(layout, model, lead, cell, size, step_index)
    if bits:  # Without atoms, no step is sent.
        bits += atoms.step_bits(model, lead, step_index)
    return bits
