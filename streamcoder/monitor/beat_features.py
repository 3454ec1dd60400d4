"""The features that tell a beat's class: how it and its template differ from the dominant one.

1. `cut_out_beat` copies the beat out of each lead's traces.
2. `describe_spike` looks for a pacemaker's spike in the unfiltered signal, since the low-pass removes it.
3. `describe_beat` contrasts the beat with the reference template, because shapes differ from patient to
   patient. It contrasts the beat's own template too, which as an average has less noise.

p_waves.py compares its P wave. rr_intervals.py and templates.py fill the features that all leads share.
Morphology beside RR intervals is de Chazal, O'Dwyer and Reilly's plan (2004,
doi:10.1109/TBME.2004.827359).

Offsets into a lead's traces are in ticks of 4 ms, and those into a beat in points of 8 ms. The trained
weights depend on every number here.
"""

import math
from typing import Any

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import routine
from streamcoder.monitor.classifier import column_of, feature_layout
from streamcoder.monitor.leads import CENTRE, QRS_END, QRS_START, SLOPE, WAVE, Leads, Traces
from streamcoder.monitor.measures import (
    LARGEST_LOG_RATIO,
    TINY,
    correlation,
    covariance,
    difference,
    log_ratio,
    mean,
    peak,
    std,
)
from streamcoder.monitor.p_waves import P_FEATURES
from streamcoder.monitor.templates import cut_out

# One shape by itself, and one shape against the reference.
_FORM = feature_layout("sharpness slope_variance slope_width concordance t_size p_size onset_pace")
_CONTRAST = feature_layout(
    "qrs_unlikeness slope_unlikeness t_unlikeness p_unlikeness qrs_size slope_size t_size difference",
    "onset_difference end_difference",
    ("form", _FORM),
)
BEAT_FEATURES = feature_layout(
    "excess_atoms agreement weight template_unlikeness scatter over_scatter",
    "spike_over_qrs spike_over_kinks spike_over_noise breadth",
    ("dominant", _FORM),
    ("beat", _CONTRAST),
    ("template", _CONTRAST),
    ("p_wave", P_FEATURES),
    # The same for all leads:
    "rr_ratio rr_over_mean next_rr_ratio next_rr_over_rr uncompensated rr_over_resting irregularity distance",
    "is_reference cluster_share cluster_youth cluster_rr_ratio reference_rr_ratio cluster_sharpness",
    "like_previous cluster_repeats previous_rr_ratio",
    "rr_over_last rr_over_second_last rr_over_long rr_over_jump least_steps usual_step",
    "steadiness intervals_known qrs_odds cluster_spike",
    "rr_over_third_last rr_over_slow rr_over_rest slow_over_long like_recent next_like_recent",
    "compensation surprise jump_beats jump_size rr_over_jump_start",
    "cluster_compensation cluster_p_wave distance_over_usual previous_distance next_distance",
)
SHARED_FROM = column_of(BEAT_FEATURES, "rr_ratio")
SCATTER_LEARNING = 0.1  # the weight of a beat in a lead's `scatter`
P_POINTS = 12  # the 0.1 s before the QRS complex
T_POINTS = 22  # the 0.18 s after it
DEFLECTION_REACH = 12  # ticks to each side of the envelope's peak, in which the tallest deflection is sought
BASELINE_REACH = 28  # ticks to each side, at which the baseline under a QRS complex is taken
BODY_REACH = 6  # ticks to each side, over which a wave is averaged so that a spike all but vanishes


@routine
def cut_out_beat(leads: Leads, index: int, usable: Flags) -> int:
    """Fill every lead's `beat` from around `index`, and return the index of the tallest deflection."""
    for lead in leads:
        cut_out(lead, index)
    tallest = 0.0
    where = index
    for i in range(index - DEFLECTION_REACH, index + DEFLECTION_REACH + 1):
        height = 0.0
        for number in range(len(leads)):
            lead = leads[number]
            baseline = (lead.wave[index - BASELINE_REACH] + lead.wave[index + BASELINE_REACH]) / 2
            deflection = lead.wave[i] - baseline
            height += usable[number] * lead.weight * (deflection / lead.level) ** 2
        if height > tallest:
            tallest = height
            where = i
    return where


