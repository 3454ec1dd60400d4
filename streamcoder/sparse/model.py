"""The paper's signal model (section 2.5): partition, pursuit to a PRD, and the measures of the result."""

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

    reconstruction: Floats
    indices: list[NDArray[np.int32]]
    coefficients: list[Floats]
    sparsity_ratio: float
    prd: float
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
    prd, workers = plain(prd), plain(workers)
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

    share = -(-len(segments) // workers)
    parts = [slice(first, first + share) for first in range(0, len(segments), share)]
    if len(parts) == 1:
        return _measure([pursue(parts[0])], norms, prd)
    with ThreadPoolExecutor(workers) as pool:
        return _measure(list(pool.map(pursue, parts)), norms, prd)


def _partition(signal: ArrayLike, length: int) -> Floats:
    samples = np.asarray(signal)
    if samples.dtype.kind not in "iuf" or samples.ndim == 0 or samples.size != len(samples):
        raise UsageError(
            f"the signal must be one lead of numbers, not {samples.dtype} of shape {samples.shape}"
        )
    if len(samples) < length:
        raise UsageError(
            f"{len(samples)} samples are fewer than one segment of {length}; use a shorter segment"
        )
    return np.ascontiguousarray(samples[: len(samples) // length * length], np.float64).reshape(-1, length)


def _measure(parts: list[Found], norms: Floats, target: float) -> Approximation:
    fits = [part.approximations for part in parts]
    approximations = np.concatenate(fits) if fits[1:] else fits[0]
    errors = np.concatenate([part.errors for part in parts])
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
