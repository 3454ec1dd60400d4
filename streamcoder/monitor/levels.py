"""How high a lead's QRS complexes stand in its envelope, lately and usually."""

import math

from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import KEPT_TICKS, Traces, ticks
from streamcoder.monitor.measures import RunningQuantile, mean, running_quantile, take_in

PEAK_TICKS = ticks(2.5)  # which hold a beat down to 24 a minute
WANDER_REACH = ticks(0.128)  # to each side, over which the waves of fibrillation cancel out
WANDER_STRIDE = 4
LOWEST_LEVEL = 0.05  # mV of envelope; anything smaller is not magnified further
DEEPEST_FADE = 0.25  # of the usual level, so that P waves in a pause stay small
FORGETTING_FALL = 0.4  # of the level or the swing, before the first beats have repeated


class Levels(Struct):
    recent: RunningQuantile
    usual: RunningQuantile


def make_levels() -> Levels:
    return Levels(running_quantile(5), running_quantile(45))


@routine
def update_levels(
    levels: Levels, lead: Traces, count: int, highest: float, learn: bool, settled: bool
) -> None:
    """Take in the last `count` ticks. Until the stream is `settled`, a swing at switch-on is forgotten."""
    floor, background = LOWEST_LEVEL * lead.millivolt, _background(lead, count)
    if not settled and highest < FORGETTING_FALL * levels.usual.value:
        levels.recent.count = levels.usual.count = 0
        levels.usual.value = 0.0
    take_in(levels.recent, highest)
    if learn or not levels.usual.count:
        take_in(levels.usual, max(highest, 0.6 * levels.usual.value))
    usual = max(levels.usual.value, floor)
    level = max(min(levels.recent.value, 2 * usual), DEEPEST_FADE * usual, floor)
    lead.level, lead.usual_level, lead.background = level, usual, background
    lead.weight = (min(level, usual) / (background + 0.1 * level + 0.3 * floor)) ** 2


@inline
def _background(lead: Traces, count: int) -> float:
    limit, total, below = mean(lead.envelope[-count:]), 0.0, 0
    for height in lead.envelope[-count:]:
        total += height * (height <= limit)
        below += height <= limit
    return total / (below + 1e-9)


@routine
def liveliest(lead: Traces) -> float:
    """The highest envelope of late, without baseline wander."""
    first, slopes, highest = KEPT_TICKS - PEAK_TICKS, 0.0, 0.0
    for i in range(first - WANDER_REACH, first + WANDER_REACH, WANDER_STRIDE):
        slopes += lead.slope[i]
    count = 2 * WANDER_REACH // WANDER_STRIDE
    for i in range(first, KEPT_TICKS, WANDER_STRIDE):
        highest = max(highest, lead.envelope[i] ** 2 - (slopes / count) ** 2)
        slopes -= lead.slope[i - WANDER_REACH]
        if i + WANDER_REACH < KEPT_TICKS:
            slopes += lead.slope[i + WANDER_REACH]
        else:
            count -= 1
    return math.sqrt(highest)
