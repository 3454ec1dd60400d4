"""RR intervals, in ticks, as features."""

import math
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import TICK_RATE, ticks
from streamcoder.monitor.measures import RunningQuantile, copy, mean, running_quantile, take_in

LONGEST_WAIT = ticks(1.2)  # for the next beat, whose time tells of this one's kind
LONGEST_INTERVAL = ticks(2.4)  # that still counts towards the dominant interval
RESTING_INTERVAL = ticks(0.8)  # assumed until there are beats
RECENT = 10  # intervals


class RrIntervals(Struct):
    """The `mean` of recent RR intervals, and the median of those between `dominant` beats."""

    recent: Floats  # the latest last, of which `known` exist
    between_dominant: RunningQuantile
    errors: RunningQuantile
    long: RunningQuantile
    steps: RunningQuantile  # work space
    known: int = 0
    mean: float = RESTING_INTERVAL
    dominant: float = RESTING_INTERVAL
    irregularity: float = 0.1
    unpaired: int = 0
    before_jump: int = 0  # the interval before a sudden quickening, for as long as that lasts


def make_intervals() -> RrIntervals:
    dominant, errors, steps = map(running_quantile, (9, 15, RECENT))
    return RrIntervals(np.zeros(RECENT), dominant, errors, running_quantile(150, 0.6), steps)


@routine
def add_interval(intervals: RrIntervals, interval: float, dominant: bool, repeated: bool) -> None:
    """Add the interval before a beat. `repeated` says that it is of the same cluster as the last."""
    if interval > LONGEST_INTERVAL:
        return
    recent = intervals.recent
    if interval > 0.9 * intervals.before_jump:
        intervals.before_jump = 0
    if not intervals.before_jump and interval < 0.8 * min(recent[-1], intervals.dominant):
        intervals.before_jump = round(intervals.dominant)
    copy(recent[1:], 1, recent[:-1])
    recent[-1], intervals.known = interval, min(intervals.known + 1, RECENT)
    take_in(intervals.long, interval)
    intervals.mean = mean(recent[-intervals.known :])
    intervals.unpaired += 1
    if dominant and not repeated and intervals.unpaired > intervals.known:  # as in bigeminy
        take_in(intervals.between_dominant, intervals.mean)
    elif dominant and repeated:
        intervals.unpaired = 0
        take_in(intervals.errors, abs(math.log(interval / intervals.dominant)))
        take_in(intervals.between_dominant, interval)
        intervals.irregularity = min(intervals.errors.value, 0.3)
    intervals.dominant = intervals.between_dominant.value or intervals.mean


@inline
def describe_candidate_time(intervals: RrIntervals, since: int, row: Any) -> None:
    """Of a candidate that comes `since` ticks after the last beat."""
    row.rr_ratio = min(math.log(since / intervals.dominant), 0.3)
    row.rr_deviation = min(abs(row.rr_ratio), 0.3)
    row.rr_over_mean = min(math.log(since / intervals.mean), 0.3)
    row.rr_seconds, row.irregularity = min(since / TICK_RATE, 0.5), intervals.irregularity


@routine
def describe_beat_time(intervals: RrIntervals, before: float, after: float, row: Any) -> None:
    """Of a beat between these two intervals. Its `rr_ratio` is below 0 if it is premature."""
    recent, known, steps, later = intervals.recent, intervals.known, intervals.steps, before
    steps.count = 0
    for back in range(1, known + 1):
        take_in(steps, abs(math.log(recent[-back] / later)))
        later = recent[-back]
    last = recent[-1] or before
    row.rr_over_last = math.log(before / last)
    row.rr_over_second_last = math.log(before / (recent[-2] or before))
    row.rr_over_long = math.log(before / (intervals.long.value or before))
    row.rr_over_jump = math.log(before / (intervals.before_jump or before))
    row.least_steps = math.sqrt(steps.ordered[known // 4]) if known else 0.2
    row.usual_step = math.sqrt(steps.value) if known else 0.2
    row.steadiness = math.log(min(abs(before - last), abs(after - before)) + 1)
    row.intervals_known = min(known, 8) / 8
    row.rr_ratio = min(math.log(before / intervals.dominant), 0.5)
    row.rr_over_mean = min(math.log(before / intervals.mean), 0.5)
    row.next_rr_ratio = math.log(after / min(intervals.dominant, LONGEST_WAIT))
    row.next_rr_over_rr = math.log(after / min(before, LONGEST_WAIT))
    row.uncompensated = min(abs(math.log((before + after) / (2 * intervals.dominant))), 0.5)
    row.rr_over_resting = math.log(min(before, LONGEST_WAIT) / RESTING_INTERVAL)
    row.irregularity = intervals.irregularity
