"""The monitor's own pursuit, which gives the sparsity ratio (sr): a segment's samples over its atoms.

The monitor does not count the coder's atoms. It approximates each segment again, at a fixed error, so that
sr means the same however a signal was coded.
"""

import math

import numpy as np

from streamcoder.arrays import Floats, bridge
from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.sparse import Column, Dictionary, Pursuit, default_shape, dictionary_for

ERROR = 0.025  # mV RMS: the paper's PRD of 0.53 on MIT-BIH, and well above the coder's default bound
MOST_ATOMS = 128  # of a segment: more than any ECG needs, and a bound on what noise costs
TYPICAL_SWING = 1.5  # mV from trough to peak, taken for a lead of unknown scale


def dictionary_at(rate: float) -> Dictionary:
    """Return the paper's dictionary for segments of `rate` Hz."""
    return dictionary_for(default_shape(rate))


def pursuit_in(dictionary: Dictionary) -> Pursuit:
    """Return a pursuit with the monitor's limit on the atoms of a segment."""
    return Pursuit(dictionary, min(MOST_ATOMS, dictionary.shape.length // 2))


def explain(block: Block, lead: int) -> list[tuple[str, float, Floats]]:
    """Return the atoms of one lead in a block of at most one segment: each label, coefficient and samples.

    They come in the order chosen, and add up to the lead within the monitor's error. An atom's samples are
    as many as the block's, in the unit of `Block.samples`.
    """
    dictionary = dictionary_at(block.signal.rate)
    length = dictionary.shape.length
    if len(block) > length:
        raise UsageError(f"explain takes one segment of at most {length} samples, not {len(block)}")
    if not 0 <= lead < len(block.signal.leads):
        raise UsageError(f"there is no lead {lead}; choose from 0 to {len(block.signal.leads) - 1}")

    # A short block takes its place on the grid of segments, as far as it fits there.
    offset = min(block.start % length, length - len(block))
    covered = slice(offset, offset + len(block))
    samples = np.full(length, np.nan)
    samples[covered] = block.samples[:, lead]
    if not bridge(samples):
        return []

    millivolt = 1.0
    if block.signal.leads[lead].counts_per_mv is None:
        millivolt = np.ptp(samples) / TYPICAL_SWING or 1.0
    tolerance = millivolt * (ERROR * math.sqrt(length))
    found = pursuit_in(dictionary).run(samples[None], np.array([tolerance]))
    return [
        (_label(dictionary.columns[atom]), coefficient, coefficient * dictionary.atoms[covered, atom])
        for atom, coefficient in zip(found.indices[0], found.coefficients[0].tolist(), strict=True)
    ]


def _label(column: Column) -> str:
    """Name an atom for people."""
    if column.kind == "cosine":
        if column.translation:
            return f"cosine {column.translation}"
        return "constant"
    if column.kind == "wavelet":
        return f"wavelet, level {column.level}"
    return f"scaling function, level {column.level}"