@routine
def describe_beat(leads: Leads, slot: int, reference: int, offset: int, usable: Flags, rows: Any) -> None:
    """Fill each lead's own BEAT_FEATURES, for a beat whose template is in `slot`.

    The beat fits the template in the slot `reference` best `offset` points later.
    """
    for number in range(len(leads)):
        if not usable[number]:
            continue
        lead = leads[number]
        row = rows[number]
        template = lead.templates[slot]
        usual = lead.templates[reference]
        if usual[WAVE, CENTRE] == 0:  # this lead has not seen the reference shape yet
            usual = template
        row.excess_atoms = lead.excess
        row.agreement = lead.agreement
        row.weight = log_ratio(lead.weight, 10.0)
        row.template_unlikeness = _unlikeness(lead.beat[WAVE], template[WAVE])
        _describe_scatter(lead, usual, offset, slot == reference, row)
        _describe_form(usual, row.dominant)
        _describe_contrast(lead.beat, usual, offset, row.beat)
        _describe_contrast(template, usual, offset, row.template)


@routine
def _describe_scatter(lead: Traces, usual: Floats, offset: int, is_reference: bool, row: Any) -> None:
    """In a clean lead a small change of the QRS complex means something, and in a noisy one it does not."""
    usual_slope = usual[SLOPE, QRS_START:QRS_END]
    change = difference(lead.beat[SLOPE, offset + QRS_START : offset + QRS_END], usual_slope)
    least = 0.02 * std(usual_slope)
    row.scatter = log_ratio(lead.scatter + least, 5 * least)
    row.over_scatter = log_ratio(change + least, lead.scatter + least)
    if is_reference:
        lead.scatter += SCATTER_LEARNING * (min(change, 2 * lead.scatter + 2 * least) - lead.scatter)


@routine
def describe_spike(leads: Leads, index: int, usable: Flags, rows: Any) -> float:
    """Fill in how far the sharpest kink before the body of the beat at `index` stands out in each lead.

    Returns that as a log ratio, for the lead in which it is plainest.
    """
    plainest = -LARGEST_LOG_RATIO  # the least that `log_ratio` gives
    for number in range(len(leads)):
        if not usable[number]:
            continue
        row = rows[number]
        lead = leads[number]
        body, row.breadth = _find_body(lead.wave, index)
        spike = peak(lead.sharp[body - 50 : body - 10])
        qrs_height = peak(lead.envelope[index - 8 : index + 9])
        qrs_kink = peak(lead.sharp[body - 10 : body + 25])
        noise = mean(lead.sharp[body - 110 : body - 50])
        row.spike_over_qrs = log_ratio(spike, 0.3 * qrs_height)
        row.spike_over_kinks = log_ratio(spike, qrs_kink)
        row.spike_over_noise = log_ratio(spike, 4 * noise)
        # A narrow R wave before a low, slurred S wave is no spike.
        by_breadth = 6 * (row.breadth - 0.5)
        plainest = max(plainest, min(row.spike_over_kinks, row.spike_over_noise, by_breadth))
    return plainest


@routine
def _find_body(wave: Floats, index: int) -> tuple[int, float]:
    """Return where the beat at `index` has its largest broad wave, and that wave's share of its height.

    A tall spike can be what the beat was found by. The paced complex then lies after `index`.
    """
    baseline = mean(wave[index - 32 : index - 24])
    body = index
    size = 0.0
    for i in range(index - DEFLECTION_REACH, index + BASELINE_REACH, 2):
        broad = abs(mean(wave[i - BODY_REACH : i + BODY_REACH + 1]) - baseline)
        if broad > size:
            size = broad
            body = i
    highest = baseline
    lowest = baseline
    for i in range(index - BASELINE_REACH, index + BASELINE_REACH + BODY_REACH):
        highest = max(highest, wave[i])
        lowest = min(lowest, wave[i])
    return body, size / (highest - lowest + TINY)


@routine
def _unlikeness(first: Floats, second: Floats) -> float:
    """Return 0 for equal shapes and 1 for unrelated ones, whatever their sizes."""
    return math.sqrt(max(1 - correlation(first, second), 0.0))


