"""The steps of optimized orthogonal matching pursuit (OOMP), on the Gram matrix.

It is the paper's method of selection, from Rebollo-Neira and Lowe (IEEE Signal Processing Letters 9, 2002).
docs/method.md derives this form of it, with the same symbols.

A pursuit picks atoms one at a time, each time the one that takes the most energy from the residual once all
coefficients are fitted anew. For every atom it keeps two numbers: c, the atom's product with the residual,
and n, its squared norm outside the span of the atoms chosen. The energy that it would take, its *gain*, is
then c * c / n.

1. `correlate_one` or `correlate_batch` multiplies a segment with every atom. No later step touches samples.
2. `begin` sets c and n.
3. `extend` chooses atoms. Each gives a new row b, the products of all atoms with the direction that it adds,
   and a coordinate z along that direction. Then c loses z * b, n loses b * b, and the energy loses z * z.
4. `back_substitute` turns the coordinates into the atoms' coefficients.

Sums are held in numbered variables, such as `sum0`, since those stay in registers and an array would not.
"""

import math
from typing import Any

import numpy as np

from streamcoder.arrays import Reals
from streamcoder.kernels import inline, routine
from streamcoder.kernels.lanes import (
    LANES,
    lane_numbers,
    larger,
    largest,
    load,
    prefetch,
    splat,
    store,
    where_greater,
)
from streamcoder.sparse.tables import CHUNK, END, FIRST, PLACE, Tables, Work

NO_HELP = 1e-12  # A gain below this share of the residual's energy is rounding error.
LEAST_WEIGHT = 1e-6  # An atom that is not favoured can still be chosen, if no other helps.


@routine
def correlate_batch(tables: Tables, work: Work) -> None:
    """Multiply all BATCH segments with every atom, in one pass over the dictionary."""
    segments = work.segments
    products = work.products
    atom_count = products.shape[1]
    for tile in range(len(tables.tile_spans)):
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = splat(products, 0)
        for span in tables.tile_spans[tile]:
            at = np.int64(span[PLACE]).item()
            for t in range(span[FIRST], span[END]):
                atoms = load(tables.tiles, at)
                sum0 = sum0 + atoms * splat(products, segments[0, t])
                sum1 = sum1 + atoms * splat(products, segments[1, t])
                sum2 = sum2 + atoms * splat(products, segments[2, t])
                sum3 = sum3 + atoms * splat(products, segments[3, t])
                sum4 = sum4 + atoms * splat(products, segments[4, t])
                sum5 = sum5 + atoms * splat(products, segments[5, t])
                at += LANES
        at = tile * LANES
        for sums in (sum0, sum1, sum2, sum3, sum4, sum5):
            store(products, at, sums)
            at += atom_count


@routine
def correlate_one(tables: Tables, work: Work, slot: int) -> None:
    """Multiply one segment of the batch with every atom, in a third of the time that all would take."""
    segment = work.segments[slot]
    products = work.products[slot]
    for tile in range(len(tables.tile_spans)):
        sum0 = sum1 = sum2 = sum3 = splat(products, 0)
        for span in tables.tile_spans[tile]:
            at = np.int64(span[PLACE]).item()
            for t in range(span[FIRST], span[END]):
                # The sums take turns, so that none waits for its own last addition.
                newest = sum0 + load(tables.tiles, at) * splat(products, segment[t])
                sum0, sum1, sum2, sum3 = sum1, sum2, sum3, newest
                at += LANES
        store(products, tile * LANES, sum0 + sum1 + (sum2 + sum3))


@routine
def begin(tables: Tables, work: Work, slot: int) -> None:
    """Start a pursuit of the segment in `slot` of the batch, with no atom chosen."""
    for at in range(0, len(work.c), LANES):
        store(work.c, at, load(work.products, slot * len(work.c) + at))
        store(work.n, at, load(tables.norms, at))
    work.projected = 0


@routine
def favour_sample(tables: Tables, work: Work, t: int) -> None:
    """Weigh each atom's gain by its size at sample t."""
    least = splat(work.weights, LEAST_WEIGHT)
    for tile in range(len(tables.tile_spans)):
        weights = least
        for span in tables.tile_spans[tile]:
            if span[FIRST] <= t < span[END]:
                values = load(tables.tiles, span[PLACE] + (t - span[FIRST]) * LANES)
                weights = larger(least + values, least - values)
        store(work.weights, tile * LANES, weights)


@routine
def extend(
    tables: Tables, work: Work, steps: int, limit: int, energy: float, target: float
) -> tuple[int, float]:
    """Add atoms to the `steps` already chosen until the residual's `energy` is at most `target`.

    Returns the new steps and energy. If that is still above the target, the pursuit is over: it reached
    `limit`, or no atom helps.
    """
    while energy > target and steps < limit:
        best = _update_and_choose(tables, work, steps)
        if best < 0 or work.c[best] ** 2 <= NO_HELP * energy * work.n[best]:
            break
        # The next pass will need this atom's row of the Gram matrix.
        for place in tables.gram_places[best]:
            for at in range(0, CHUNK, LANES):
                prefetch(tables.gram, place + at)
        _extend_factor(tables, work, steps, best)
        work.chosen[steps] = best
        work.z[steps] = work.c[best] / work.factor.diagonal[steps]
        energy -= work.z[steps] ** 2
        steps += 1
    return steps, energy


