"""Compare what precedes a QRS complex with the P wave of the patient's sinus beats.

A supraventricular beat has the usual QRS complex, and only its time and its P wave give it away. The
templates cannot show that, since they average both kinds of beat. So each lead keeps one more, of the P wave
alone. It learns from the beats that come last, for the sinus node is the pacemaker that the others overtake.
"""

import math
from typing import Any

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import routine
from streamcoder.monitor.classifier import feature_layout
from streamcoder.monitor.leads import CENTRE, QRS_END, QRS_START, SLOPE, Leads, Traces
from streamcoder.monitor.measures import TINY, copy, correlation, difference, log_ratio, std

LATE = 11  # the point from which on the T wave of the beat before seldom reaches, 0.2 s before the centre
SLOWEST_LEARNING = 1 / 16  # the weight of a beat in an old template

_LIKENESS = feature_layout("correlation size misfit")
P_FEATURES = feature_layout(("whole", _LIKENESS), ("late", _LIKENESS), "clarity sinus_size like_last trend")


@routine
def describe_p_waves(leads: Leads, index: int, usable: Flags, rows: Any) -> float:
    """Fill `p_wave` in each lead's row, for the beat at `index`. Returns the leads' mean correlation."""
    total = 0.0
    weights = TINY
    for number in range(len(leads)):
        if not usable[number]:
            continue
        lead = leads[number]
        row = rows[number].p_wave
        seen = lead.p_waves[0]
        last = lead.p_waves[1]
        sinus = lead.p_waves[2]
        copy(seen, 1, last)
        copy(lead.slope[index - 2 * CENTRE :], 2, seen)
        _describe_likeness(seen, sinus, lead.p_misfit, row.whole)
        _describe_likeness(seen[LATE:], sinus[LATE:], lead.p_misfit, row.late)
        lead.p_trend += (row.late.correlation - lead.p_trend) / 4
        row.trend = lead.p_trend
        row.like_last = correlation(seen, last)
        row.clarity = log_ratio(std(sinus), lead.p_misfit)
        row.sinus_size = log_ratio(std(sinus), 0.1 * std(lead.beat[SLOPE, QRS_START:QRS_END]))
        total += lead.weight * row.late.correlation
        weights += lead.weight
    return total / weights


@routine
def _describe_likeness(seen: Floats, sinus: Floats, usual_misfit: float, row: Any) -> None:
    row.correlation = correlation(seen, sinus)
    row.size = log_ratio(std(seen), std(sinus))
    row.misfit = log_ratio(difference(seen, sinus), usual_misfit)


@routine
def learn_p_wave(lead: Traces) -> None:
    """Take the P wave that was described last for a sinus one."""
    seen = lead.p_waves[0]
    sinus = lead.p_waves[2]
    lead.sinus_beats += 1
    step = max(1 / lead.sinus_beats, SLOWEST_LEARNING)
    misfit = difference(seen, sinus)
    if lead.sinus_beats > 3:
        # An artefact moves neither the template nor the usual misfit by much.
        step *= min(2 * lead.p_misfit / (misfit + TINY), 1.0)
        step = max(step, SLOWEST_LEARNING / 4)
        misfit = min(misfit, 4 * lead.p_misfit + 0.002 * lead.millivolt)
    lead.p_misfit += math.sqrt(step) / 2 * (misfit - lead.p_misfit)
    for i in range(len(sinus)):
        sinus[i] += step * (seen[i] - sinus[i])
