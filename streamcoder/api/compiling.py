"""Compiling kernels ahead of the work that needs them, by doing a little of that work."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcoder.block import Block
from streamcoder.codec import Decoder, Encoder, Settings, Splitter
from streamcoder.codec.header import PROFILES, VERSIONS
from streamcoder.errors import DataError, OutputError
from streamcoder.kernels.cache import writable_folder
from streamcoder.monitor import Monitor
from streamcoder.monitor.sparsity import dictionary_at, explain
from streamcoder.signal import Lead, Signal
from streamcoder.sparse import approximate

_SIGNAL = Signal(100, (Lead("I", 200),))  # whose dictionary is soon built
_SECOND = 200 * np.exp(-0.5 * (np.arange(100.0) - 50) ** 2)  # with a spike that passes for a beat
_BEATS = Block(_SIGNAL, 0, np.tile(_SECOND, 10).astype(np.int32)[:, None])


def compile_all() -> Path:
    """Every kernel. Returns the folder that keeps them."""
    if (folder := writable_folder()) is None:
        raise OutputError(
            "no folder for the compiled kernels is writable; set NUMBA_CACHE_DIR to one that is"
        )
    for profile in PROFILES:
        header = Settings(profile=profile).header(_SIGNAL)
        (message,) = Encoder(header).encode(_BEATS.between(0, 1))
        # Each version has its own kernels. They compile even if the payload is invalid in that version.
        for version in VERSIONS:
            with contextlib.suppress(DataError):
                Decoder(replace(header, version=version)).decode(message)
            with contextlib.suppress(DataError):
                Splitter(replace(header, version=version)).split(message)
    compile_monitor()
    # A target that float32 cannot reach brings in the float64 kernel too.
    approximate(np.random.default_rng(0).normal(size=500), dictionary_at(_SIGNAL.rate), prd=1e-6)
    return folder


def compile_live(codings: Iterable[Settings], decoding: bool) -> None:
    """What live streams with these settings need."""
    for profile in {settings.profile for settings in codings}:
        header = Settings(profile=profile).header(_SIGNAL, live=True)
        (message,) = Encoder(header).encode(_BEATS.between(0, 1))
        if decoding:
            Decoder(header).decode(message)


def compile_monitor() -> None:
    """Also the pursuit that shows a segment's atoms on the page."""
    monitor = Monitor(_SIGNAL)
    monitor.feed(_BEATS)
    monitor.finish()
    explain(_BEATS.between(0, 1), 0)
