"""Pursuit of many segments to a tolerance each, checked on the true residual in float64."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats, Ints
from streamcoder.kernels import Struct, inline, kernel, routine
from streamcoder.kernels.lanes import LANES, load, splat, total
from streamcoder.sparse import oomp
from streamcoder.sparse.dictionary import Bands, Dictionary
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


class _Output(Struct):
    ends: Ints  # of each segment's part of indices and coefficients, after a leading 0
    indices: NDArray[np.int32]
    coefficients: Floats
    approximations: Floats
    errors: Floats
    doubtful: Flags


class Pursuit:
    """One thread's pursuit of at most `max_atoms` atoms a segment, by OOMP or, if not `optimized`, OMP."""

    def __init__(self, dictionary: Dictionary, max_atoms: int | None = None, optimized: bool = True) -> None:
        self._dictionary = dictionary
        self._max_atoms = min(max_atoms or dictionary.shape.length, *dictionary.atoms.shape)
        self._floor = 0.0 if optimized else 1.0
        self._states: dict[type, tuple[Tables, Work]] = {}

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

    def _run(self, dtype: Any, floor: float, segments: Floats, tolerances: Floats) -> tuple[Found, Any]:
        if dtype not in self._states:
            tables = tables_for(self._dictionary, dtype)
            self._states[dtype] = tables, make_work(tables, segments.shape[1], self._max_atoms)
        count, room = len(segments), len(segments) * self._max_atoms
        out = _Output(
            np.zeros(count + 1, np.int64),
            np.empty(room, np.int32),
            np.empty(room),
            np.empty_like(segments),
            np.empty(count),
            np.empty(count, np.bool_),
        )
        _pursue(*self._states[dtype], self._dictionary.bands, segments, tolerances, floor, out)
        ends = out.ends.tolist()
        found = Found(
            _split(out.indices, ends), _split(out.coefficients, ends), out.approximations, out.errors
        )
        return found, out.doubtful


def _split(values: NDArray[Any], ends: list[int]) -> list[NDArray[Any]]:
    used = values[: ends[-1]].copy()  # which frees the unused room
    return [used[start:end] for start, end in pairwise(ends)]


@kernel
def _pursue(
    tables: Tables,
    work: Work,
    bands: Bands,
    segments: Floats,
    tolerances: Floats,
    floor: float,
    out: _Output,
) -> None:
    for first in range(0, len(segments), BATCH):
        batch = min(BATCH, len(segments) - first)
        for slot in range(batch):
            _stage(tables, work, slot, segments[first + slot])
        oomp.correlate_batch(tables, work)
        for slot in range(batch):
            oomp.begin(tables, work, slot)
            _pursue_one(tables, work, bands, segments, tolerances[first + slot], floor, out, first + slot)


@inline
def _stage(tables: Tables, work: Work, slot: int, segment: Floats) -> None:
    """Put a segment into the batch, without its mean and at unit norm, where float32 is safe."""
    mean, energy = moments(segment, tables.centred)
    scale = 1 / math.sqrt(energy) if energy > 0 else 0.0
    for t in range(len(segment)):
        work.segments[slot, t] = (segment[t] - mean) * scale


@inline
def _pursue_one(
    tables: Tables,
    work: Work,
    bands: Bands,
    segments: Floats,
    tolerance: float,
    floor: float,
    out: _Output,
    i: int,
) -> None:
    segment, limit = segments[i], len(work.z) - int(tables.centred)
    mean, whole = moments(segment, tables.centred)
    # The last bits of float64 are no error that atoms could mend.
    target = max(tolerance**2, 1e-26 * (whole + mean**2 * len(segment)), 1e-300)
    unit = max(whole, target)
    steps, error, drift = 0, whole, 0.0
    while True:
        steps, tracked = oomp.extend(tables, work, steps, limit, error / unit, target / unit, floor)
        error = _deliver(tables, work, bands, segment, steps, mean, whole, out, i)
        drift = max(drift, abs(error - tracked * unit))
        if not error / unit > target / unit or tracked > target / unit or drift > target:
            break
    out.doubtful[i] = not (error <= target and drift <= TRUSTED_DRIFT * target)
    if not (error <= target or drift <= TRUSTED_DRIFT * target):
        # The last atoms were nearly dependent, and may have ruined the fit: keep the best beginning.
        best = steps
        for fewer in range(steps - 1, -1, -max(steps // 32, 1)):
            other = _deliver(tables, work, bands, segment, fewer, mean, whole, out, i)
            if not error <= other:
                best, error = fewer, other
        _deliver(tables, work, bands, segment, best, mean, whole, out, i)


@routine
def _deliver(
    tables: Tables,
    work: Work,
    bands: Bands,
    segment: Floats,
    steps: int,
    mean: float,
    energy: float,
    out: _Output,
    i: int,
) -> float:
    """Write the fit of the first `steps` atoms as the result of segment i. Returns its squared error."""
    constant, level = int(tables.centred), mean * math.sqrt(len(segment))
    indices, coefficients = out.indices[out.ends[i] :], out.coefficients[out.ends[i] :]
    oomp.back_substitute(work, steps, coefficients[constant:])
    for k in range(steps):
        indices[constant + k] = work.chosen[k]
        coefficients[constant + k] *= math.sqrt(energy)
        level -= coefficients[constant + k] * tables.means[work.chosen[k]]
    if constant:
        indices[0], coefficients[0] = 0, level
    _synthesise(bands, indices[: constant + steps], coefficients, out.approximations[i])
    error = _squared_distance(segment, out.approximations[i])
    out.ends[i + 1], out.errors[i] = out.ends[i] + constant + steps, math.sqrt(error)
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
