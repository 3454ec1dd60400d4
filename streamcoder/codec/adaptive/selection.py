"""The adaptive encoder's choice of atoms: those, and that step, which meet the bound in the fewest bits."""

import math

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Singles
from streamcoder.codec import fitting
from streamcoder.codec.adaptive import atoms
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import ContextModel
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.fitting import FITS, HOPELESS, ROUNDS, WIDE_PEAK, Fitter
from streamcoder.codec.rounding import TRIALS, keep_trial
from streamcoder.codec.table import FINE, Layers, make_layers
from streamcoder.kernels import Struct, inline, routine

SIZE_BITS, SPIKE_BITS = 2.5, 14  # about what an atom's coefficient and a spike cost
DEAD_ZONES = 0.2, 0.04  # how far rounding leans toward zero, where the bound allows
# A greedy pursuit is seldom the cheapest. A short one is repeated, with its atoms valued at this share.
SHORT, SHUNNED = 18, 0.88


class Prices(Struct):
    names: Singles  # the bits that name each atom
    cell_of: NDArray[np.uint32]
    rival: Layers  # scratch space for another choice of atoms
    bits: float = 0  # of the atoms and spikes chosen


def make_prices(layout: Layout) -> Prices:
    sizes = np.diff(layout.cell_starts)
    cell_of = np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
    return Prices(np.zeros(len(cell_of), np.float32), cell_of, make_layers(layout.length))


@routine
def fit_atoms(state: State, prices: Prices, fitter: Fitter, lead: int, original: Counts) -> float:
    """Meet the bound with atoms and spikes. Returns about their bits, or infinity if that fails."""
    layers, prediction = state.layers, state.memory.prediction
    overhead = atoms.price_atoms(state.layout, state.model, lead, prices.names)
    fitting.start_pursuit(fitter, original, prediction)
    fewest = 0
    for attempt in range(ROUNDS):
        for atom in range(len(prices.names)):
            cost = max(prices.names[atom], np.float32(0)) + np.float32(SIZE_BITS)
            fitter.work.weights[atom] = np.float32(1) / cost
        if not fitting.pursue_while_promising(fitter, fitter.goal):
            break
        bits = _choose_step(state, prices, fitter, lead, fewest, layers)
        if bits == math.inf:
            break
        outcome = fitting.check(fitter, original, prediction, layers, attempt < ROUNDS - 3)
        if outcome == FITS:
            prices.bits = bits + SPIKE_BITS * fitter.spikes
            return prices.bits + overhead * (layers.count > 0)
        if outcome == HOPELESS:
            break
        if outcome == WIDE_PEAK:
            fitting.aim_at_worst(fitter)
            fewest = fitter.steps
    return math.inf


@routine
def improve_atoms(state: State, prices: Prices, fitter: Fitter, lead: int, original: Counts) -> None:
    """After `fit_atoms`, look for others that meet the bound in fewer bits."""
    layers, rival, prediction, disturbed = state.layers, prices.rival, state.memory.prediction, False
    least, goal = prices.bits, 1.01 * fitter.goal  # a repeat may gamble on how the counts round
    for _ in range((SHORT - fitter.steps) // 3 if fitter.steps else 0):
        for k in range(fitter.steps):
            fitter.work.weights[fitter.work.chosen[k]] *= SHUNNED
        fitting.restart_pursuit(fitter)
        fitter.goal = goal
        if not fitting.pursue(fitter, fitter.goal):
            break
        bits = _choose_step(state, prices, fitter, lead, 0, rival)
        if bits >= least:
            continue
        fits, disturbed = fitting.check(fitter, original, prediction, rival, False) == FITS, True
        if fits and bits + SPIKE_BITS * fitter.spikes < least:
            least, layers.count, layers.step = bits + SPIKE_BITS * fitter.spikes, rival.count, rival.step
            for k in range(rival.count):
                layers.atoms[k], layers.multiples[k] = rival.atoms[k], rival.multiples[k]
    if disturbed:  # the base and the spikes must be those of the atoms kept
        fitting.check(fitter, original, prediction, layers, False)


@routine
def _choose_step(
    state: State, prices: Prices, fitter: Fitter, lead: int, fewest: int, layers: Layers
) -> float:
    """Try several steps, each with as many atoms as it needs. Keeps the cheapest, and returns its bits."""
    z, needed, left = fitter.work.z, fitter.steps, fitter.left
    while needed > fewest and left + z[needed - 1] ** 2 <= fitter.goal:
        needed -= 1
        left += z[needed] ** 2
    # The best step is about the size of the smallest coefficient worth sending.
    natural = min(0.45 * math.sqrt(fitter.goal), abs(z[needed - 1]) if needed else math.inf)
    middle = min(int(3 * math.log2(max(1.2 * natural * FINE, 1.0)) + 0.5), atoms.MAX_STEP_INDEX)
    reach = 4 if needed < 8 else 2 if needed < 24 else 1
    top, bottom, bits = min(middle + reach, atoms.MAX_STEP_INDEX), middle - min(reach, 2), math.inf
    while top >= 0 and bits == math.inf:
        bits = _try_steps(state, prices, fitter, lead, needed, left, top, max(bottom, 0), layers)
        top, bottom = bottom - 1, bottom - 3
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
    """Add atoms to those `needed` until each step meets the goal once rounded, with either dead zone."""
    layout, model, trials = state.layout, state.model, fitter.trials
    for trial in range(TRIALS):
        trials.steps[trial] = atoms.step_of(max(top - trial // 2, 0))
        trials.dead_zones[trial] = DEAD_ZONES[trial % 2]
    least, best, waiting = math.inf, (0, 0), (2 << top - bottom) - 1  # a bit for each step
    for steps in range(needed, needed + 4 + needed // 3):
        fitting.round_atoms(fitter, steps)
        unmet = waiting
        for trial in range(2 * (top - bottom + 1)):
            if unmet >> trial // 2 & 1 and left + trials.added[trial] <= fitter.goal:
                waiting &= ~(1 << trial // 2)
                bits = _bits(layout, model, prices, fitter, lead, steps, trial, top - trial // 2)
                bits += atoms.step_bits(model, lead, top - trial // 2) if bits else 0.0
                if bits < least:
                    least, best = bits, (steps, trial)
        # Further atoms would serve only coarser steps, which seldom make up for more than these.
        if not waiting or (least < math.inf and steps > best[0] + needed // 16):
            break
        if steps == fitter.steps and not fitting.add_atom(fitter):
            break
        left -= fitter.work.z[steps] ** 2
    if least < math.inf:
        fitting.round_atoms(fitter, best[0])
        keep_trial(fitter.work, best[0], trials, best[1], layers)
    return least


@inline
def _bits(
    layout: Layout,
    model: ContextModel,
    prices: Prices,
    fitter: Fitter,
    lead: int,
    steps: int,
    trial: int,
    step_index: int,
) -> float:
    bits = 0.0
    for k in range(steps + 1):
        size = int(abs(fitter.trials.multiples[k, trial]))
        if size:
            atom = fitter.work.chosen[k - 1] if k else 0
            cell = np.int64(prices.cell_of[atom]).item()
            bits += prices.names[atom] + atoms.size_bits(layout, model, lead, cell, size, step_index)
    return bits
