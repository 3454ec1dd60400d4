"""The clues to whether a beat is ventricular: how it, and its template, differ from the dominant shape."""

import math

from streamcoder.jit import kernel, routine
from streamcoder.monitor.leads import AGREEMENT, EXCESS, LEVEL, MILLIVOLT, WEIGHT
from streamcoder.monitor.measures import TINY, correlation, covariance, log_ratio, mean, spread
from streamcoder.monitor.segments import Flags, Floats
from streamcoder.monitor.shapes import CENTRE, QRS_END, QRS_START, SLOPE, WAVE, cut_out

FORM_CLUES = 7
CONTRAST_CLUES = 8 + FORM_CLUES
OWN_CLUES = 5 + FORM_CLUES + 2 * CONTRAST_CLUES


@kernel
def cut_out_beat(
    wave: Floats, slope: Floats, index: int, profiles: Floats, heard: Flags, beat: Floats
) -> int:
    """Fill `beat` with every lead around `index`, and return the index of its tallest deflection."""
    for lead in range(len(wave)):
        cut_out(wave[lead], slope[lead], index, beat[lead])
    tallest, where = 0.0, index
    for i in range(index - 12, index + 13):
        height = 0.0
        for lead in range(len(wave)):
            if heard[lead]:
                deflection = wave[lead, i] - (wave[lead, index - 28] + wave[lead, index + 28]) / 2
                height += profiles[lead, WEIGHT] * (deflection / profiles[lead, LEVEL]) ** 2
        if height > tallest:
            tallest, where = height, i
    return where


@kernel
def describe_beat(
    beat: Floats,
    template: Floats,
    dominant: Floats,
    offset: int,
    profiles: Floats,
    heard: Flags,
    clues: Floats,
) -> None:
    """Fill the first OWN_CLUES of each lead's clues. The beat fits `dominant` best `offset` points later."""
    for lead in range(len(beat)):
        if heard[lead]:
            row, profile = clues[lead], profiles[lead]
            usual = dominant[lead] if dominant[lead, WAVE, CENTRE] != 0 else template[lead]
            row[0], row[1], row[2] = profile[EXCESS], profile[AGREEMENT], log_ratio(profile[WEIGHT], 10.0)
            row[3] = log_ratio(min(spread(usual[WAVE]), 0.15 * profile[MILLIVOLT]), 0.15 * profile[MILLIVOLT])
            row[4] = _unlikeness(beat[lead, WAVE], template[lead, WAVE])
            _form(usual, row[5:])
            _contrast(beat[lead], usual, offset, row[5 + FORM_CLUES :])
            _contrast(template[lead], usual, offset, row[5 + FORM_CLUES + CONTRAST_CLUES :])


@routine
def _unlikeness(first: Floats, second: Floats) -> float:
    return math.sqrt(max(1 - correlation(first, second), 0.0))


@routine
def _difference(first: Floats, second: Floats) -> float:
    second = second[: len(first)]
    variance = covariance(first, first) + covariance(second, second) - 2 * covariance(first, second)
    return math.sqrt(max(variance, 0.0))


@routine
def _contrast(beat: Floats, usual: Floats, offset: int, row: Floats) -> None:
    start, end = QRS_START + offset, QRS_END + offset
    row[0] = _unlikeness(beat[WAVE, start:end], usual[WAVE, QRS_START:QRS_END])
    row[1] = _unlikeness(beat[SLOPE, start:end], usual[SLOPE, QRS_START:QRS_END])
    row[2] = _unlikeness(beat[WAVE, end : end + 22], usual[WAVE, QRS_END : QRS_END + 22])  # T wave
    row[3] = _unlikeness(
        beat[SLOPE, start - 12 : start + 3], usual[SLOPE, QRS_START - 12 : QRS_START + 3]
    )  # P
    row[4] = log_ratio(spread(beat[WAVE, start:end]), spread(usual[WAVE, QRS_START:QRS_END]))
    row[5] = log_ratio(spread(beat[SLOPE, start:end]), spread(usual[SLOPE, QRS_START:QRS_END]))
    row[6] = log_ratio(spread(beat[WAVE, CENTRE + 8 :]), spread(usual[WAVE, CENTRE + 8 :]))
    row[7] = log_ratio(
        _difference(beat[WAVE, start - 8 : end + 22], usual[WAVE, QRS_START - 8 :]), spread(usual[WAVE])
    )
    _form(beat, row[8:])


@routine
def _form(beat: Floats, row: Floats) -> None:
    """Three measures of width, the T wave's size and direction, the P wave's size, and the onset's pace."""
    slope = beat[SLOPE, QRS_START - 3 : QRS_END + 3]
    energy, moment, second_moment, size = TINY, 0.0, 0.0, 0.0
    for i in range(len(slope)):
        energy += slope[i] ** 2
        moment += i * slope[i] ** 2
        second_moment += i * i * slope[i] ** 2
        size += abs(slope[i])
    row[0] = log_ratio(spread(beat[SLOPE, QRS_START:QRS_END]), spread(beat[WAVE, QRS_START:QRS_END]))
    row[1] = log_ratio(max(second_moment / energy - (moment / energy) ** 2, 0.0), 25.0)
    row[2] = log_ratio(size**2 / energy, 15.0)
    onset = mean(beat[WAVE, QRS_START - 3 : QRS_START + 2])
    qrs = mean(beat[WAVE, CENTRE - 8 : CENTRE + 9]) - onset
    t_wave = mean(beat[WAVE, CENTRE + 18 : CENTRE + 40]) - onset
    row[3] = math.tanh(qrs * t_wave / (covariance(beat[WAVE], beat[WAVE]) + TINY))
    row[4] = log_ratio(spread(beat[SLOPE, CENTRE + 16 :]), 0.3 * spread(slope))
    row[5] = log_ratio(spread(beat[SLOPE, CENTRE - 28 : CENTRE - 12]), 0.2 * spread(slope))
    row[6] = log_ratio(spread(beat[SLOPE, QRS_START : CENTRE + 1]), spread(beat[SLOPE, CENTRE:QRS_END]))
