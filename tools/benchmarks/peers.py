"""The other coders that the benchmarks run: SPAMS, SZ3, FLAC and zstd."""

import io
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numpy.typing import NDArray

from streamcoder import Dictionary

Counts = NDArray[np.int32]


def spams_pursuit(counts: Counts, dictionary: Dictionary, prd: float) -> Callable[[], Any]:
    """A call that runs SPAMS at its quickest: float32, one thread, means removed and tolerance 1.

    It returns the coefficients, which leave out the constant atom. Preparing the input is not in the call.
    """
    # Its own OpenBLAS is too old to know new CPUs, on which it would run at a third of its speed.
    if get_host_cpu_features().get("avx2"):
        os.environ.setdefault(
            "OPENBLAS_CORETYPE", "SkylakeX" if get_host_cpu_features().get("avx512vl") else "Haswell"
        )
    import spams

    atoms, segments = spams_input(counts, dictionary, prd)
    return lambda: spams.omp(segments, atoms, L=len(atoms), eps=1.0, numThreads=1)


def spams_input(counts: Counts, dictionary: Dictionary, prd: float) -> tuple[NDArray[Any], NDArray[Any]]:
    length = len(dictionary.atoms)
    atoms = dictionary.atoms[:, 1:] - dictionary.atoms[:, 1:].mean(axis=0)
    segments = counts.ravel()[: counts.size // length * length].reshape(-1, length).T.astype(float)
    scaled = (segments - segments.mean(axis=0)) / (np.linalg.norm(segments, axis=0) * prd / 100)
    return np.asfortranarray(atoms / np.linalg.norm(atoms, axis=0), "f4"), np.asfortranarray(scaled, "f4")


def sz3_bytes(counts: Counts, prd: float) -> int:
    """The size at the largest error bound that keeps the whole lead, not each segment, within `prd`."""
    from pysz import sz, szConfig, szErrorBoundMode

    samples = counts.ravel().astype(np.float32)
    allowed, (low, high), size = np.linalg.norm(counts) * prd / 100, (0.5, 512.0), 0
    for _ in range(12):
        config = szConfig()
        config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, (low * high) ** 0.5
        packed, _ = sz.compress(samples, config)
        if np.linalg.norm(sz.decompress(packed, samples.dtype, samples.shape)[0] - samples) <= allowed:
            low, size = (low * high) ** 0.5, len(packed)
        else:
            high = (low * high) ** 0.5
    return size


def flac_bytes(counts: Counts) -> int:
    """At level 8, the best. FLAC's block size does not follow the rate, so any rate serves."""
    import soundfile

    file = io.BytesIO()
    soundfile.write(file, counts.astype(np.int16), 44100, "PCM_16", format="FLAC", compression_level=1.0)
    return len(file.getvalue())


def zstd_bytes(counts: Counts) -> int:
    """At level 19, on first differences, which suit it far better than the samples."""
    import zstandard

    return len(zstandard.compress(np.diff(counts, axis=0, prepend=0).astype(np.int16).tobytes(), 19))
