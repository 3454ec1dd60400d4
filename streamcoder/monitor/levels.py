"""Follow how high a lead's QRS complexes stand in its envelope, lately and usually.

1. After each segment, the highest envelope of the last 2.5 s goes into two running medians: one over about
   7 s, and one over about a minute. The long one stands still while the monitor may not learn.
2. The lead's level is the short median, kept near the long one. So neither an artefact nor a pause changes
   much what counts as a beat.
3. The lead's weight among the leads grows with its level over the envelope between beats, so that the clean
   leads decide.
"""

import math

from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import KEPT_TICKS, Traces, ticks
from streamcoder.monitor.measures import RunningQuantile, mean, running_quantile, take_in

PEAK_TICKS = ticks(2.5)  # which hold a beat down to 24 a minute
RECENT_SEGMENTS = 5
USUAL_SEGMENTS = 45
WANDER_REACH = ticks(0.128)  # to each side, over which the waves of fibrillation cancel out
WANDER_STRIDE = 4  # ticks
LOWEST_LEVEL = 0.05  # mV of envelope; anything smaller is not magnified further
DEEPEST_FADE = 0.25  # of the usual level, so that P waves in a pause stay small
STEEPEST_FALL = 0.6  # of the usual level: a lower segment counts as this, so that the level sinks in steps
# Before the first beats have repeated, a fall to this share of the level or the swing restarts the medians.
FORGETTING_FALL = 0.4


class Levels(Struct):
    """The two running medians of a lead's highest envelope."""

    recent: RunningQuantile
    usual: RunningQuantile


def make_levels() -> Levels:
    return Levels(running_quantile(RECENT_SEGMENTS), running_quantile(USUAL_SEGMENTS))


@routine
def update_levels(
    levels: Levels, lead: Traces, count: int, highest: float, learn: bool, settled: bool
) -> None:
    """Set the lead's levels and weight, after `count` new ticks and given the `highest` envelope of late.

    Until the stream is `settled`, a large swing at switch-on is forgotten as soon as it is over.
    """
    floor = LOWEST_LEVEL * lead.millivolt
    background = _background(lead, count)
    if not settled and highest < FORGETTING_FALL * levels.usual.value:
        levels.recent.count = 0
        levels.usual.count = 0
        levels.usual.value = 0.0
    take_in(levels.recent, highest)
    if learn or not levels.usual.count:
        take_in(levels.usual, max(highest, STEEPEST_FALL * levels.usual.value))

    usual = max(levels.usual.value, floor)
    recent = min(levels.recent.value, 2 * usual)
    level = max(recent, DEEPEST_FADE * usual, floor)
    lead.level = level
    lead.usual_level = usual
    lead.background = background
    # The two small terms bound the weight of a lead that has no noise at all.
    lead.weight = (min(level, usual) / (background + 0.1 * level + 0.3 * floor)) ** 2


@inline
def _background(lead: Traces, count: int) -> float:
    """Return the envelope between beats: the mean of those of the last `count` ticks that are not high."""
    limit = mean(lead.envelope[-count:])
    total = 0.0
    below = 0
    for height in lead.envelope[-count:]:
        is_low = height <= limit
        total += height * is_low  # a product, so that the loop has no branch
        below += is_low
    return total / (below + 1e-9)


@routine
def liveliest(lead: Traces) -> float:
    """Return the highest envelope of the last PEAK_TICKS, without the part that baseline wander causes.

    The wander is taken to be the mean slope in a window that slides along.
    """
    first = KEPT_TICKS - PEAK_TICKS
    slopes = 0.0  # the sum of the `count` slopes in the window
    for i in range(first - WANDER_REACH, first + WANDER_REACH, WANDER_STRIDE):
        slopes += lead.slope[i]
    count = 2 * WANDER_REACH // WANDER_STRIDE
    highest = 0.0
    for i in range(first, KEPT_TICKS, WANDER_STRIDE):
        wander = slopes / count
        highest = max(highest, lead.envelope[i] ** 2 - wander**2)
        slopes -= lead.slope[i - WANDER_REACH]
        if i + WANDER_REACH < KEPT_TICKS:
            slopes += lead.slope[i + WANDER_REACH]
        else:
            count -= 1  # the window shrinks at the end of the trace
    return math.sqrt(highest)
