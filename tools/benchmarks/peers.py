"""The other coders that the benchmarks run: SPAMS, SZ3, SPERR, FLAC, WavPack and zstd."""

import io
import math
import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numpy.typing import NDArray

from streamcoder import MISSING, Dictionary
from streamcoder.arrays import bridge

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


def _as_audio(counts: Counts) -> NDArray[np.int16]:
    """Audio has no missing samples, so the peers get straight lines, and need not mark them."""
    leads = np.where(counts == MISSING, np.nan, counts).reshape(len(counts), -1).T.copy()
    for lead in leads:
        bridge(lead)
    assert abs(leads).max() <= 2**15
    return np.rint(leads.T).astype(np.int16)


def _best_grouping(size: Callable[[NDArray[np.int16]], int], counts: Counts) -> int:
    """An audio coder predicts within a pair of channels: take the better of pairs and single leads."""
    audio = _as_audio(counts)
    pairs = [audio[:, lead : lead + 2] for lead in range(0, audio.shape[1], 2)]
    return sum(min(size(pair), sum(size(lead[:, None]) for lead in pair.T)) for pair in pairs)


def flac_bytes(counts: Counts) -> int:
    """At level 8, the best. FLAC's block size does not follow the rate, so any rate serves."""
    import soundfile

    def size(audio: NDArray[np.int16]) -> int:
        soundfile.write(file := io.BytesIO(), audio, 44100, "PCM_16", format="FLAC", compression_level=1.0)
        return len(file.getvalue())

    return _best_grouping(size, counts)


def wavpack_bytes(counts: Counts) -> int:
    """With -hh -x3, its best mode and a middling search. It needs the program `wavpack`."""

    def size(audio: NDArray[np.int16]) -> int:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "a.raw").write_bytes(audio.tobytes())
            command = ["wavpack", "-q", "-hh", "-x3", f"--raw-pcm=44100,16,{audio.shape[1]}", "a.raw"]
            subprocess.run(command, cwd=folder, check=True)
            return Path(folder, "a.wv").stat().st_size

    return _best_grouping(size, counts)


def sperr_bytes(counts: Counts, rms: Sequence[float]) -> int:
    """The size at which each whole lead, not each segment, is within its `rms` in counts. No peak is bounded.

    SPERR takes two or three dimensions, so a lead is folded into a square. One row is far worse.
    """
    from imagecodecs import sperr_decode, sperr_encode

    total = 0
    for lead, allowed in zip(_as_audio(counts).T.astype(float), rms, strict=True):
        side = math.isqrt(len(lead) - 1) + 1
        image = np.pad(lead, (0, side**2 - len(lead)), "edge").reshape(side, side)
        psnr = 20 * np.log10(max(np.ptp(lead), 4 * allowed) / allowed)  # which SPERR meets only roughly
        (low, high), size = (psnr - 8, psnr + 4), 0
        for _ in range(6):
            packed = sperr_encode(image, (low + high) / 2, "psnr")
            if np.mean((sperr_decode(packed).ravel()[: len(lead)] - lead) ** 2) <= allowed**2:
                high, size = (low + high) / 2, len(packed)
            else:
                low = (low + high) / 2
        total += size
    return total


def zstd_bytes(counts: Counts) -> int:
    """At level 19, on first differences, which suit it far better than the samples."""
    import zstandard

    return len(zstandard.compress(np.diff(counts, axis=0, prepend=0).astype(np.int16).tobytes(), 19))
