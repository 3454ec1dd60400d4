"""The features that tell a beat's class: how it and its template differ from the dominant one.

Morphology beside RR intervals is de Chazal, O'Dwyer and Reilly's plan (2004, doi:10.1109/TBME.2004.827359).
"""

import math
from typing import Any

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import routine
from streamcoder.monitor.classifier import column_of, feature_layout
from streamcoder.monitor.leads import CENTRE, QRS_END, QRS_START, SLOPE, WAVE, Leads
from streamcoder.monitor.measures import TINY, correlation, covariance, log_ratio, mean, peak, std
from streamcoder.monitor.templates import cut_out

_FORM = feature_layout("sharpness slope_variance slope_width concordance t_size p_size onset_pace")
_CONTRAST = feature_layout(
    "qrs_unlikeness slope_unlikeness t_unlikeness p_unlikeness qrs_size slope_size t_size difference",
    ("form", _FORM),
)
BEAT_FEATURES = feature_layout(
    "excess_atoms agreement weight template_unlikeness",
    "spike_over_qrs spike_over_kinks spike_over_noise",
    ("dominant", _FORM),
    ("beat", _CONTRAST),
    ("template", _CONTRAST),
    # The same for all leads:
    "rr_ratio rr_over_mean next_rr_ratio next_rr_over_rr uncompensated rr_over_resting irregularity distance",
    "is_reference cluster_share cluster_youth cluster_rr_ratio reference_rr_ratio cluster_sharpness",
    "like_previous cluster_repeats previous_rr_ratio",
    "rr_over_last rr_over_second_last rr_over_long rr_over_jump least_steps usual_step",
    "steadiness intervals_known qrs_odds cluster_spike",
)
SHARED_FROM = column_of(BEAT_FEATURES, "rr_ratio")
P_POINTS, T_POINTS = 12, 22  # before and after the QRS complex: 0.1 s and 0.18 s


@routine
def cut_out_beat(leads: Leads, index: int, usable: Flags) -> int:
    """Fill every lead's `beat` from around `index`, and return the index of the tallest deflection."""
    for lead in leads:
        cut_out(lead, index)
    tallest, where = 0.0, index
    for i in range(index - 12, index + 13):
        height = 0.0
        for number in range(len(leads)):
            lead = leads[number]
            deflection = lead.wave[i] - (lead.wave[index - 28] + lead.wave[index + 28]) / 2
            height += usable[number] * lead.weight * (deflection / lead.level) ** 2
        if height > tallest:
            tallest, where = height, i
    return where


@routine
def describe_beat(leads: Leads, slot: int, reference: int, offset: int, usable: Flags, rows: Any) -> None:
    """Fill each lead's own BEAT_FEATURES. The beat fits the `reference` best `offset` points later."""
    for number in range(len(leads)):
        if usable[number]:
            lead, row = leads[number], rows[number]
            template = lead.templates[slot]
            usual = lead.templates[reference] if lead.templates[reference, WAVE, CENTRE] != 0 else template
            row.excess_atoms, row.agreement = lead.excess, lead.agreement
            row.weight = log_ratio(lead.weight, 10.0)
            row.template_unlikeness = _unlikeness(lead.beat[WAVE], template[WAVE])
            _form(usual, row.dominant)
            _contrast(lead.beat, usual, offset, row.beat)
            _contrast(template, usual, offset, row.template)


@routine
def describe_spike(leads: Leads, index: int, usable: Flags, rows: Any) -> float:
    """Fill in how a kink before the QRS complex at `index` stands out. Returns the plainest lead's."""
    plainest = -3.0
    for number in range(len(leads)):
        if usable[number]:
            row, sharp = rows[number], leads[number].sharp
            spike = peak(sharp[index - 50 : index - 8])
            row.spike_over_qrs = log_ratio(spike, 0.3 * peak(leads[number].envelope[index - 8 : index + 9]))
            row.spike_over_kinks = log_ratio(spike, peak(sharp[index - 8 : index + 25]))
            row.spike_over_noise = log_ratio(spike, 4 * mean(sharp[index - 110 : index - 50]))
            plainest = max(plainest, min(row.spike_over_kinks, row.spike_over_noise))
    return plainest