@routine
def _describe_contrast(beat: Floats, usual: Floats, offset: int, row: Any) -> None:
    """Fill a record of _CONTRAST. Both shapes are 2 x POINTS, and `beat` is read `offset` points later."""
    # These four begin at the onset of the QRS complex.
    wave = beat[WAVE, offset + QRS_START :]
    slope = beat[SLOPE, offset + QRS_START :]
    usual_wave = usual[WAVE, QRS_START:]
    usual_slope = usual[SLOPE, QRS_START:]
    qrs = QRS_END - QRS_START
    p_wave = beat[SLOPE, offset + QRS_START - P_POINTS : offset + QRS_START + 3]
    usual_p_wave = usual[SLOPE, QRS_START - P_POINTS : QRS_START + 3]

    row.qrs_unlikeness = _unlikeness(wave[:qrs], usual_wave[:qrs])
    row.slope_unlikeness = _unlikeness(slope[:qrs], usual_slope[:qrs])
    row.t_unlikeness = _unlikeness(wave[qrs : qrs + T_POINTS], usual_wave[qrs : qrs + T_POINTS])
    row.p_unlikeness = _unlikeness(p_wave, usual_p_wave)

    row.qrs_size = log_ratio(std(wave[:qrs]), std(usual_wave[:qrs]))
    row.slope_size = log_ratio(std(slope[:qrs]), std(usual_slope[:qrs]))
    row.t_size = log_ratio(std(beat[WAVE, CENTRE + 8 :]), std(usual[WAVE, CENTRE + 8 :]))

    whole = beat[WAVE, offset + QRS_START - 8 : offset + QRS_END + T_POINTS]
    row.difference = log_ratio(difference(whole, usual[WAVE, QRS_START - 8 :]), std(usual[WAVE]))
    # Aberrant conduction leaves the onset of the QRS complex as it was, and a ventricular beat does not.
    size = std(usual_slope[:qrs])
    half = CENTRE - QRS_START
    row.onset_difference = log_ratio(difference(slope[: half - 2], usual_slope), 0.3 * size)
    row.end_difference = log_ratio(difference(slope[half + 2 : qrs], usual_slope[half + 2 :]), 0.3 * size)
    _describe_form(beat, row.form)


@routine
def _describe_form(beat: Floats, row: Any) -> None:
    """Fill a record of _FORM from one beat or template (2 x POINTS)."""
    # The width of the QRS complex is measured by how its slope is spread in time, which needs no onset.
    slope = beat[SLOPE, QRS_START - 3 : QRS_END + 3]
    energy = TINY
    moment = 0.0
    second_moment = 0.0
    size = 0.0
    for i in range(len(slope)):
        energy += slope[i] ** 2
        moment += i * slope[i] ** 2
        second_moment += i * i * slope[i] ** 2
        size += abs(slope[i])
    variance = max(second_moment / energy - (moment / energy) ** 2, 0.0)
    row.sharpness = log_ratio(std(beat[SLOPE, QRS_START:QRS_END]), std(beat[WAVE, QRS_START:QRS_END]))
    row.slope_variance = log_ratio(variance, 25.0)
    row.slope_width = log_ratio(size**2 / energy, 15.0)

    # The concordance is below zero if the T wave points away from the QRS complex.
    onset = mean(beat[WAVE, QRS_START - 3 : QRS_START + 2])
    qrs = mean(beat[WAVE, CENTRE - 8 : CENTRE + 9]) - onset
    t_wave = mean(beat[WAVE, CENTRE + 18 : CENTRE + 40]) - onset
    row.concordance = math.tanh(qrs * t_wave / (covariance(beat[WAVE], beat[WAVE]) + TINY))
    row.t_size = log_ratio(std(beat[SLOPE, CENTRE + 16 :]), 0.3 * std(slope))
    row.p_size = log_ratio(std(beat[SLOPE, CENTRE - 28 : CENTRE - 12]), 0.2 * std(slope))

    first_half = beat[SLOPE, QRS_START : CENTRE + 1]
    second_half = beat[SLOPE, CENTRE:QRS_END]
    row.onset_pace = log_ratio(std(first_half), std(second_half))
