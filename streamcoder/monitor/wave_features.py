"""The features of the last seconds' waves. Those of fibrillation never rest, and swing at 2 to 9 Hz."""

from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import routine
from streamcoder.monitor.classifier import feature_layout
from streamcoder.monitor.leads import Traces, ticks
from streamcoder.monitor.measures import TINY, copy, log_ratio, mean, outline, peak, sum_of_products

WINDOW = ticks(3.0)
STRIDE = ticks(0.012)  # the low-pass leaves nothing faster
LAGS = np.array([1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37])  # strides: from 12 ms to 0.44 s
POINTS = WINDOW // 4  # of the waveform, at 62.5 Hz
RESTS = np.array([0.1, 0.2, 0.35, 0.5])  # shares of the highest envelope
WAVE_FEATURES = feature_layout(
    "peak_mv peak_over_usual excess_atoms agreement",
    "evenness kurtosis mean_over_peak mean_mv deepest_trough highest_after_trough",
    ("autocorrelation", (float, len(LAGS))),
    ("resting", (float, len(RESTS))),
    ("waveform", (float, POINTS)),
)


@routine
def describe_waves(lead: Traces, work: Floats, row: Any) -> None:
    """Fill the lead's WAVE_FEATURES. `work` has a place for each stride of the window."""
    heights, count, faint = lead.envelope[-WINDOW:], len(work), 0.06 * lead.millivolt
    highest, usual = peak(heights), mean(heights)
    row.peak_mv = log_ratio(min(highest, 0.5 * lead.millivolt), 0.1 * lead.millivolt)
    row.peak_over_usual = log_ratio(highest, lead.usual_level)
    row.excess_atoms, row.agreement = lead.excess, lead.agreement
    row.mean_over_peak, row.mean_mv = log_ratio(usual, highest), log_ratio(min(usual, faint), faint)
    outline(lead.wave, len(lead.wave) - 1, 4, 0.005 * lead.millivolt, row.waveform)
    copy(heights, STRIDE, work)
    for j in range(len(RESTS)):
        resting = 0
        for height in work:
            resting += height < RESTS[j] * highest
        row.resting[j] = resting / count

    copy(lead.slope[-WINDOW:], STRIDE, work)
    size = energy = fourth = TINY
    for slope in work:
        size, energy, fourth = size + abs(slope), energy + slope**2, fourth + slope**4
    row.evenness, row.kurtosis = log_ratio(size**2, count * energy), log_ratio(count * fourth, 3 * energy**2)
    row.deepest_trough, row.highest_after_trough = 1.0, -1.0  # of the slope's autocorrelation
    for j in range(len(LAGS)):
        likeness = row.autocorrelation[j] = sum_of_products(work[LAGS[j] :], work) / energy
        row.deepest_trough = min(row.deepest_trough, likeness)
        if row.deepest_trough < 0:
            row.highest_after_trough = max(row.highest_after_trough, likeness)
