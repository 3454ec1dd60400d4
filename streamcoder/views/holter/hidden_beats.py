"""Tell a long interval from two ordinary ones whose middle beat the monitor has missed.

The times cannot, since a blocked beat leaves the same double interval. But between two true neighbours the
trace is level, apart from P and T waves, which are far less steep than a QRS complex.
"""

import numpy as np

from streamcoder.block import Block
from streamcoder.signal import may_be_ecg

MARGIN_SECONDS = 0.08  # to each side of a beat, in which its QRS complex lies
REFRACTORY_SECONDS = 0.3  # from a beat, within which no other is looked for
SLOPE_SECONDS = 0.024  # over which a slope is taken, which evens out hum and muscle noise
STEEP = 0.4  # of the QRS complexes' slope
STUCK_SECONDS = 0.25  # for which a lead may hold its highest or lowest value, unless it is saturated


def may_hide_beat(block: Block) -> bool:
    """Take the samples from MARGIN_SECONDS before one beat to as long after the next."""
    rate = block.signal.rate
    qrs = round(2 * MARGIN_SECONDS * rate) + 1
    clear = round((MARGIN_SECONDS + REFRACTORY_SECONDS) * rate)
    step = max(round(SLOPE_SECONDS * rate), 1)
    if len(block) - step <= 2 * clear:
        return False

    steepness: list[float] = []  # of each lead that could show a beat, against its QRS complexes'
    for lead, samples in zip(block.signal.leads, block.samples.T, strict=True):
        if not may_be_ecg(lead) or np.isnan(samples).any():
            continue
        is_at_limit = (samples == samples.max()) | (samples == samples.min())
        slopes = np.abs(samples[step:] - samples[:-step])
        of_beats = min(slopes[:qrs].max(), slopes[-qrs:].max())
        if of_beats and is_at_limit.sum() < STUCK_SECONDS * rate:
            steepness.append(slopes[clear:-clear].max() / of_beats)
    return not steepness or float(np.median(steepness)) > STEEP
