"""The adaptive encoder's choice of atoms: those, and that step, which meet the bound in the fewest bits."""

import math

import numpy as np
from numpy.typing import NDArray

from streamcoder.codec import fitting
from streamcoder.codec.adaptive import atoms
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import Model
from streamcoder.codec.fitting import FITS, HOPELESS, ROUNDS, WIDE_PEAK, Fitter
from streamcoder.codec.predictor import Counts
from streamcoder.codec.table import FINE, Ints, Layers
from streamcoder.codec.weights import CLASSES
from streamcoder.jit import inline, routine
from streamcoder.structs import Struct

SIZE_BITS, SPIKE_BITS = 3, 14  # about what an atom's coefficient and a spike cost
THRIFT = 0.12  # how far rounding leans toward zero, where the bound allows


class Prices(Struct):
    """The bits that name an atom are those of its cell plus those of its place in that."""

    cells: NDArray[np.float32]
    members: NDArray[np.float32]
    cell_of: NDArray[np.uint32]
    member_of: NDArray[np.uint32]
    shifts: int


def make_prices(layout: Layout) -> Prices:
    sizes = np.diff(layout.cell_starts)
    cell_of = np.repeat(np.arange(len(sizes)), sizes)
    member_of = 4 * layout.cell_classes[cell_of] + layout.phases
    cells, members = np.zeros(len(sizes), np.float32), np.zeros(4 * CLASSES, np.float32)
    return Prices(cells, members, cell_of.astype(np.uint32), member_of.astype(np.uint32), int(sizes.max()))


@inline
def _name_bits(prices: Prices, atom: int) -> float:
    return prices.cells[prices.cell_of[atom]] + prices.members[prices.member_of[atom]]


@routine
def fit_atoms(
    layout: Layout,
    model: Model,
    prices: Prices,
    fitter: Fitter,
    lead: int,
    original: Counts,
    prediction: Ints,
    layers: Layers,
) -> float:
    """Meet the bound with atoms and spikes. Returns about their bits, or infinity if that fails."""
    overhead = atoms.price_cells(layout, model, lead, prices.cells)
    atoms.price_members(model, prices.shifts, prices.members)
    fitting.start_pursuit(fitter, original, prediction)
    fewest = 0
    for attempt in range(ROUNDS):
        weights = fitter.work.weights[: len(prices.cell_of)]
        for atom in range(len(weights)):
            weights[atom] = _name_bits(prices, atom)
        for atom in range(len(weights)):  # a loop of its own, which vectorises
            weights[atom] = np.float32(1) / max(weights[atom] + np.float32(SIZE_BITS), np.float32(SIZE_BITS))
        if not fitting.pursue(fitter, fitter.goal):
            break
        bits = _choose_step(layout, model, prices, fitter, lead, fewest, layers)
        verdict = (
            fitting.check(fitter, original, prediction, layers, attempt < ROUNDS - 3)
            if bits < math.inf
            else HOPELESS
        )
        if verdict == FITS:
            return bits + overhead * (layers.count > 0) + SPIKE_BITS * fitter.spikes
        if verdict == HOPELESS:
            break
        if verdict == WIDE_PEAK:
            fitting.aim_at_worst(fitter)
            fewest = fitter.steps
    return math.inf


@routine
def _choose_step(
    layout: Layout, model: Model, prices: Prices, fitter: Fitter, lead: int, fewest: int, layers: Layers
) -> float:
    """Try several steps, each with as many atoms as it needs. Keeps the cheapest, and returns its bits."""
    z, needed, left = fitter.work.z, fitter.steps, fitter.left
    while needed > fewest and left + z[needed - 1] ** 2 <= fitter.goal:
        needed -= 1
        left += z[needed] ** 2
    # The best step is about the size of the smallest coefficient worth sending.
    natural = min(0.45 * math.sqrt(fitter.goal), abs(z[needed - 1]) if needed else math.inf)
    middle, reach = (
        int(3 * math.log2(max(natural * FINE, 1.0)) + 0.5),
        4 if needed < 8 else 2 if needed < 24 else 1,
    )
    least, best = math.inf, (0, 0, 0.0)
    for grade in range(min(middle + reach, atoms.MAX_GRADE), -1, -1):
        if grade < middle - min(reach, 2) and least < math.inf:
            break
        steps, thrift = _atoms_for_step(fitter, needed, left, atoms.step_of(grade))
        bits = _bits(layout, model, prices, fitter, lead, steps, grade) if steps >= 0 else math.inf
        if bits < least:
            least, best = bits, (grade, steps, thrift)
    if least < math.inf:
        grade, steps, thrift = best
        fitting.quantise(fitter, steps, atoms.step_of(grade), thrift)
        fitting.keep_atoms(fitter, steps, atoms.step_of(grade), layers)
    return least


@inline
def _atoms_for_step(fitter: Fitter, needed: int, left: float, step: int) -> tuple[int, float]:
    """The fewest atoms that still meet the goal once rounded to `step` (or -1), and with what thrift."""
    least_rounding = 0.5 * (step / FINE) ** 2 / 12
    for steps in range(needed, needed + 4 + needed // 3):
        if left + least_rounding * max(steps - 6, 0) <= fitter.goal:
            for thrift in (THRIFT, 0.0):
                if left + fitting.quantise(fitter, steps, step, thrift) <= fitter.goal:
                    return steps, thrift
        if steps == fitter.steps and not fitting.add_atom(fitter):
            break
        left -= fitter.work.z[steps] ** 2
    return -1, 0.0


@inline
def _bits(
    layout: Layout, model: Model, prices: Prices, fitter: Fitter, lead: int, steps: int, grade: int
) -> float:
    bits, used = atoms.grade_bits(model, lead, grade), False
    for k in range(steps + 1):
        if fitter.multiples[k]:
            atom, used = fitter.work.chosen[k - 1] if k else 0, True
            cell = np.int64(prices.cell_of[atom]).item()
            bits += _name_bits(prices, atom) + atoms.size_bits(layout, model, cell, abs(fitter.multiples[k]))
    return bits if used else 0.0
