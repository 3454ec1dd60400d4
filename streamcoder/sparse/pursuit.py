"""Pursuit of many segments to a tolerance each, checked on the true residual in float64.

The steps of oomp.py run in float32 for speed, and only track the residual's energy. So each segment is
scaled to unit norm first, and afterwards its approximation is summed in float64 and compared with the
segment. If the true error is still too large, the pursuit goes on from there. A segment whose tracked energy
has drifted from the true one is *doubtful*, and can be done again in float64.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats, Ints, split_at
from streamcoder.kernels import Struct, inline, kernel, routine
from streamcoder.kernels.lanes import LANES, load, splat, total
from streamcoder.sparse import oomp
from streamcoder.sparse.dictionary import Bands, Borrowed, Dictionary
from streamcoder.sparse.tables import BATCH, Tables, Work, make_work, tables_for

TRUSTED_DRIFT = 0.01  # how far the tracked energy may be from the true one, as a share of the target
CAUTIOUS_FLOOR = 1e-4  # on a gain's denominator: nearly dependent atoms would ruin even float64
LAST_BITS = 1e-26  # of a segment's energy: float64's own rounding, which no atom could mend
LEAST_TARGET = 1e-300  # keeps a segment of zeros from dividing by zero
FEW_SEGMENTS = 2  # which are multiplied with the atoms more quickly one by one
RETREATS = 32  # about how many shorter beginnings of a ruined pursuit are tried


@dataclass(frozen=True)
class Found:
    """The result of a pursuit, with an entry or a row for each segment."""

    indices: list[NDArray[np.int32]]  # the atoms, in the order chosen
    coefficients: list[Floats]
    approximations: Floats  # segments x length
    errors: Floats  # the norm of what each approximation leaves

    @property
    def counts(self) -> Ints:
        """The number of atoms in each segment."""
        return np.fromiter(map(len, self.indices), np.int64)


class Batch(Struct):
    """Segments to pursue, and room for the results."""

    bands: Bands
    segments: Floats  # count x length
    tolerances: Floats  # on each one's error norm
    floor: float  # on a gain's denominator
    ends: Ints  # of each segment's part of indices and coefficients, after a leading 0
    indices: NDArray[np.int32]
    coefficients: Floats
    approximations: Floats  # count x length
    errors: Floats  # the norm of each one's error
    doubtful: Flags  # whether each missed its tolerance, or drifted


class Pursuit:
    """A pursuit of at most `max_atoms` atoms a segment, by OOMP or, if not `optimized`, OMP."""

    def __init__(self, dictionary: Dictionary, max_atoms: int | None = None, optimized: bool = True) -> None:
        self._dictionary = dictionary
        self._max_atoms = min(max_atoms or dictionary.shape.length, *dictionary.atoms.shape)
        # No atom's norm is above 1, so a floor of 1 takes the denominator out of the gain.
        self._floor = 0.0 if optimized else 1.0

    def run(self, segments: Floats, tolerances: Floats, precise: bool = False) -> Found:
        """Approximate each row of `segments` until the error's norm is at most its tolerance.

        With `precise`, a segment on which float32 lost track is done again in float64.
        """
        segments = np.ascontiguousarray(segments, np.float64)
        tolerances = np.ascontiguousarray(tolerances, np.float64)
        if segments.shape != (len(tolerances), self._dictionary.shape.length):
            raise ValueError("segments must be count x length, with a tolerance each")
        found, doubtful = self._run(np.float32, self._floor, segments, tolerances)
        if precise and doubtful.any():
            floor = max(self._floor, CAUTIOUS_FLOOR)
            again, _ = self._run(np.float64, floor, segments[doubtful], tolerances[doubtful])
            found.approximations[doubtful] = again.approximations
            found.errors[doubtful] = again.errors
            for i, segment in enumerate(np.flatnonzero(doubtful)):
                found.indices[segment] = again.indices[i]
                found.coefficients[segment] = again.coefficients[i]
        return found

    def make_batch(self, segments: Floats, tolerances: Floats) -> Batch:
        """Prepare a call of `pursue_batch`. The batch holds the two arrays themselves, not copies."""
        count = len(segments)
        room = count * self._max_atoms
        return Batch(
            bands=self._dictionary.bands,
            segments=segments,
            tolerances=tolerances,
            floor=self._floor,
            ends=np.zeros(count + 1, np.int64),
            indices=np.empty(room, np.int32),
            coefficients=np.empty(room),
            approximations=np.empty_like(segments),
            errors=np.empty(count),
            doubtful=np.empty(count, np.bool_),
        )

    def borrow_work(self, dtype: Any = np.float32) -> Borrowed[Work]:
        """Scratch space for `pursue_batch`, to be used in a `with`."""
        return Borrowed(make_work, self._dictionary, dtype, self._max_atoms)

    def _run(self, dtype: Any, floor: float, segments: Floats, tolerances: Floats) -> tuple[Found, Flags]:
        """Pursue in one precision. Return the result, and which segments are doubtful."""
        batch = self.make_batch(segments, tolerances)
        batch.floor = floor
        with self.borrow_work(dtype) as work:
            _pursue(tables_for(self._dictionary, dtype), work, batch)
        ends = batch.ends.tolist()
        indices = split_at(batch.indices, ends)
        coefficients = split_at(batch.coefficients, ends)
        return Found(indices, coefficients, batch.approximations, batch.errors), batch.doubtful


@kernel
def _pursue(tables: Tables, work: Work, batch: Batch) -> None:
    pursue_batch(tables, work, batch)


@routine
def pursue_batch(tables: Tables, work: Work, batch: Batch) -> None:
    """Pursue all segments of `batch`, and write their results into it."""
    work.floor = batch.floor
    for first in range(0, len(batch.segments), BATCH):
        slots = min(BATCH, len(batch.segments) - first)
        for slot in range(slots):
            _stage(tables, work, slot, batch.segments[first + slot])
        is_few = len(batch.segments) <= FEW_SEGMENTS
        if not is_few:
            oomp.correlate_batch(tables, work)
        for slot in range(slots):
            if is_few:
                oomp.correlate_one(tables, work, slot)
            oomp.begin(tables, work, slot)
            _pursue_one(tables, work, batch, first + slot)


@inline
def _stage(tables: Tables, work: Work, slot: int, segment: Floats) -> None:
    """Put a segment into the batch, without its mean and at unit norm, where float32 is safe."""
    mean, energy = moments(segment, tables.centred)
    scale = 0.0
    if energy > 0:
        scale = 1 / math.sqrt(energy)
    for t in range(len(segment)):
        work.segments[slot, t] = (segment[t] - mean) * scale


@inline
def _pursue_one(tables: Tables, work: Work, batch: Batch, i: int) -> None:
    """Pursue segment i until its true error meets its tolerance, or nothing more can be done.

    Errors here are energies. Tests with `not` are written so that a NaN counts as a failure.
    """
    segment = batch.segments[i]
    limit = len(work.z) - int(tables.centred)
    mean, whole = moments(segment, tables.centred)
    target = max(batch.tolerances[i] ** 2, LAST_BITS * (whole + mean**2 * len(segment)), LEAST_TARGET)
    unit = max(whole, target)  # the energy that is 1 to the pursuit
    steps = 0
    error = whole
    drift = 0.0
    while True:
        steps, tracked = oomp.extend(tables, work, steps, limit, error / unit, target / unit)
        error = _deliver(tables, work, batch, i, steps, mean, whole)
        drift = max(drift, abs(error - tracked * unit))
        needs_more = error / unit > target / unit
        exhausted = tracked > target / unit
        lost_track = drift > target
        if exhausted or lost_track or not needs_more:
            break
    within_tolerance = error <= target
    trusted = drift <= TRUSTED_DRIFT * target
    batch.doubtful[i] = not (within_tolerance and trusted)
    if not (within_tolerance or trusted):
        # The last atoms were nearly dependent, and may have ruined the fit: keep the best beginning.
        best = steps
        for fewer in range(steps - 1, -1, -max(steps // RETREATS, 1)):
            other = _deliver(tables, work, batch, i, fewer, mean, whole)
            if not error <= other:
                best = fewer
                error = other
        _deliver(tables, work, batch, i, best, mean, whole)


@routine
def _deliver(
    tables: Tables, work: Work, batch: Batch, i: int, steps: int, mean: float, energy: float
) -> float:
    """Write the fit of the first `steps` atoms as the result of segment i. Returns its squared error."""
    segment = batch.segments[i]
    indices = batch.indices[batch.ends[i] :]
    coefficients = batch.coefficients[batch.ends[i] :]
    constant = int(tables.centred)  # 1 if the constant atom comes first
    level = mean * math.sqrt(len(segment))  # its coefficient
    oomp.back_substitute(work, steps, coefficients[constant:])
    for k in range(steps):
        indices[constant + k] = work.chosen[k]
        coefficients[constant + k] *= math.sqrt(energy)
        # The pursuit saw the atoms without their means, so the constant makes up for those.
        level -= coefficients[constant + k] * tables.means[work.chosen[k]]
    if constant:
        indices[0] = 0
        coefficients[0] = level
    _synthesise(batch.bands, indices[: constant + steps], coefficients, batch.approximations[i])
    error = _squared_distance(segment, batch.approximations[i])
    batch.ends[i + 1] = batch.ends[i] + constant + steps
    batch.errors[i] = math.sqrt(error)
    return error


@routine
def moments(segment: Floats, centred: bool) -> tuple[float, float]:
    """Return a segment's mean (0 unless `centred`), and its energy about that."""
    in_lanes = len(segment) - len(segment) % LANES
    sums = splat(segment, 0)
    for t in range(0, in_lanes, LANES):
        sums = sums + load(segment, t)
    mean = total(sums)
    for t in range(in_lanes, len(segment)):
        mean += segment[t]
    mean *= centred / len(segment)

    squares = splat(segment, 0)
    for t in range(0, in_lanes, LANES):
        deviation = load(segment, t) - splat(segment, mean)
        squares = squares + deviation * deviation
    energy = total(squares)
    for t in range(in_lanes, len(segment)):
        energy += (segment[t] - mean) ** 2
    return mean, energy


@inline
def _squared_distance(left: Floats, right: Floats) -> float:
    in_lanes = len(left) - len(left) % LANES
    squares = splat(left, 0)
    for t in range(0, in_lanes, LANES):
        difference = load(left, t) - load(right, t)
        squares = squares + difference * difference
    energy = total(squares)
    for t in range(in_lanes, len(left)):
        energy += (left[t] - right[t]) ** 2
    return energy


@inline
def _synthesise(bands: Bands, indices: NDArray[np.int32], coefficients: Floats, out: Floats) -> None:
    """Write the sum of the atoms `indices`, each times its coefficient, to `out`."""
    for t in range(len(out)):
        out[t] = 0
    for k in range(len(indices)):
        atom = indices[k]
        wave = bands.waves[bands.begins[atom] : bands.ends[atom]]
        covered = out[bands.firsts[atom] :]
        coefficient = coefficients[k] / bands.norms[atom]
        for t in range(len(wave)):
            covered[t] += coefficient * wave[t]
