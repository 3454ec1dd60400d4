"""Keep track of RR intervals, and describe the time of a candidate or a beat for the networks.

Whether a beat is early depends on what it is compared with, so several references are kept:

    mean           of the last ten intervals, whatever their beats
    dominant       the median interval between two dominant beats, which ectopic beats do not disturb
    long           a quantile of the last 150 intervals, which a short run does not move
    slow           a high quantile of the last 100: the sinus node's own, where most beats are ectopic
    rest           a mean over about a thousand beats, outside quickenings
    before_jump    the dominant interval before a sudden quickening, for as long as that lasts

All intervals are in ticks. Most features are logs of ratios, and so do not depend on the heart rate.
"""

import math
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import TICK_RATE, ticks
from streamcoder.monitor.measures import RunningQuantile, copy, log_ratio, mean, running_quantile, take_in

LONGEST_WAIT = ticks(1.2)  # for the next beat, whose time tells of this one's kind
LONGEST_INTERVAL = ticks(2.4)  # that still counts towards the dominant interval
RESTING_INTERVAL = ticks(0.8)  # assumed until there are beats
RECENT = 10  # intervals
JUMP = 0.8  # an interval below this share of both the last and the dominant one is a sudden quickening
JUMP_OVER = 0.9  # that is over when an interval is back above this share of `before_jump`
LASTING_JUMP = 8  # beats, after which it takes two such intervals, since one may be a compensatory pause
SLOWED = 1.35  # it is also over when the mean is this much longer than its first interval
PAROXYSMAL_INTERVAL = ticks(0.5)  # a lasting quickening to over 120 a minute is no work of the sinus node,
PAROXYSMAL_JUMP = 0.72  # if it cut the interval to this share at once
REST_BEATS = 1000
LONGEST_PAUSE = ticks(3.5)  # that counts towards `slow`
ALIKE = 0.07  # the share of an interval within which two intervals count as alike


class RrIntervals(Struct):
    """The RR intervals of one stream."""

    recent: Floats  # the last RECENT intervals with the latest last, and zeros before there are so many
    between_dominant: RunningQuantile
    errors: RunningQuantile  # how far those were from `dominant`, as the size of a log ratio
    long: RunningQuantile
    slow: RunningQuantile
    steps: RunningQuantile  # work space
    known: int = 0  # how many of `recent` exist
    mean: float = RESTING_INTERVAL
    dominant: float = RESTING_INTERVAL
    irregularity: float = 0.1  # the median of `errors`
    unpaired: int = 0  # the intervals since two dominant beats last came in a row
    before_jump: int = 0  # or 0 while there is no quickening
    jump_beats: int = 0  # for which that has lasted
    jump_start: float = 0.0  # its first interval
    rest: float = RESTING_INTERVAL
    rest_beats: int = 0


def make_intervals() -> RrIntervals:
    return RrIntervals(
        recent=np.zeros(RECENT),
        between_dominant=running_quantile(9),
        errors=running_quantile(15),
        long=running_quantile(150, 0.6),
        slow=running_quantile(100, 0.85),
        steps=running_quantile(RECENT),
    )


@routine
def add_interval(intervals: RrIntervals, interval: float, dominant: bool, repeated: bool) -> None:
    """Add the interval before a beat. `repeated` says that the beat has the same template as the last."""
    take_in(intervals.slow, min(interval, LONGEST_PAUSE))
    if interval > LONGEST_INTERVAL:
        return
    recent = intervals.recent
    _follow_jump(intervals, interval)
    if not intervals.before_jump:
        intervals.rest_beats += 1
        intervals.rest += (interval - intervals.rest) / min(intervals.rest_beats, REST_BEATS)

    copy(recent[1:], 1, recent[:-1])
    recent[-1] = interval
    intervals.known = min(intervals.known + 1, RECENT)
    take_in(intervals.long, interval)
    intervals.mean = mean(recent[-intervals.known :])

    intervals.unpaired += 1
    if dominant and repeated:
        intervals.unpaired = 0
        take_in(intervals.errors, abs(math.log(interval / intervals.dominant)))
        take_in(intervals.between_dominant, interval)
        intervals.irregularity = min(intervals.errors.value, 0.3)
    elif dominant and intervals.unpaired > intervals.known:
        # Dominant beats never come in a row, as in bigeminy, so the mean stands in for their interval.
        take_in(intervals.between_dominant, intervals.mean)
    intervals.dominant = intervals.between_dominant.value or intervals.mean


@inline
def _follow_jump(intervals: RrIntervals, interval: float) -> None:
    """Begin, continue or end a sudden quickening."""
    last = intervals.recent[-1]
    back = interval
    if intervals.jump_beats >= LASTING_JUMP:
        back = min(interval, last)
    has_slowed = intervals.jump_beats >= RECENT and intervals.mean > SLOWED * intervals.jump_start
    if has_slowed or back > JUMP_OVER * intervals.before_jump:
        intervals.before_jump = 0
        intervals.jump_beats = 0
    if not intervals.before_jump and interval < JUMP * min(last, intervals.dominant):
        intervals.before_jump = round(intervals.dominant)
        intervals.jump_start = interval
    if intervals.before_jump:
        intervals.jump_beats += 1