@routine
def _unlikeness(first: Floats, second: Floats) -> float:
    return math.sqrt(max(1 - correlation(first, second), 0.0))


@routine
def _difference(first: Floats, second: Floats) -> float:
    second = second[: len(first)]
    variance = covariance(first, first) + covariance(second, second) - 2 * covariance(first, second)
    return math.sqrt(max(variance, 0.0))


@routine
def _contrast(beat: Floats, usual: Floats, offset: int, row: Any) -> None:
    wave, slope = beat[WAVE, offset + QRS_START :], beat[SLOPE, offset + QRS_START :]
    usual_wave, usual_slope, qrs = usual[WAVE, QRS_START:], usual[SLOPE, QRS_START:], QRS_END - QRS_START
    p_wave = beat[SLOPE, offset + QRS_START - P_POINTS : offset + QRS_START + 3]
    row.qrs_unlikeness = _unlikeness(wave[:qrs], usual_wave[:qrs])
    row.slope_unlikeness = _unlikeness(slope[:qrs], usual_slope[:qrs])
    row.t_unlikeness = _unlikeness(wave[qrs : qrs + T_POINTS], usual_wave[qrs : qrs + T_POINTS])
    row.p_unlikeness = _unlikeness(p_wave, usual[SLOPE, QRS_START - P_POINTS : QRS_START + 3])
    row.qrs_size = log_ratio(std(wave[:qrs]), std(usual_wave[:qrs]))
    row.slope_size = log_ratio(std(slope[:qrs]), std(usual_slope[:qrs]))
    row.t_size = log_ratio(std(beat[WAVE, CENTRE + 8 :]), std(usual[WAVE, CENTRE + 8 :]))
    whole = beat[WAVE, offset + QRS_START - 8 : offset + QRS_END + T_POINTS]
    row.difference = log_ratio(_difference(whole, usual[WAVE, QRS_START - 8 :]), std(usual[WAVE]))
    _form(beat, row.form)


@routine
def _form(beat: Floats, row: Any) -> None:
    slope = beat[SLOPE, QRS_START - 3 : QRS_END + 3]
    energy, moment, second_moment, size = TINY, 0.0, 0.0, 0.0
    for i in range(len(slope)):
        energy += slope[i] ** 2
        moment += i * slope[i] ** 2
        second_moment += i * i * slope[i] ** 2
        size += abs(slope[i])
    row.sharpness = log_ratio(std(beat[SLOPE, QRS_START:QRS_END]), std(beat[WAVE, QRS_START:QRS_END]))
    row.slope_variance = log_ratio(max(second_moment / energy - (moment / energy) ** 2, 0.0), 25.0)
    row.slope_width = log_ratio(size**2 / energy, 15.0)
    onset = mean(beat[WAVE, QRS_START - 3 : QRS_START + 2])
    qrs = mean(beat[WAVE, CENTRE - 8 : CENTRE + 9]) - onset
    t_wave = mean(beat[WAVE, CENTRE + 18 : CENTRE + 40]) - onset
    row.concordance = math.tanh(qrs * t_wave / (covariance(beat[WAVE], beat[WAVE]) + TINY))
    row.t_size = log_ratio(std(beat[SLOPE, CENTRE + 16 :]), 0.3 * std(slope))
    row.p_size = log_ratio(std(beat[SLOPE, CENTRE - 28 : CENTRE - 12]), 0.2 * std(slope))
    rising, falling = beat[SLOPE, QRS_START : CENTRE + 1], beat[SLOPE, CENTRE:QRS_END]
    row.onset_pace = log_ratio(std(rising), std(falling))
