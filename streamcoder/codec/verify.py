"""A check of decoded samples against their originals that shares no code with the encoder's own."""

import numpy as np

from streamcoder.block import MISSING, Block
from streamcoder.codec.header import Header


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
        for name, (limit, error, scale) in checks.items():
            if limit is not None and error > limit * scale * (1 + 1e-9):
                return (
                    f"lead {lead.name!r} breaks --{name} {limit:g} in the segment at sample {original.start}"
                )
    return None
