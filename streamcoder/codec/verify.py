"""A check of decoded samples against their originals that shares no code with the encoder's own."""

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import MISSING, Block
from streamcoder.codec.header import Header, level_reach


def first_violation(header: Header, original: Block, decoded: Block) -> str | None:
    """What is wrong with one decoded segment, if anything."""
    if (original.start, original.end) != (decoded.start, decoded.end):
        return f"samples {original.start} to {original.end} came back as {decoded.start} to {decoded.end}"
    for index, (lead, bound) in enumerate(zip(header.signal.leads, header.bounds, strict=True)):
        present = original.counts[:, index] != MISSING
        if not np.array_equal(present, decoded.counts[:, index] != MISSING):
            return f"lead {lead.name!r} lacks other samples than it should, from sample {original.start}"
        counts = original.counts[present, index].astype(float)
        errors = decoded.counts[present, index] - counts
        if not errors.any():
            continue
        size, microvolt = np.linalg.norm(errors), abs(lead.counts_per_mv or 0) / 1000
        checks = {
            "rms": (bound.rms, size / np.sqrt(len(errors)), microvolt),
            "max-error": (bound.max_error, np.abs(errors).max(), microvolt),
            "prd": (bound.prd, size, np.linalg.norm(counts) / 100),
            "prdn": (bound.prdn, size, np.linalg.norm(counts - counts.mean()) / 100),
        }
        if bound.level_error is not None:
            slopes = _slopes(
                np.where(present, original.counts[:, index], np.nan), level_reach(header.signal.rate)
            )
            if (np.abs(errors) - slopes[present]).max() > bound.level_error * microvolt * (1 + 1e-9):
                return _breach(lead.name, "--quality diagnostic", original.start)
        for name, (limit, error, scale) in checks.items():
            if limit is not None and error > limit * scale * (1 + 1e-9):
                return _breach(lead.name, f"--{name} {limit:g}", original.start)
    return None


def _breach(lead: str, option: str, start: int) -> str:
    return f"lead {lead!r} breaks {option} in the segment at sample {start}"


def _slopes(counts: Floats, reach: int) -> Floats:
    """How far each count is from the nearer extreme of those within `reach`. NaN is no count."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, reach, "edge"), 2 * reach + 1)
    return np.minimum(np.fmax.reduce(around, axis=1) - counts, counts - np.fmin.reduce(around, axis=1))