@inline
def is_sinus(intervals: RrIntervals, before: float) -> bool:
    """Tell whether a beat that waited `before` ticks is among the latest, and in no quickening."""
    is_in_jump = before < JUMP_OVER * intervals.before_jump
    return before > JUMP_OVER * intervals.slow.value and not is_in_jump


@inline
def is_paroxysmal(intervals: RrIntervals, before: float) -> bool:
    """Tell whether a beat that waited `before` ticks is one of a steady tachycardia that began at once."""
    limit = min(PAROXYSMAL_INTERVAL, PAROXYSMAL_JUMP * intervals.before_jump, JUMP * intervals.rest)
    is_steady = _share_like(intervals.recent, before) >= 0.6
    return intervals.jump_beats >= LASTING_JUMP and before < limit and is_steady


@inline
def describe_candidate_time(intervals: RrIntervals, since: int, row: Any) -> None:
    """Fill the timing in a record of QRS_FEATURES, for a candidate `since` ticks after the last beat."""
    row.rr_ratio = min(math.log(since / intervals.dominant), 0.3)
    row.rr_deviation = min(abs(row.rr_ratio), 0.3)
    row.rr_over_mean = min(math.log(since / intervals.mean), 0.3)
    row.rr_seconds = min(since / TICK_RATE, 0.5)
    row.irregularity = intervals.irregularity


@routine
def describe_beat_time(intervals: RrIntervals, before: float, after: float, row: Any) -> None:
    """Fill the timing in a record of BEAT_FEATURES, for a beat between the intervals `before` and `after`.

    Its `rr_ratio` is below 0 if the beat is premature.
    """
    recent = intervals.recent
    known = intervals.known

    # How much each interval has differed from the next of late.
    steps = intervals.steps
    steps.count = 0
    later = before
    for back in range(1, known + 1):
        take_in(steps, abs(math.log(recent[-back] / later)))
        later = recent[-back]
    if known:
        row.least_steps = math.sqrt(steps.ordered[known // 4])
        row.usual_step = math.sqrt(steps.value)
    else:
        row.least_steps = 0.2
        row.usual_step = 0.2
    row.intervals_known = min(known, 8) / 8
    row.irregularity = intervals.irregularity

    # The interval before the beat. A reference that does not exist yet is 0, and then gives a ratio of 1.
    last = recent[-1] or before
    row.rr_over_last = math.log(before / last)
    row.rr_over_second_last = math.log(before / (recent[-2] or before))
    row.rr_over_third_last = log_ratio(before, recent[-3] or before)
    row.rr_over_slow = log_ratio(before, intervals.slow.value or before)
    row.rr_over_rest = log_ratio(before, intervals.rest)
    row.slow_over_long = log_ratio(intervals.slow.value, intervals.long.value or intervals.slow.value)
    row.rr_over_long = math.log(before / (intervals.long.value or before))
    row.rr_over_jump = math.log(before / (intervals.before_jump or before))
    row.rr_ratio = min(math.log(before / intervals.dominant), 0.5)
    row.rr_over_mean = min(math.log(before / intervals.mean), 0.5)
    row.rr_over_resting = math.log(min(before, LONGEST_WAIT) / RESTING_INTERVAL)
    row.surprise = math.tanh(row.rr_ratio / (0.05 + 4 * intervals.irregularity))
    row.like_recent = _share_like(recent, before)

    row.jump_beats = math.log(1 + min(intervals.jump_beats, 3 * LASTING_JUMP))
    row.jump_size = 0.0
    row.rr_over_jump_start = 0.0
    if intervals.before_jump:
        row.jump_size = log_ratio(intervals.jump_start, float(intervals.before_jump))
        row.rr_over_jump_start = log_ratio(before, intervals.jump_start)

    # The interval after it. With a full compensatory pause, the two add up to two dominant intervals.
    row.next_rr_ratio = math.log(after / min(intervals.dominant, LONGEST_WAIT))
    row.next_rr_over_rr = math.log(after / min(before, LONGEST_WAIT))
    row.compensation = min(max(math.log((before + after) / (2 * intervals.dominant)), -0.7), 0.5)
    row.uncompensated = min(abs(row.compensation), 0.5)
    row.next_like_recent = _share_like(recent, after)
    row.steadiness = math.log(min(abs(before - last), abs(after - before)) + 1)


@inline
def _share_like(recent: Floats, interval: float) -> float:
    alike = 0
    for other in recent:
        alike += abs(other - interval) < ALIKE * interval
    return alike / RECENT
