"""How high each lead's QRS complexes usually stand, and the other statistics that the kernels know of it."""

import math
from collections import deque

from streamcoder.arrays import Floats
from streamcoder.kernels import kernel
from streamcoder.monitor.measures import mean, peak
from streamcoder.monitor.preprocessing import KEPT_TICKS, ticks

# The columns of `stats`, which has a row for each lead.
LEVEL = 0  # the height of its recent QRS complexes in the envelope
USUAL_LEVEL = 1  # the same over a minute
BACKGROUND = 2  # the envelope between beats
WEIGHT = 3  # its say among the leads
MILLIVOLT = 4  # the size of 1 mV in its unit
EXCESS = 5  # the log of its latest segment's atoms over the usual atoms
AGREEMENT = 6  # the correlation of its recent beats with their templates
STATS_COLUMNS = 7

PEAK_TICKS = ticks(2.5)  # which hold a beat down to 24 a minute
WANDER_REACH = ticks(0.128)  # to each side, over which the waves of fibrillation cancel out
LOWEST_LEVEL = 0.05  # mV of envelope; anything smaller is not magnified further
DEEPEST_FADE = 0.25  # of the usual level, so that P waves in a pause stay small
FORGETTING_FALL = 0.4  # of the level or the swing, before the first beats have repeated


class RunningQuantile:
    """A quantile of the last values."""

    def __init__(self, count: int, quantile: float = 0.5) -> None:
        self.value = 0.0
        self._values: deque[float] = deque(maxlen=count)
        self._quantile = quantile

    def __len__(self) -> int:
        return len(self._values)

    def add(self, value: float) -> None:
        self._values.append(value)
        self.value = sorted(self._values)[int(self._quantile * len(self._values))]


class Levels:
    """How high one lead's QRS complexes stand in its envelope, lately and usually."""

    def __init__(self) -> None:
        self._recent = RunningQuantile(5)
        self._usual = RunningQuantile(45)

    def update(
        self, lead_stats: Floats, highest: float, background: float, learn: bool, settled: bool
    ) -> None:
        """Until the stream is `settled`, nothing is usual: a swing at switch-on is forgotten at once."""
        floor = LOWEST_LEVEL * lead_stats[MILLIVOLT]
        if not settled and highest < FORGETTING_FALL * self._usual.value:
            self._recent, self._usual = RunningQuantile(5), RunningQuantile(45)
        self._recent.add(highest)
        if learn or not self._usual:
            self._usual.add(max(highest, 0.6 * self._usual.value))
        usual = max(self._usual.value, floor)
        level = max(min(self._recent.value, 2 * usual), DEEPEST_FADE * usual, floor)
        lead_stats[LEVEL], lead_stats[USUAL_LEVEL], lead_stats[BACKGROUND] = level, usual, background
        lead_stats[WEIGHT] = (min(level, usual) / (background + 0.1 * level + 0.3 * floor)) ** 2


@kernel
def measure_heights(envelope: Floats, slope: Floats, count: int, heights: Floats) -> None:
    """Fill leads x 3: the highest envelope of late, the same without baseline wander, and the background.

    The background is that of the last `count` ticks.
    """
    for lead in range(len(envelope)):
        latest = envelope[lead, KEPT_TICKS - count :]
        limit, total, below = mean(latest), 0.0, 1e-9
        for i in range(count):
            if latest[i] <= limit:
                total += latest[i]
                below += 1
        liveliest = 0.0
        for i in range(KEPT_TICKS - PEAK_TICKS, KEPT_TICKS, 4):
            wander = 0.0
            for j in range(i - WANDER_REACH, min(i + WANDER_REACH, KEPT_TICKS), 4):
                wander += slope[lead, j]
            wander /= (min(i + WANDER_REACH, KEPT_TICKS) - i + WANDER_REACH + 3) // 4
            liveliest = max(liveliest, envelope[lead, i] ** 2 - wander**2)
        heights[lead, 0], heights[lead, 1] = peak(envelope[lead, -PEAK_TICKS:]), math.sqrt(liveliest)
        heights[lead, 2] = total / below
