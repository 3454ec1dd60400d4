"""The features of the last seconds' waves. Those of fibrillation never rest, and swing at 2 to 9 Hz."""

from typing import Any

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import kernel
from streamcoder.monitor.classifier import feature_layout
from streamcoder.monitor.levels import AGREEMENT, EXCESS, MILLIVOLT, USUAL_LEVEL
from streamcoder.monitor.measures import TINY, log_ratio, mean, outline, peak
from streamcoder.monitor.preprocessing import ticks

WINDOW = ticks(3.0)
STRIDE = ticks(0.012)  # the low-pass leaves nothing faster
LAGS = (1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37)  # strides: from 12 ms to 0.44 s
POINTS = WINDOW // 4  # of the waveform, at 62.5 Hz
RESTS = (0.1, 0.2, 0.35, 0.5)  # shares of the highest envelope
WAVE_FEATURES = feature_layout(
    "peak_mv peak_over_usual excess_atoms agreement",
    "evenness kurtosis mean_over_peak mean_mv deepest_trough highest_after_trough",
    ("autocorrelation", (float, len(LAGS))),
    ("resting", (float, len(RESTS))),
    ("waveform", (float, POINTS)),
)


@kernel
def describe_waves(
    wave: Floats, slope: Floats, envelope: Floats, stats: Floats, usable: Flags, features: Any
) -> None:
    for lead in range(len(slope)):
        if not usable[lead]:
            continue
        row, slopes, heights = features[lead], slope[lead, -WINDOW:], envelope[lead, -WINDOW:]
        size = energy = fourth = TINY
        for i in range(0, WINDOW, STRIDE):
            size += abs(slopes[i])
            energy += slopes[i] ** 2
            fourth += slopes[i] ** 4
        highest, count = peak(heights), WINDOW / STRIDE
        row.peak_mv = log_ratio(min(highest, 0.5 * stats[lead, MILLIVOLT]), 0.1 * stats[lead, MILLIVOLT])
        row.peak_over_usual = log_ratio(highest, stats[lead, USUAL_LEVEL])
        row.excess_atoms, row.agreement = stats[lead, EXCESS], stats[lead, AGREEMENT]
        outline(wave[lead], wave.shape[1] - 1, 4, 0.005 * stats[lead, MILLIVOLT], row.waveform)
        row.evenness = log_ratio(size**2, count * energy)
        row.kurtosis = log_ratio(count * fourth, 3 * energy**2)
        row.mean_over_peak = log_ratio(mean(heights), highest)
        faint = 0.06 * stats[lead, MILLIVOLT]
        row.mean_mv = log_ratio(min(mean(heights), faint), faint)
        row.deepest_trough, row.highest_after_trough = 1.0, -1.0  # of the slope's autocorrelation
        for j in range(len(LAGS)):
            product = 0.0
            for i in range(STRIDE * LAGS[j], WINDOW, STRIDE):
                product += slopes[i] * slopes[i - STRIDE * LAGS[j]]
            row.autocorrelation[j] = product / energy
            row.deepest_trough = min(row.deepest_trough, row.autocorrelation[j])
            if row.deepest_trough < 0:
                row.highest_after_trough = max(row.highest_after_trough, row.autocorrelation[j])
        for j in range(len(RESTS)):
            resting = 0
            for i in range(0, WINDOW, STRIDE):
                resting += heights[i] < RESTS[j] * highest
            row.resting[j] = resting / count
