"""The paper's model of a recording's first lead."""

import logging
from functools import partial
from typing import Any

import numpy as np

from streamcoder.api.reading import read
from streamcoder.block import MISSING
from streamcoder.errors import UsageError
from streamcoder.kernels import core_count
from streamcoder.source import Source
from streamcoder.sparse import Shape, approximate, dictionary_for
from streamcoder.stream.workers import Workers
from streamcoder.views.figure import Modelled

log = logging.getLogger(__name__)


def model_source(source: Source, shape: Shape, prd: float, method: Any) -> Modelled:
    """Approximate the stored integers. Segments that lack samples are left out, as the short last one is."""
    if source.endless:
        raise UsageError(
            "the model needs a recording that ends; encode the source first, or give sim:?seconds=60"
        )
    block, length = read(source), shape.length
    counts = block.counts[: len(block) // length * length, 0].reshape(-1, length)
    whole = np.flatnonzero((counts != MISSING).all(axis=1))
    if not len(whole):
        raise UsageError(f"{source.name} has no whole segment of {length} samples; use a shorter --segment")
    segments = counts[whole].astype(np.float64)
    work = partial(approximate, segments.ravel(), dictionary_for(shape), prd, core_count(), method=method)
    with Workers(1) as background:  # a kernel cannot be interrupted, but the wait for it can
        approximation = background.submit(work).result()
    if tail := len(block) % length:
        log.warning("the last %d samples are fewer than a segment, and are left out", tail)
    if len(whole) < len(counts):
        log.warning("%d of %d segments lack samples, and are left out", len(counts) - len(whole), len(counts))
    if missed := len(approximation.missed):
        log.warning(
            "the target PRD %g was missed in %d of %d segments (up to %.3g), as no atom helps; "
            "add a finer level, or allow a larger --prd",
            *(prd, missed, len(whole), approximation.local_prd.max()),
        )
    return Modelled(source.name, source.signal, segments, block.start + whole * length, approximation)
