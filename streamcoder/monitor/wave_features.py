"""The features by which a network tells fibrillation, tachycardia and quiet in the last 3 s of a lead.

1. The envelope's size, in mV and against the lead's usual beats, tells quiet.
2. The share of time in which the envelope is low tells whether the trace rests between beats. The waves of
   fibrillation never rest.
3. The slope's evenness and kurtosis say the same without a threshold.
4. The slope's autocorrelation shows whether the waves swing, and how regularly. Fibrillation swings at 2 to
   9 Hz.
5. With the QRS complexes cut down, it shows the waves of atrial flutter between them. So does the share of
   the strongest tone, which is high only if those waves go on through the whole window.
6. The share of what is quick tells the narrow beats of a very fast heart from fibrillation.
7. The waveform itself goes to the network's convolutions.
"""

import math
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import routine
from streamcoder.monitor.classifier import feature_layout
from streamcoder.monitor.leads import TICK_RATE, Traces, ticks
from streamcoder.monitor.measures import TINY, copy, log_ratio, mean, outline, peak, std, sum_of_products

WINDOW = ticks(3.0)
STRIDE = ticks(0.012)  # between the values that are looked at; the low-pass leaves nothing faster
LAGS = np.array([1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37])  # in strides: from 12 ms to 0.44 s
FLUTTER_LAGS = np.array([7, 9, 11, 14, 16, 18, 20, 22, 25, 32, 40])  # the same, around flutter's 0.2 s
FLUTTER_RATES = np.arange(225, 350, 10) / 60  # Hz
_PHASES = 2 * np.pi * np.outer(FLUTTER_RATES, np.arange(WINDOW // STRIDE) * STRIDE / TICK_RATE)
FLUTTER_TONES = np.stack([np.cos(_PHASES), np.sin(_PHASES)], axis=1)  # rates x 2 x strides
POINTS = WINDOW // 4  # of the waveform, at 62.5 Hz
RESTS = np.array([0.1, 0.2, 0.35, 0.5])  # shares of the highest envelope, below which the trace rests
WAVE_FEATURES = feature_layout(
    "peak_mv peak_over_usual excess_atoms agreement",
    "evenness kurtosis mean_over_peak mean_mv deepest_trough highest_after_trough",
    ("autocorrelation", (float, len(LAGS))),
    ("resting", (float, len(RESTS))),
    ("between_beats", (float, len(FLUTTER_LAGS))),
    "tone_share tone_mv tone_rate",
    "quick_share sharp_share hiss",
    "novelty interval",  # of the last beats, which the caller fills in
    ("waveform", (float, POINTS)),
)


@routine
def describe_waves(lead: Traces, work: Floats, row: Any) -> None:
    """Fill the lead's WAVE_FEATURES. `work` has a place for each stride of the window."""
    count = len(work)
    heights = lead.envelope[-WINDOW:]
    highest = peak(heights)
    average = mean(heights)
    faint = 0.06 * lead.millivolt
    row.peak_mv = log_ratio(min(highest, 0.5 * lead.millivolt), 0.1 * lead.millivolt)
    row.peak_over_usual = log_ratio(highest, lead.usual_level)
    row.mean_over_peak = log_ratio(average, highest)
    row.mean_mv = log_ratio(min(average, faint), faint)
    row.excess_atoms = lead.excess
    row.agreement = lead.agreement

    copy(heights, STRIDE, work)
    for j in range(len(RESTS)):
        resting = 0
        for height in work:
            resting += height < RESTS[j] * highest
        row.resting[j] = resting / count

    copy(lead.slope[-WINDOW:], STRIDE, work)
    size = TINY
    energy = TINY
    fourth_powers = TINY
    for slope in work:
        size += abs(slope)
        energy += slope**2
        fourth_powers += slope**4
    row.evenness = log_ratio(size**2, count * energy)
    row.kurtosis = log_ratio(count * fourth_powers, 3 * energy**2)

    # A swing shows as a trough in the autocorrelation at half its period, and a peak at the whole.
    row.deepest_trough = 1.0
    row.highest_after_trough = -1.0
    for j in range(len(LAGS)):
        likeness = sum_of_products(work[LAGS[j] :], work) / energy
        row.autocorrelation[j] = likeness
        row.deepest_trough = min(row.deepest_trough, likeness)
        if row.deepest_trough < 0:
            row.highest_after_trough = max(row.highest_after_trough, likeness)

    _describe_flutter(work, 0.6 * size / count, lead.millivolt, row)
    row.quick_share = log_ratio(std(lead.quick[-WINDOW:]), std(lead.slope[-WINDOW:]))
    row.sharp_share = log_ratio(peak(lead.sharp[-WINDOW:]), highest)
    row.hiss = log_ratio(lead.hf_noise, 0.1 * average)

    outline(lead.wave, len(lead.wave) - 1, 4, 0.005 * lead.millivolt, row.waveform)


@routine
def _describe_flutter(slopes: Floats, most: float, millivolt: float, row: Any) -> None:
    """Cut the window's `slopes` down to `most`, and describe what repeats in them."""
    for i in range(len(slopes)):
        slopes[i] = min(max(slopes[i], -most), most)
    energy = TINY + sum_of_products(slopes, slopes)
    for j in range(len(FLUTTER_LAGS)):
        row.between_beats[j] = sum_of_products(slopes[FLUTTER_LAGS[j] :], slopes) / energy

    strongest = -1.0
    for j in range(len(FLUTTER_RATES)):
        along = sum_of_products(slopes, FLUTTER_TONES[j, 0])
        across = sum_of_products(slopes, FLUTTER_TONES[j, 1])
        tone_energy = 2 * (along**2 + across**2) / len(slopes)
        if tone_energy > strongest:
            strongest = tone_energy
            row.tone_rate = FLUTTER_RATES[j]
    row.tone_share = strongest / energy
    row.tone_mv = log_ratio(math.sqrt(strongest / len(slopes)), 0.03 * millivolt)
