"""Linear filters that are fitted by least squares as the samples come, one for each regime of the signal.

A filter keeps the summed products of its examples, which are the normal equations, and solves them now and
then for its taps. Old examples fade. The filters of all regimes lie end to end in a *bank*.

Every operation is rounded on its own, in an order that the format fixes, so all machines get the same taps.
"""

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import LANES, add_product, aligned, load, product, splat, store, total

WIDTH = 2 * LANES  # of an example: the inputs, then the value to predict
INPUTS = WIDTH - 1
REGIMES = 3
SOONEST = 4  # examples between two fits of a young filter
LATEST = 256  # and of an old one
HORIZON = 2048  # about how many examples are remembered
RIDGE = 1.0  # added to each pivot, since inputs may depend on each other
MAX_TAP = 1024.0  # A larger tap comes from a failed fit, and is set to 0.

# A filter's memory: the upper half of its examples' summed products, and then these.
TAPS = WIDTH * WIDTH  # The last tap stays 0.
FITTED = TAPS + WIDTH  # the examples before the last fit
UNFITTED = FITTED + 1  # and since
FILTER = TAPS + WIDTH + LANES  # its whole size, in whole lanes
BANK = REGIMES * FILTER


class Solver(Struct):
    """Scratch space. Examples wait here, since summing many at once is far quicker."""

    examples: Floats  # REGIMES x LATEST x WIDTH
    waiting: Ints  # how many examples of each regime
    system: Floats  # WIDTH x WIDTH


def make_solver(regimes: int) -> Solver:
    return Solver(
        examples=aligned((regimes, LATEST, WIDTH), np.float64),
        waiting=np.zeros(regimes, np.int64),
        system=aligned((WIDTH, WIDTH), np.float64),
    )


@inline
def estimate(bank: Floats, regime: int, example: Floats) -> float:
    """The filter's output. The example's last value does not count."""
    taps = regime * FILTER + TAPS
    first = product(load(bank, taps), load(example, 0))
    return total(add_product(first, load(bank, taps + LANES), load(example, LANES)))


@inline
def add_example(solver: Solver, bank: Floats, regime: int, example: Floats, weight: float) -> None:
    """Give a regime's filter a weighted example, and fit it anew once it has an eighth more of them."""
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
        examples = solver.examples[regime]
        count = solver.waiting[regime]
        if not count:
            continue
        solver.waiting[regime] = 0
        # Take half of two rows at a time, and leave out the quarter that lies wholly below the diagonal.
        for half in range(0, WIDTH, LANES):
            for row in range(0, half + LANES, 2):
                at = regime * FILTER + row * WIDTH + half
                upper = load(bank, at)
                lower = load(bank, at + WIDTH)
                for k in range(count):
                    values = load(examples, k * WIDTH + half)
                    upper = add_product(upper, values, splat(bank, examples[k, np.uint64(row)]))
                    lower = add_product(lower, values, splat(bank, examples[k, np.uint64(row + 1)]))
                store(bank, at, upper)
                store(bank, at + WIDTH, lower)


@routine
def _fit(system: Floats, bank: Floats, own: Floats) -> None:
    """Solve the normal equations of the filter `own` by Gaussian elimination, and let its examples fade."""
    fading = splat(own, 1 - own[UNFITTED] / HORIZON)
    shared = splat(own, 1 / min(16 + own[FITTED] / 16, 256))  # A young filter leans on the others.
    for at in range(0, TAPS, LANES):
        everything = load(bank, at) + load(bank, FILTER + at) + load(bank, 2 * FILTER + at)
        store(system, at, add_product(load(own, at), everything, shared))
        store(own, at, product(load(own, at), fading))
    own[FITTED] += own[UNFITTED]
    own[UNFITTED] = 0

    # Eliminate. Each pivot is replaced by its inverse.
    for k in range(INPUTS):
        pivot = RIDGE
        if system[k, k] > 0:  # Rounding can leave a pivot that is negative, or no number.
            pivot = system[k, k] + RIDGE
        system[k, k] = 1 / pivot
        left = load(system, k * WIDTH)
        right = load(system, k * WIDTH + LANES)
        for row in range(k + 1, INPUTS):
            share = splat(own, -system[k, np.uint64(row)] * system[k, k])
            at = row * WIDTH
            if row < LANES:
                store(system, at, add_product(load(system, at), left, share))
            store(system, at + LANES, add_product(load(system, at + LANES), right, share))

    # Substitute back.
    for k in range(INPUTS - 1, -1, -1):
        tap = system[k, INPUTS] * system[k, k]
        if not abs(tap) < MAX_TAP:  # This catches NaN too.
            tap = 0.0
        own[TAPS + k] = tap
        for row in range(k):
            system[row, INPUTS] -= system[row, np.uint64(k)] * tap