@inline
def _extend_factor(tables: Tables, work: Work, step: int, atom: int) -> None:
    """Make the factor's next row from the atom's entries in the rows b so far.

    Each share costs a pass over a row b. One that is dropped stays in the new direction, which is then not
    quite orthogonal to the earlier one. The coefficients still give exactly the sum of all directions.
    """
    factor = work.factor
    shares = factor.shares[step]
    earlier = factor.earlier[step]
    chunk_rows = work.rows[atom // CHUNK]
    outside = np.float64(work.n[atom])
    gain = work.c[atom] ** 2 / outside
    least = outside * max(work.negligible / gain, tables.rounding**2)
    count = 0
    for i in range(step):
        share = chunk_rows[i, np.uint64(atom % CHUNK)]
        matters = share * share > least
        # The next share overwrites one that does not matter. A branch here could not be predicted.
        shares[count] = share
        earlier[count] = i
        count += matters
        outside += share * share * (not matters)
    factor.counts[step] = count
    factor.diagonal[step] = math.sqrt(outside)


@routine
def back_substitute(work: Work, steps: int, coefficients: Reals) -> None:
    """Write the least-squares coefficients of the first `steps` chosen atoms."""
    factor = work.factor
    for k in range(steps):
        coefficients[k] = work.z[k]
    for k in range(steps - 1, -1, -1):
        coefficient = coefficients[k] / factor.diagonal[k]
        coefficients[k] = coefficient
        for i in range(factor.counts[k]):
            coefficients[factor.earlier[k, i]] -= coefficient * factor.shares[k, i]


@routine
def _update_and_choose(tables: Tables, work: Work, steps: int) -> int:
    """Project the last chosen atom out of all atoms, and find the best next one (or -1), in one pass."""
    c = work.c
    rows = work.rows
    gram = tables.gram
    chunks = len(rows)
    last = work.projected  # the step whose row b is made here
    places = tables.gram_places[work.chosen[last]]
    shares = work.factor.shares[last]
    earlier = work.factor.earlier[last]
    work.projected = steps
    if last < steps:
        scale = splat(c, 1 / work.factor.diagonal[last])
        z = splat(c, work.z[last])
        terms = np.int64(work.factor.counts[last]).item()
    else:
        # There is nothing to project. The same pass then writes zeros to the first free row.
        scale = splat(c, 0)
        z = splat(c, 0)
        terms = 0
    limits = (splat(c, tables.dependent), splat(c, max(work.floor, tables.dependent)))
    gains = splat(c, 0)  # the best in each lane so far
    starts = splat(c, 0)  # the first atom of the chunk in which that was found
    for turn in range(chunks):
        # Sweeping to and fro starts each step on the rows that are still in the cache.
        if steps % 2:
            chunk = turn
        else:
            chunk = chunks - 1 - turn
        at = chunk * CHUNK
        first_row = chunk * rows.shape[1] * CHUNK

        # The new row is the atom's row of the Gram matrix, less its share of each earlier row.
        place = places[np.uint64(chunk)]
        b0 = load(gram, place)
        b1 = load(gram, place + LANES)
        b2 = load(gram, place + 2 * LANES)
        b3 = load(gram, place + 3 * LANES)
        for i in range(terms):
            share = splat(c, shares[i])
            row = first_row + np.int64(earlier[i]).item() * CHUNK
            b0 = b0 - share * load(rows, row)
            b1 = b1 - share * load(rows, row + LANES)
            b2 = b2 - share * load(rows, row + 2 * LANES)
            b3 = b3 - share * load(rows, row + 3 * LANES)

        row = first_row + last * CHUNK
        top = _settle(work, at, row, b0 * scale, z, limits)
        top = larger(_settle(work, at + LANES, row + LANES, b1 * scale, z, limits), top)
        top = larger(_settle(work, at + 2 * LANES, row + 2 * LANES, b2 * scale, z, limits), top)
        top = larger(_settle(work, at + 3 * LANES, row + 3 * LANES, b3 * scale, z, limits), top)
        starts = where_greater(top, gains, splat(c, at), starts)
        gains = larger(top, gains)
    if largest(gains) <= 0:
        return -1
    return _best_atom(work, gains, starts, limits)


@inline
def _best_atom(work: Work, gains: Any, starts: Any, limits: Any) -> int:
    """Each lane knows only the chunk of its best gain, so look through the best lane's chunk once more."""
    c = work.c
    top = splat(c, largest(gains))
    none = splat(c, -1)
    first = int(largest(where_greater(top, gains, none, starts)))
    atoms = none
    for at in range(first, first + CHUNK, LANES):
        own_gains = _gains(work, at, load(c, at), load(work.n, at), limits)
        atoms = where_greater(top, own_gains, atoms, splat(c, at) + lane_numbers(c))
    return int(largest(atoms))


@inline
def _settle(work: Work, at: int, row: int, b: Any, z: Any, limits: Any) -> Any:
    """Store the new row's entries for LANES atoms, update their c and n, and return their gains."""
    c = load(work.c, at) - z * b
    n = load(work.n, at) - b * b
    store(work.rows, row, b)
    store(work.c, at, c)
    store(work.n, at, n)
    return _gains(work, at, c, n, limits)


@inline
def _gains(work: Work, at: int, c: Any, n: Any, limits: Any) -> Any:
    """The weighted gains of LANES atoms from `at`. An atom that depends on those chosen gets 0."""
    dependent, floor = limits
    gains = c * c * load(work.weights, at) / larger(n, floor)
    return where_greater(n, dependent, gains, splat(work.c, 0))
