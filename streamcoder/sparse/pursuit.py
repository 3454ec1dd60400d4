"""Pursuit of many segments to a tolerance each, checked on the true residual in float64."""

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


@dataclass(frozen=True)
class Found:
    """Each segment's atoms in the order chosen, their coefficients, its approximation and error norm."""

    indices: list[NDArray[np.int32]]
    coefficients: list[Floats]
    approximations: Floats
    errors: Floats

    @property
    def counts(self) -> Ints:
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
    errors: Floats
    doubtful: Flags


class Pursuit:
    """A pursuit of at most `max_atoms` atoms a segment, by OOMP or, if not `optimized`, OMP."""

    def __init__(self, dictionary: Dictionary, max_atoms: int | None = None, optimized: bool = True) -> None:
        self._dictionary = dictionary
        self._max_atoms = min(max_atoms or dictionary.shape.length, *dictionary.atoms.shape)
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
            found.approximations[doubtful], found.errors[doubtful] = again.approximations, again.errors
            for i, segment in enumerate(np.flatnonzero(doubtful)):
                found.indices[segment], found.coefficients[segment] = again.indices[i], again.coefficients[i]
        return found

    def make_batch(self, segments: Floats, tolerances: Floats) -> Batch:
        count, room = len(segments), len(segments) * self._max_atoms
        atoms = np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        fits = np.empty_like(segments), np.empty(count), np.empty(count, np.bool_)
        return Batch(self._dictionary.bands, segments, tolerances, self._floor, *atoms, *fits)

    def borrow_work(self, dtype: Any = np.float32) -> Borrowed[Work]:
        return Borrowed(make_work, self._dictionary, dtype, self._max_atoms)

    def _run(self, dtype: Any, floor: float, segments: Floats, tolerances: Floats) -> tuple[Found, Any]:
        batch = self.make_batch(segments, tolerances)
        batch.floor = floor
        with self.borrow_work(dtype) as work:
            _pursue(tables_for(self._dictionary, dtype), work, batch)
        ends = batch.ends.tolist()
        indices, coefficients = split_at(batch.indices, ends), split_at(batch.coefficients, ends)
        return Found(indices, coefficients, batch.approximations, batch.errors), batch.doubtful


@kernel
def _pursue(tables: Tables, work: Work, batch: Batch) -> None:
    pursue_batch(tables, work, batch)


@routine
def pursue_batch(tables: Tables, work: Work, batch: Batch) -> None:
    for first in range(0, len(batch.segments), BATCH):
        slots = min(BATCH, len(batch.segments) - first)
        for slot in range(slots):
            _stage(tables, work, slot, batch.segments[first + slot])
        oomp.correlate_batch(tables, work)
        for slot in range(slots):
            oomp.begin(tables, work, slot)
            _pursue_one(tables, work, batch, first + slot)


@inline
def _stage(tables: Tables, work: Work, slot: int, segment: Floats) -> None:
    """Put a segment into the batch, without its mean and at unit norm, where float32 is safe."""
    mean, energy = moments(segment, tables.centred)
    scale = 1 / math.sqrt(energy) if energy > 0 else 0.0
    for t in range(len(segment)):
        work.segments[slot, t] = (segment[t] - mean) * scale


@inline
def _pursue_one(tables: Tables, work: Work, batch: Batch, i: int) -> None:
    segment, tolerance = batch.segments[i], batch.tolerances[i]
    limit = len(work.z) - int(tables.centred)
    mean, whole = moments(segment, tables.centred)
    # The last bits of float64 are no error that atoms could mend.
    target = max(tolerance**2, 1e-26 * (whole + mean**2 * len(segment)), 1e-300)
    unit = max(whole, target)
    steps, error, drift = 0, whole, 0.0
    while True:
        steps, tracked = oomp.extend(tables, work, steps, limit, error / unit, target / unit, batch.floor)
        error = _deliver(tables, work, batch, i, steps, mean, whole)
        drift = max(drift, abs(error - tracked * unit))
        if not error / unit > target / unit or tracked > target / unit or drift > target:
            break
    batch.doubtful[i] = not (error <= target and drift <= TRUSTED_DRIFT * target)
    if not (error <= target or drift <= TRUSTED_DRIFT * target):
        # The last atoms were nearly dependent, and may have ruined the fit: keep the best beginning.
        best = steps
        for fewer in range(steps - 1, -1, -max(steps // 32, 1)):
            other = _deliver(tables, work, batch, i, fewer, mean, whole)
            if not error <= other:
                best, error = fewer, other
        _deliver(tables, work, batch, i, best, mean, whole)


@routine
def _deliver(
    tables: Tables, work: Work, batch: Batch, i: int, steps: int, mean: float, energy: float
) -> float:
    """Write the fit of the first `steps` atoms as the result of segment i. Returns its squared error."""
    segment = batch.segments[i]
    constant, level = int(tables.centred), mean * math.sqrt(len(segment))
    indices, coefficients = batch.indices[batch.ends[i] :], batch.coefficients[batch.ends[i] :]
    oomp.back_substitute(work, steps, coefficients[constant:])
    for k in range(steps):
        indices[constant + k] = work.chosen[k]
        coefficients[constant + k] *= math.sqrt(energy)
        level -= coefficients[constant + k] * tables.means[work.chosen[k]]
    if constant:
        indices[0], coefficients[0] = 0, level
    _synthesise(batch.bands, indices[: constant + steps], coefficients, batch.approximations[i])
    error = _squared_distance(segment, batch.approximations[i])
    batch.ends[i + 1], batch.errors[i] = batch.ends[i] + constant + steps, math.sqrt(error)
    return error


@routine
def moments(segment: Floats, centred: bool) -> tuple[float, float]:
    """A segment's mean (0 unless `centred`), and its energy about that."""
    whole = len(segment) - len(segment) % LANES
    sums = squares = splat(segment, 0)
    for t in range(0, whole, LANES):
        sums = sums + load(segment, t)
    mean = total(sums)
    for t in range(whole, len(segment)):
        mean += segment[t]
    mean *= centred / len(segment)
    for t in range(0, whole, LANES):
        deviation = load(segment, t) - splat(segment, mean)
        squares = squares + deviation * deviation
    energy = total(squares)
    for t in range(whole, len(segment)):
        energy += (segment[t] - mean) ** 2
    return mean, energy


@inline
def _squared_distance(left: Floats, right: Floats) -> float:
    whole = len(left) - len(left) % LANES
    squares = splat(left, 0)
    for t in range(0, whole, LANES):
        difference = load(left, t) - load(right, t)
        squares = squares + difference * difference
    energy = total(squares)
    for t in range(whole, len(left)):
        energy += (left[t] - right[t]) ** 2
    return energy


@inline
def _synthesise(bands: Bands, indices: NDArray[np.int32], coefficients: Floats, out: Floats) -> None:
    for t in range(len(out)):
        out[t] = 0
    for k in range(len(indices)):
        atom = indices[k]
        wave, part = bands.waves[bands.begins[atom] : bands.ends[atom]], out[bands.firsts[atom] :]
        coefficient = coefficients[k] / bands.norms[atom]
        for t in range(len(wave)):
            part[t] += coefficient * wave[t]
