"""Find the peaks of the leads' joint envelope, and the features that tell whether one is a QRS complex.

1. `join` averages the leads' envelopes, each as a share of its own QRS level, so that a beat is about 1 high.
2. `next_peak` finds the candidates in that. Its threshold is low, because the network decides.
3. `describe_candidate` tells the network of one lead: the peak's height, its likeness to known beats, its
   surroundings and its waveform.

Offsets from a candidate's `index` in the traces are in ticks. The trained weights depend on all of them.
"""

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

LOWEST_PEAK = 0.08  # as a share of the QRS level
PEAK_REACH = ticks(0.088)  # to each side, in which a candidate is highest
LOOK_AHEAD = ticks(0.5)  # of a candidate's future that its features take in
# The edges, in ticks, of the stretches around a candidate whose heights are compared with its own.
SURROUNDINGS = np.array([-125, -95, -70, -50, -35, -24, -15, -8, 8, 15, 24, 35, 50, 70, 95, 125])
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
SHARED_FROM = column_of(QRS_FEATURES, "joint_height")
SHARED_TO = column_of(QRS_FEATURES, "waveform")


@routine
def join(leads: Leads, first: int, joint: Floats) -> None:
    """Fill `joint` (KEPT_TICKS) from index `first`. A lead counts by its weight, wherever it is usable."""
    for at in range(first - first % LANES, KEPT_TICKS, LANES):
        zero = splat(joint, 0)
        total = zero
        weights = splat(joint, TINY)
        for lead in leads:
            envelope = load(lead.envelope, at)
            total = total + splat(joint, lead.weight / lead.level) * envelope
            weights = weights + where_greater(envelope, zero, splat(joint, lead.weight), zero)
        store(joint, at, total / weights)


@routine
def next_peak(joint: Floats, first: int) -> int:
    """Return the index of the first candidate from `first` on, or KEPT_TICKS if there is none."""
    for i in range(first, KEPT_TICKS - 1):
        is_crest = joint[i] > LOWEST_PEAK and joint[i - 1] < joint[i] >= joint[i + 1]
        if is_crest and joint[i] >= peak(joint[i - PEAK_REACH : i + PEAK_REACH + 1]):
            return i
    return KEPT_TICKS


@routine
def describe_candidate(lead: Traces, index: int, templates: Templates, nearest: int, row: Any) -> None:
    """Fill the lead's own QRS_FEATURES for the peak at `index`, whose `nearest` template is in that slot."""
    envelope = lead.envelope
    slope = lead.slope
    quick = lead.quick
    near = slice(index - 12, index + 13)
    wide = slice(index - LOOK_AHEAD, index + LOOK_AHEAD)

    # How high it is, and how good the lead.
    height = peak(envelope[index - 8 : index + 9])
    half_mv = lead.millivolt / 2
    row.height_over_level = log_ratio(height, lead.level)
    row.height_over_usual = log_ratio(height, lead.usual_level)
    row.height_mv = log_ratio(min(height, half_mv), half_mv)
    row.background = log_ratio(lead.background, 0.2 * lead.level)
    row.prominence = log_ratio(height, mean(envelope[wide]))
    row.excess_atoms = lead.excess
    row.agreement = lead.agreement
    row.weight = log_ratio(lead.weight, 10.0)

    # Its shape.
    _describe_likeness(lead, index, templates, templates.dominant, row.like_dominant)
    _describe_likeness(lead, index, templates, nearest, row.like_nearest)
    cut_out(lead, index)
    qrs = std(lead.beat[WAVE, QRS_START:QRS_END])
    row.sharpness = log_ratio(std(lead.beat[SLOPE, QRS_START:QRS_END]), qrs)
    row.width = log_ratio(std(lead.beat[WAVE]), qrs)

    # How it stands out from what is around it.
    for i in range(len(SURROUNDINGS) - 1):
        around = peak(envelope[index + SURROUNDINGS[i] : index + SURROUNDINGS[i + 1]])
        row.surroundings[i] = log_ratio(around + 0.05 * height, height)
    near_slope = std(slope[near])
    near_quick = std(quick[near])
    row.slope_prominence = log_ratio(near_slope, std(slope[wide]))
    row.quick_prominence = log_ratio(near_quick, std(quick[wide]))
    row.quick_share = log_ratio(near_quick, near_slope)
    middle = peak(quick[index - 20 : index + 20])
    sides = max(peak(quick[index - 70 : index - 20]), peak(quick[index + 20 : index + 70]))
    row.quick_rank = log_ratio(abs(middle), abs(sides))
    row.sharp_prominence = log_ratio(mean(lead.sharp[near]), mean(lead.sharp[wide]))

    outline(lead.wave, index + POINTS, 2, 0.002 * lead.millivolt, row.waveform)


@routine
def _describe_likeness(lead: Traces, index: int, templates: Templates, slot: int, likeness: Any) -> None:
    """Fill a record of _LIKENESS against the template in `slot`. The lead's `beat` is used as work space."""
    if lead.templates[slot, WAVE, CENTRE] == 0:  # this lead has not seen that shape
        likeness.correlation = 0.0
        likeness.size = 0.0
        return
    known = lead.templates[slot, SLOPE, QRS_START:QRS_END]
    seen = lead.beat[SLOPE, QRS_START:QRS_END]
    onset = index + templates.clusters[slot].shift + 2 * (QRS_START - CENTRE)
    copy(lead.slope[onset:], 2, seen)
    likeness.correlation = max(correlation(seen, known), 0.0) ** 3
    likeness.size = log_ratio(std(seen), std(known))
