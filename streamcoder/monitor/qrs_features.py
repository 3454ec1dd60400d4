"""Peaks of the leads' joint envelope, and the features that tell whether one is a QRS complex."""

from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import routine
from streamcoder.kernels.lanes import LANES, load, splat, store, where_greater
from streamcoder.monitor.classifier import column_of, feature_layout
from streamcoder.monitor.leads import (
    CENTRE,
    KEPT_TICKS,
    QRS_END,
    QRS_START,
    SLOPE,
    WAVE,
    Leads,
    Traces,
    ticks,
)
from streamcoder.monitor.measures import TINY, copy, correlation, log_ratio, mean, outline, peak, std
from streamcoder.monitor.templates import Templates, cut_out

LOWEST_PEAK = 0.08  # of the QRS level
PEAK_REACH = ticks(0.088)  # to each side, in which a candidate is highest
LOOK_AHEAD = ticks(0.5)  # of a candidate's future that its features take in
SURROUNDINGS = np.array([-125, -95, -70, -50, -35, -24, -15, -8, 8, 15, 24, 35, 50, 70, 95, 125])  # in ticks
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
SHARED_FROM, SHARED_TO = column_of(QRS_FEATURES, "joint_height"), column_of(QRS_FEATURES, "waveform")


@routine
def join(leads: Leads, first: int, joint: Floats) -> None:
    """The leads' envelopes over their levels, averaged by weight, from index `first`."""
    for at in range(first - first % LANES, KEPT_TICKS, LANES):
        zero = splat(joint, 0)
        total, weights = zero, splat(joint, TINY)
        for lead in leads:
            envelope = load(lead.envelope, at)
            total = total + splat(joint, lead.weight / lead.level) * envelope
            weights = weights + where_greater(envelope, zero, splat(joint, lead.weight), zero)
        store(joint, at, total / weights)


@routine
def next_peak(joint: Floats, first: int) -> int:
    """The index of the first candidate from `first` on, or KEPT_TICKS."""
    for i in range(first, KEPT_TICKS - 1):
        crest = joint[i] > LOWEST_PEAK and joint[i - 1] < joint[i] >= joint[i + 1]
        if crest and joint[i] >= peak(joint[i - PEAK_REACH : i + PEAK_REACH + 1]):
            return i
    return KEPT_TICKS


@routine
def describe_candidate(lead: Traces, index: int, templates: Templates, nearest: int, row: Any) -> None:
    """Fill the lead's own QRS_FEATURES."""
    envelope, slope, quick, beat, half_mv = (
        lead.envelope,
        lead.slope,
        lead.quick,
        lead.beat,
        lead.millivolt / 2,
    )
    near, wide = slice(index - 12, index + 13), slice(index - LOOK_AHEAD, index + LOOK_AHEAD)
    height = peak(envelope[index - 8 : index + 9])
    row.height_over_level = log_ratio(height, lead.level)
    row.height_over_usual = log_ratio(height, lead.usual_level)
    row.height_mv = log_ratio(min(height, half_mv), half_mv)
    row.background = log_ratio(lead.background, 0.2 * lead.level)
    row.prominence = log_ratio(height, mean(envelope[wide]))
    row.excess_atoms, row.agreement, row.weight = lead.excess, lead.agreement, log_ratio(lead.weight, 10.0)

    for likeness, slot in ((row.like_dominant, templates.dominant), (row.like_nearest, nearest)):
        likeness.correlation = likeness.size = 0.0
        if lead.templates[slot, WAVE, CENTRE] != 0:
            seen, known = beat[SLOPE, QRS_START:QRS_END], lead.templates[slot, SLOPE, QRS_START:QRS_END]
            copy(slope[index + templates.clusters[slot].shift + 2 * (QRS_START - CENTRE) :], 2, seen)
            likeness.correlation = max(correlation(seen, known), 0.0) ** 3
            likeness.size = log_ratio(std(seen), std(known))

    cut_out(lead, index)
    qrs, near_slope, near_quick = std(beat[WAVE, QRS_START:QRS_END]), std(slope[near]), std(quick[near])
    row.sharpness, row.width = (
        log_ratio(std(beat[SLOPE, QRS_START:QRS_END]), qrs),
        log_ratio(std(beat[WAVE]), qrs),
    )
    for i in range(len(SURROUNDINGS) - 1):
        around = peak(envelope[index + SURROUNDINGS[i] : index + SURROUNDINGS[i + 1]])
        row.surroundings[i] = log_ratio(around + 0.05 * height, height)
    row.slope_prominence = log_ratio(near_slope, std(slope[wide]))
    row.quick_prominence = log_ratio(near_quick, std(quick[wide]))
    row.quick_share = log_ratio(near_quick, near_slope)
    sides = max(peak(quick[index - 70 : index - 20]), peak(quick[index + 20 : index + 70]))
    row.quick_rank = log_ratio(abs(peak(quick[index - 20 : index + 20])), abs(sides))
    row.sharp_prominence = log_ratio(mean(lead.sharp[near]), mean(lead.sharp[wide]))
    outline(lead.wave, index + POINTS, 2, 0.002 * lead.millivolt, row.waveform)
