"""Peaks of the leads' joint envelope, and the features that tell whether one is a QRS complex."""

from typing import Any

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import kernel
from streamcoder.monitor.classifier import feature_layout
from streamcoder.monitor.levels import AGREEMENT, BACKGROUND, EXCESS, LEVEL, MILLIVOLT, USUAL_LEVEL, WEIGHT
from streamcoder.monitor.measures import TINY, correlation, log_ratio, mean, outline, peak, std
from streamcoder.monitor.preprocessing import KEPT_TICKS, ticks
from streamcoder.monitor.templates import CENTRE, QRS_END, QRS_START, SHIFT, SLOPE, WAVE, cut_out

LOWEST_PEAK = 0.08  # of the QRS level
PEAK_REACH = ticks(0.088)  # to each side, in which a candidate is highest
LOOK_AHEAD = ticks(0.5)  # of a candidate's future that its features take in
SURROUNDINGS = (-125, -95, -70, -50, -35, -24, -15, -8, 8, 15, 24, 35, 50, 70, 95, 125)  # edges, in ticks
POINTS = 96  # of the waveform, at 125 Hz

_LIKENESS = feature_layout("correlation size")
QRS_FEATURES = feature_layout(
    "height_over_level height_over_usual height_mv background prominence excess_atoms agreement weight",
    ("like_dominant", _LIKENESS),
    ("like_nearest", _LIKENESS),
    "sharpness width slope_prominence quick_prominence quick_share quick_rank sharp_prominence",
    ("surroundings", (float, len(SURROUNDINGS) - 1)),
    # The same for all leads:
    "joint_height distance last_distance",
    "rr_ratio rr_deviation rr_over_mean rr_seconds irregularity has_template",
    # Each lead's own again:
    ("waveform", (float, POINTS)),
)


@kernel
def join(envelope: Floats, first: int, stats: Floats, joint: Floats) -> None:
    """The leads' envelopes over their levels, averaged by weight, from index `first`."""
    for i in range(first, KEPT_TICKS):
        total, weights = 0.0, TINY
        for lead in range(len(envelope)):
            if envelope[lead, i] > 0:
                total += stats[lead, WEIGHT] * envelope[lead, i] / stats[lead, LEVEL]
                weights += stats[lead, WEIGHT]
        joint[i] = total / weights


@kernel
def next_peak(joint: Floats, first: int) -> int:
    """The index of the first candidate from `first` on, or KEPT_TICKS."""
    for i in range(first, KEPT_TICKS):
        rising = joint[i] > LOWEST_PEAK and joint[i] > joint[i - 1]
        if rising and joint[i] >= peak(joint[i - PEAK_REACH : i + PEAK_REACH + 1]):
            return i
    return KEPT_TICKS


@kernel
def describe_candidate(
    wave: Floats,
    slope: Floats,
    quick: Floats,
    sharp: Floats,
    envelope: Floats,
    index: int,
    stats: Floats,
    usable: Flags,
    templates: Floats,
    comparison: Floats,
    dominant: int,
    nearest: int,
    beat: Floats,
    features: Any,
) -> None:
    """Fill each lead's own QRS_FEATURES. `beat` is work space."""
    for lead in range(len(wave)):
        if not usable[lead]:
            continue
        row, lead_stats, half_mv = features[lead], stats[lead], 0.5 * stats[lead, MILLIVOLT]
        height = peak(envelope[lead, index - 8 : index + 9])
        row.height_over_level = log_ratio(height, lead_stats[LEVEL])
        row.height_over_usual = log_ratio(height, lead_stats[USUAL_LEVEL])
        row.height_mv = log_ratio(min(height, half_mv), half_mv)
        row.background = log_ratio(lead_stats[BACKGROUND], 0.2 * lead_stats[LEVEL])
        row.prominence = log_ratio(height, mean(envelope[lead, index - LOOK_AHEAD : index + LOOK_AHEAD]))
        row.excess_atoms, row.agreement = lead_stats[EXCESS], lead_stats[AGREEMENT]
        row.weight = log_ratio(lead_stats[WEIGHT], 10.0)

        for likeness, slot in ((row.like_dominant, dominant), (row.like_nearest, nearest)):
            likeness.correlation = likeness.size = 0.0
            if slot < len(comparison) and templates[slot, lead, WAVE, CENTRE] != 0:
                cut_out(wave[lead], slope[lead], index + int(comparison[slot, SHIFT]), beat)
                seen, known = beat[SLOPE, QRS_START:QRS_END], templates[slot, lead, SLOPE, QRS_START:QRS_END]
                likeness.correlation = max(correlation(seen, known), 0.0) ** 3
                likeness.size = log_ratio(std(seen), std(known))

        cut_out(wave[lead], slope[lead], index, beat)
        qrs = beat[WAVE, QRS_START:QRS_END]
        row.sharpness = log_ratio(std(beat[SLOPE, QRS_START:QRS_END]), std(qrs))
        row.width = log_ratio(std(beat[WAVE]), std(qrs))
        for i in range(len(SURROUNDINGS) - 1):
            around = peak(envelope[lead, index + SURROUNDINGS[i] : index + SURROUNDINGS[i + 1]])
            row.surroundings[i] = log_ratio(around + 0.05 * height, height)
        near, wide = slice(index - 12, index + 13), slice(index - LOOK_AHEAD, index + LOOK_AHEAD)
        row.slope_prominence = log_ratio(std(slope[lead, near]), std(slope[lead, wide]))
        row.quick_prominence = log_ratio(std(quick[lead, near]), std(quick[lead, wide]))
        row.quick_share = log_ratio(std(quick[lead, near]), std(slope[lead, near]))
        sides = max(peak(quick[lead, index - 70 : index - 20]), peak(quick[lead, index + 20 : index + 70]))
        row.quick_rank = log_ratio(abs(peak(quick[lead, index - 20 : index + 20])), abs(sides))
        row.sharp_prominence = log_ratio(mean(sharp[lead, near]), mean(sharp[lead, wide]))
        outline(wave[lead], index + POINTS, 2, 0.002 * lead_stats[MILLIVOLT], row.waveform)
