"""The monitor's own pursuit, at a fixed error, so that sr means the same however a signal was coded."""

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
    return dictionary_for(default_shape(rate))


def pursuit_in(dictionary: Dictionary) -> Pursuit:
    return Pursuit(dictionary, min(MOST_ATOMS, dictionary.shape.length // 2))


def explain(block: Block, lead: int) -> list[tuple[str, float, Floats]]:
    """The atoms that make up a block of at most one segment: each one's label, coefficient and samples.

    They come in the order chosen, and add up to the lead within the monitor's error.
    """
    dictionary = dictionary_at(block.signal.rate)
    length = dictionary.shape.length
    if len(block) > length:
        raise UsageError(f"explain takes one segment of at most {length} samples, not {len(block)}")
    if not 0 <= lead < len(block.signal.leads):
        raise UsageError(f"there is no lead {lead}; choose from 0 to {len(block.signal.leads) - 1}")
    offset = min(block.start % length, length - len(block))
    covered = slice(offset, offset + len(block))
    samples = np.full(length, np.nan)
    samples[covered] = block.samples[:, lead]
    if not bridge(samples):
        return []
    calibrated = block.signal.leads[lead].counts_per_mv is not None
    millivolt = 1.0 if calibrated else np.ptp(samples) / TYPICAL_SWING or 1.0
    found = pursuit_in(dictionary).run(samples[None], np.array([millivolt * (ERROR * math.sqrt(length))]))
    return [
        (_label(dictionary.columns[atom]), coefficient, coefficient * dictionary.atoms[covered, atom])
        for atom, coefficient in zip(found.indices[0], found.coefficients[0].tolist(), strict=True)
    ]


def _label(column: Column) -> str:
    if column.kind == "cosine":
        return f"cosine {column.translation}" if column.translation else "constant"
    return f"{'wavelet' if column.kind == 'wavelet' else 'scaling function'}, level {column.level}"
