"""What is usual for each lead, and how its latest segment compares."""

from collections import deque

from streamcoder.jit import kernel
from streamcoder.monitor.measures import mean, peak
from streamcoder.monitor.segments import Floats
from streamcoder.monitor.trace import SIZE

# The columns of a lead's profile, which is what the kernels know of it.
LEVEL = 0  # the height of its recent QRS complexes in the envelope
USUAL_LEVEL = 1  # the same over a minute
BACKGROUND = 2  # the envelope between beats
WEIGHT = 3  # its say among the leads
MILLIVOLT = 4  # the size of 1 mV in its unit
EXCESS = 5  # the log of its latest segment's atoms over the usual atoms
AGREEMENT = 6  # the correlation of its recent beats with their templates
PROFILE_COLUMNS = 7

SURVEY_TICKS = 625  # 2.5 s, which hold a beat down to 24 a minute
LOWEST_LEVEL = 0.06  # mV of envelope; anything smaller is not magnified further
DEEPEST_FADE = 0.4  # of the usual level, so that P waves in a pause stay small


class Usual:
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
        self._recent = Usual(5)
        self._usual = Usual(45)

    def update(self, profile: Floats, highest: float, background: float, learn: bool) -> None:
        floor = LOWEST_LEVEL * profile[MILLIVOLT]
        self._recent.add(highest)
        if learn or not self._usual:
            self._usual.add(max(highest, 0.6 * self._usual.value))
        usual = max(self._usual.value, floor)
        level = max(min(self._recent.value, 2 * usual), DEEPEST_FADE * usual, floor)
        profile[LEVEL], profile[USUAL_LEVEL], profile[BACKGROUND] = level, usual, background
        profile[WEIGHT] = (min(level, usual) / (background + 0.1 * level + 0.3 * floor)) ** 2


@kernel
def survey(envelope: Floats, count: int, heights: Floats) -> None:
    """Each lead's highest envelope of late, and the mean of the lower part of its last `count` ticks."""
    for lead in range(len(envelope)):
        latest = envelope[lead, SIZE - count :]
        limit, total, below = mean(latest), 0.0, 1e-9
        for i in range(count):
            if latest[i] <= limit:
                total += latest[i]
                below += 1
        heights[lead, 0], heights[lead, 1] = peak(envelope[lead, SIZE - SURVEY_TICKS :]), total / below
