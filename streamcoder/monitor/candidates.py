"""Peaks of the leads' joint envelope, and the clues to whether one is a beat."""

import math

from streamcoder.jit import kernel
from streamcoder.monitor.leads import AGREEMENT, BACKGROUND, EXCESS, LEVEL, MILLIVOLT, USUAL_LEVEL, WEIGHT
from streamcoder.monitor.measures import TINY, correlation, log_ratio, mean, peak, spread
from streamcoder.monitor.segments import Flags, Floats
from streamcoder.monitor.shapes import CENTRE, QRS_END, QRS_START, SHIFT, SLOPE, WAVE, cut_out
from streamcoder.monitor.trace import SIZE

LOWEST_PEAK = 0.1  # of the level
PEAK_REACH = 22  # ticks to each side in which a candidate is highest
LOOK_AHEAD = 125  # ticks of a candidate's future that its clues take in
SURROUNDINGS = (-125, -95, -70, -50, -35, -24, -15, -8, 8, 15, 24, 35, 50, 70, 95, 125)  # edges, in ticks
OUTLINE = (-20, -15, -11, -8, -6, -4, -2, 0, 2, 4, 6, 8, 11, 15, 20, 27, 35)  # points from the centre
OWN_CLUES = 14 + len(SURROUNDINGS) - 1 + len(OUTLINE)


@kernel
def join(envelope: Floats, first: int, profiles: Floats, joint: Floats) -> None:
    """The leads' envelopes over their levels, averaged by weight, from index `first`."""
    for i in range(first, SIZE):
        total, weights = 0.0, TINY
        for lead in range(len(envelope)):
            if envelope[lead, i] > 0:
                total += profiles[lead, WEIGHT] * envelope[lead, i] / profiles[lead, LEVEL]
                weights += profiles[lead, WEIGHT]
        joint[i] = total / weights


@kernel
def next_peak(joint: Floats, first: int) -> int:
    """The index of the first candidate from `first` on, or SIZE."""
    for i in range(first, SIZE):
        rising = joint[i] > LOWEST_PEAK and joint[i] > joint[i - 1]
        if rising and joint[i] >= peak(joint[i - PEAK_REACH : i + PEAK_REACH + 1]):
            return i
    return SIZE


@kernel
def describe_candidate(
    wave: Floats,
    slope: Floats,
    envelope: Floats,
    index: int,
    profiles: Floats,
    heard: Flags,
    templates: Floats,
    comparison: Floats,
    dominant: int,
    nearest: int,
    beat: Floats,
    clues: Floats,
) -> None:
    """Fill the first OWN_CLUES of each lead's clues. `beat` is work space."""
    for lead in range(len(wave)):
        if not heard[lead]:
            continue
        row, profile = clues[lead], profiles[lead]
        height = peak(envelope[lead, index - 8 : index + 9])
        row[0] = log_ratio(height, profile[LEVEL])
        row[1] = log_ratio(height, profile[USUAL_LEVEL])
        row[2] = log_ratio(min(height, 0.5 * profile[MILLIVOLT]), 0.5 * profile[MILLIVOLT])
        row[3] = log_ratio(profile[BACKGROUND], 0.2 * profile[LEVEL])
        row[4] = log_ratio(height, mean(envelope[lead, index - LOOK_AHEAD : index + LOOK_AHEAD]))
        row[5], row[6] = profile[EXCESS], profile[AGREEMENT]
        row[7] = log_ratio(profile[WEIGHT], 10.0)

        for column, slot in ((8, dominant), (10, nearest)):
            row[column] = row[column + 1] = 0.0
            if slot < len(comparison) and templates[slot, lead, WAVE, CENTRE] != 0:
                cut_out(wave[lead], slope[lead], index + int(comparison[slot, SHIFT]), beat)
                seen, known = beat[SLOPE, QRS_START:QRS_END], templates[slot, lead, SLOPE, QRS_START:QRS_END]
                row[column] = max(correlation(seen, known), 0.0) ** 3
                row[column + 1] = log_ratio(spread(seen), spread(known))

        cut_out(wave[lead], slope[lead], index, beat)
        qrs = beat[WAVE, QRS_START:QRS_END]
        row[12] = log_ratio(spread(beat[SLOPE, QRS_START:QRS_END]), spread(qrs))
        row[13] = log_ratio(spread(beat[WAVE]), spread(qrs))
        for i in range(len(SURROUNDINGS) - 1):
            around = peak(envelope[lead, index + SURROUNDINGS[i] : index + SURROUNDINGS[i + 1]])
            row[14 + i] = log_ratio(around + 0.05 * height, height)
        level = mean(qrs)
        scale = math.copysign(2 * height + TINY, mean(beat[WAVE, CENTRE - 5 : CENTRE + 6]) - level)
        for i in range(len(OUTLINE)):
            row[13 + len(SURROUNDINGS) + i] = math.tanh((beat[WAVE, CENTRE + OUTLINE[i]] - level) / scale)
