"""Linear filters that are fitted by least squares as the samples come, one for each regime of the signal.

Every operation is rounded on its own, in an order that the format fixes, so all machines get the same taps.
"""

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import LANES, add_product, aligned, load, product, splat, store, total

WIDTH = 2 * LANES  # of an example: the inputs, then the value to predict
INPUTS = WIDTH - 1
REGIMES = 3
SOONEST, LATEST = 4, 256  # examples between two fits; a young filter is fitted often
HORIZON = 2048  # about how many examples are remembered
RIDGE = 1.0
MAX_TAP = 1024.0

# A filter's memory: the upper half of its examples' summed products, its taps, and two counts of examples.
TAPS = WIDTH * WIDTH
FITTED, UNFITTED = TAPS + WIDTH, TAPS + WIDTH + 1
FILTER = TAPS + WIDTH + LANES
BANK = REGIMES * FILTER


class Solver(Struct):
    """Scratch space. Examples wait here, since summing many at once is far quicker."""

    examples: Floats  # REGIMES x LATEST x WIDTH
    waiting: Ints  # of each regime
    system: Floats  # WIDTH x WIDTH


def make_solver(regimes: int = REGIMES) -> Solver:
    examples, system = aligned((regimes, LATEST, WIDTH), np.float64), aligned((WIDTH, WIDTH), np.float64)
    return Solver(examples, np.zeros(regimes, np.int64), system)


@inline
def estimate(bank: Floats, regime: int, example: Floats) -> float:
    """The filter's output. The example's last value does not count."""
    taps = regime * FILTER + TAPS
    first = product(load(bank, taps), load(example, 0))
    return total(add_product(first, load(bank, taps + LANES), load(example, LANES)))


@inline
def add_example(solver: Solver, bank: Floats, regime: int, example: Floats, weight: float) -> None:
    at = (regime * LATEST + solver.waiting[regime]) * WIDTH
    for half in (0, LANES):
        store(solver.examples, at + half, product(load(example, half), splat(example, weight)))
    solver.waiting[regime] += 1
    own = bank[regime * FILTER :]
    own[UNFITTED] += 1
    if own[UNFITTED] >= min(max(own[FITTED] / 8, SOONEST), LATEST):
        sum_waiting(solver, bank)
        _fit(solver.system, bank, own)


@routine
def sum_waiting(solver: Solver, bank: Floats) -> None:
    """Bring the bank up to date. When this is done makes no difference to the sums."""
    for regime in range(REGIMES):
        examples, count = solver.examples[regime], solver.waiting[regime]
        solver.waiting[regime] = 0
        for half in range(0, WIDTH if count else 0, LANES):
            for row in range(0, half + LANES, 2):
                at = regime * FILTER + row * WIDTH + half
                upper, lower = load(bank, at), load(bank, at + WIDTH)
                for k in range(count):
                    values = load(examples, k * WIDTH + half)
                    upper = add_product(upper, values, splat(bank, examples[k, np.uint64(row)]))
                    lower = add_product(lower, values, splat(bank, examples[k, np.uint64(row + 1)]))
                store(bank, at, upper)
                store(bank, at + WIDTH, lower)


@routine
def _fit(system: Floats, bank: Floats, own: Floats) -> None:
    """Solve the normal equations by Gaussian elimination, then let the examples fade."""
    fading = splat(own, 1 - own[UNFITTED] / HORIZON)
    shared = splat(own, 1 / min(16 + own[FITTED] / 16, 256))  # a young filter leans on the others
    for at in range(0, TAPS, LANES):
        everything = load(bank, at) + load(bank, FILTER + at) + load(bank, 2 * FILTER + at)
        store(system, at, add_product(load(own, at), everything, shared))
        store(own, at, product(load(own, at), fading))
    own[FITTED] += own[UNFITTED]
    own[UNFITTED] = 0
    for k in range(INPUTS):
        # Rounding can leave a pivot that is negative, or no number.
        system[k, k] = 1 / (system[k, k] + RIDGE if system[k, k] > 0 else RIDGE)
        left, right = load(system, k * WIDTH), load(system, k * WIDTH + LANES)
        for row in range(k + 1, INPUTS):
            share, at = splat(own, -system[k, np.uint64(row)] * system[k, k]), row * WIDTH
            if row < LANES:
                store(system, at, add_product(load(system, at), left, share))
            store(system, at + LANES, add_product(load(system, at + LANES), right, share))
    for k in range(INPUTS - 1, -1, -1):
        tap = system[k, INPUTS] * system[k, k]
        tap = own[TAPS + k] = tap if abs(tap) < MAX_TAP else 0.0
        for row in range(k):
            system[row, INPUTS] -= system[row, np.uint64(k)] * tap
