"""The marks on a time axis, at round times: of the clock if there is one, and else since sample 0."""

import math

import numpy as np

from streamcoder.signal import Signal
from streamcoder.views.clock import DAY_SECONDS, local_time, time_text

TICK_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
MOST_STEPS = 8  # along one axis
LONGEST_STEP_WITHOUT_DAY = 6 * 3600  # seconds


def time_ticks(signal: Signal, span: range) -> list[tuple[int, str]]:
    """Return the sample and the text of each mark within `span`."""
    seconds = len(span) / signal.rate
    step = _step(seconds)
    time = local_time(signal, span.start)
    if time:
        start_seconds = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
    else:
        start_seconds = span.start / signal.rate

    # A text is for half of its last digit later, so that drift does not show 22:59 for 23:00.
    shows_seconds = step < 60
    if shows_seconds:
        late = round(0.5 * signal.rate)
    else:
        late = round(30 * signal.rate)

    ticks: list[tuple[int, str]] = []
    for offset in np.arange(-start_seconds % step, seconds + 1e-6, step):
        sample = span.start + round(offset * signal.rate)
        text = time_text(signal, sample + late, with_day=step > LONGEST_STEP_WITHOUT_DAY)
        if not shows_seconds:
            text = text.rpartition(":")[0]
            if not time:  # an elapsed 0:05 would read as minutes and seconds
                text += ":00"
        ticks.append((sample, text))
    return ticks


def _step(seconds: float) -> int:
    """Choose the shortest round number of seconds between the marks of an axis of this length."""
    for step in TICK_SECONDS:
        if seconds / step <= MOST_STEPS:
            return step
    return DAY_SECONDS * math.ceil(seconds / MOST_STEPS / DAY_SECONDS)
