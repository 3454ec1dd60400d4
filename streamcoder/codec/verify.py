"""A check of decoded samples against their originals that shares no code with the encoder's own."""

import numpy as np

from streamcoder.arrays import Counts, Floats
from streamcoder.block import MISSING, Block
from streamcoder.codec.header import Bound, Header, counts_per_bound_unit, level_reach

LEEWAY = 1 + 1e-9  # for the rounding of this check's own floats


def first_violation(header: Header, original: Block, decoded: Block) -> str | None:
    """Say what is wrong with one decoded segment, or return None if it is within its bounds."""
    if (original.start, original.end) != (decoded.start, decoded.end):
        return f"samples {original.start} to {original.end} came back as {decoded.start} to {decoded.end}"
    reach = level_reach(header.signal.rate)
    for index, (lead, bound) in enumerate(zip(header.signal.leads, header.bounds, strict=True)):
        given = original.counts[:, index]
        got = decoded.counts[:, index]
        if not np.array_equal(given == MISSING, got == MISSING):
            return f"lead {lead.name!r} lacks other samples than it should, from sample {original.start}"
        option = _broken_option(bound, given, got, counts_per_bound_unit(lead), reach)
        if option is not None:
            return f"lead {lead.name!r} breaks {option} in the segment at sample {original.start}"
    return None


def _broken_option(bound: Bound, given: Counts, got: Counts, unit: float, reach: int) -> str | None:
    """Name the first limit that one lead's errors break, as its option.

    The bound's unit is `unit` counts. It is a µV, or the own unit of a lead that is no voltage.
    """
    present = given != MISSING
    counts = given[present].astype(float)
    errors = got[present] - counts
    if not errors.any():
        return None
    if bound.level_error is not None:
        slopes = _slopes(np.where(present, given, np.nan), reach)
        if (np.abs(errors) - slopes[present]).max() > bound.level_error * unit * LEEWAY:
            return "--quality diagnostic"
    size = np.linalg.norm(errors)
    # Each has its limit, the error that it limits, and what 1 of the limit is in counts.
    checks = {
        "rms": (bound.rms, size / np.sqrt(len(errors)), unit),
        "max-error": (bound.max_error, np.abs(errors).max(), unit),
        "prd": (bound.prd, size, np.linalg.norm(counts) / 100),
        "prdn": (bound.prdn, size, np.linalg.norm(counts - counts.mean()) / 100),
    }
    for name, (limit, error, scale) in checks.items():
        if limit is not None and error > limit * scale * LEEWAY:
            return f"--{name} {limit:g}"
    return None


def _slopes(counts: Floats, reach: int) -> Floats:
    """How far each count is from the nearer extreme of those within `reach` samples. NaN is no count."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, reach, "edge"), 2 * reach + 1)
    highest = np.fmax.reduce(around, axis=1)
    lowest = np.fmin.reduce(around, axis=1)
    return np.minimum(highest - counts, counts - lowest)
