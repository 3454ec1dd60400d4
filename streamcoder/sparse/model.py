"""The paper's signal model (section 2.5): partition, pursuit to a PRD, and the measures of the result."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcoder.arrays import Floats, plain
from streamcoder.errors import UsageError
from streamcoder.sparse.dictionary import Dictionary
from streamcoder.sparse.pursuit import Found, Pursuit


@dataclass(frozen=True, eq=False)
class Approximation:
    """The model of a signal. `indices`, `coefficients` and the local measures have an entry a segment.

    `missed` numbers the segments that the dictionary could not bring to the PRD asked for.
    """

    reconstruction: Floats  # the whole segments, end to end
    indices: list[NDArray[np.int32]]
    coefficients: list[Floats]
    sparsity_ratio: float  # samples for each atom
    prd: float  # the error's norm, in percent of the signal's
    local_sparsity: Floats
    local_prd: Floats
    missed: NDArray[np.intp]

    def __repr__(self) -> str:
        measures = f"sparsity ratio {self.sparsity_ratio:.2f}, PRD {self.prd:.3f}%"
        return f"<Approximation of {len(self.indices)} segments: {measures}>"


def approximate(
    signal: ArrayLike,
    dictionary: Dictionary,
    prd: float = 0.53,
    workers: int = 1,
    *,
    method: Literal["oomp", "omp"] = "oomp",
) -> Approximation:
    """Approximate each segment of one lead to `prd` percent of its norm, with as few atoms as `method` finds.

    As in the paper, a tail shorter than a segment is left out.
    """
    prd = plain(prd)
    workers = plain(workers)
    if not 0 < prd < np.inf:
        raise UsageError(f"prd must be a positive percentage, not {prd}")
    if method not in ("oomp", "omp"):
        raise UsageError(f"the method is 'oomp' or 'omp', not {method!r}")
    if workers < 1:
        raise UsageError(f"workers must be at least 1, not {workers}")
    segments = _partition(signal, dictionary.shape.length)
    norms = np.sqrt(np.einsum("ij,ij->i", segments, segments))
    if not np.isfinite(norms).all():
        raise UsageError("the signal holds NaN or infinity; approximate each stretch between gaps by itself")

    def pursue(part: slice) -> Found:
        pursuit = Pursuit(dictionary, optimized=method == "oomp")
        return pursuit.run(segments[part], norms[part] * prd / 100, precise=True)

    # The kernel releases the GIL, so each worker is a thread with its own run of segments.
    share = math.ceil(len(segments) / workers)
    parts = [slice(first, first + share) for first in range(0, len(segments), share)]
    if len(parts) == 1:
        return _measure([pursue(parts[0])], norms, prd)
    with ThreadPoolExecutor(workers) as pool:
        return _measure(list(pool.map(pursue, parts)), norms, prd)


def _partition(signal: ArrayLike, length: int) -> Floats:
    """Cut one lead into whole segments: count x length."""
    samples = np.asarray(signal)
    is_numeric = samples.dtype.kind in "iuf"
    is_one_lead = samples.ndim > 0 and samples.size == len(samples)
    if not (is_numeric and is_one_lead):
        raise UsageError(
            f"the signal must be one lead of numbers, not {samples.dtype} of shape {samples.shape}"
        )
    if len(samples) < length:
        raise UsageError(
            f"{len(samples)} samples are fewer than one segment of {length}; use a shorter segment"
        )
    end = len(samples) // length * length
    return np.ascontiguousarray(samples[:end], np.float64).reshape(-1, length)


def _measure(parts: list[Found], norms: Floats, target: float) -> Approximation:
    """Join the workers' results. `norms` are those of the segments, and `target` is the PRD asked for."""
    if len(parts) == 1:  # This saves a copy of the whole signal.
        approximations = parts[0].approximations
    else:
        approximations = np.concatenate([part.approximations for part in parts])
    errors = np.concatenate([part.errors for part in parts])
    # A segment of zeros may have no atom and no norm. Each then counts as 1, so that the measures exist.
    counts = np.maximum(np.concatenate([part.counts for part in parts]), 1)
    local_prd = 100 * errors / np.where(norms > 0, norms, 1)
    return Approximation(
        reconstruction=approximations.ravel(),
        indices=[indices for part in parts for indices in part.indices],
        coefficients=[coefficients for part in parts for coefficients in part.coefficients],
        sparsity_ratio=approximations.size / int(counts.sum()),
        prd=float(100 * np.linalg.norm(errors) / (np.linalg.norm(norms) or 1)),
        local_sparsity=approximations.shape[1] / counts,
        local_prd=local_prd,
        missed=np.flatnonzero(local_prd > target * (1 + 1e-9)),
    )
