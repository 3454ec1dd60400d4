"""The clues to fibrillation and flutter: a wave that never rests, and swings at 2 to 9 Hz."""

from streamcoder.jit import kernel
from streamcoder.monitor.leads import MILLIVOLT
from streamcoder.monitor.measures import TINY, log_ratio, mean, peak
from streamcoder.monitor.segments import Flags, Floats
from streamcoder.monitor.trace import SIZE

WINDOW = 750  # ticks
STRIDE = 3
LAGS = (1, 2, 3, 5, 7, 9, 12, 15, 19, 24, 30, 37)  # strides: from 12 ms to 0.44 s
RESTS = (0.1, 0.2, 0.35, 0.5)  # shares of the highest envelope
CLUES = 6 + len(LAGS) + len(RESTS)


@kernel
def describe_waves(slope: Floats, envelope: Floats, profiles: Floats, heard: Flags, clues: Floats) -> None:
    for lead in range(len(slope)):
        if not heard[lead]:
            continue
        row, slopes, heights = clues[lead], slope[lead, SIZE - WINDOW :], envelope[lead, SIZE - WINDOW :]
        size = energy = fourth = TINY
        for i in range(0, WINDOW, STRIDE):
            size += abs(slopes[i])
            energy += slopes[i] ** 2
            fourth += slopes[i] ** 4
        highest, count = peak(heights), WINDOW / STRIDE
        row[0] = log_ratio(size**2, count * energy)
        row[1] = log_ratio(count * fourth, 3 * energy**2)
        row[2] = log_ratio(mean(heights), highest)
        row[3] = log_ratio(
            min(mean(heights), 0.06 * profiles[lead, MILLIVOLT]), 0.06 * profiles[lead, MILLIVOLT]
        )
        row[4], row[5] = 1.0, -1.0  # the least and greatest correlation of the slope with its own past
        for j in range(len(LAGS)):
            product = 0.0
            for i in range(STRIDE * LAGS[j], WINDOW, STRIDE):
                product += slopes[i] * slopes[i - STRIDE * LAGS[j]]
            row[6 + j] = product / energy
            row[4] = min(row[4], row[6 + j])
            if row[4] < 0:
                row[5] = max(row[5], row[6 + j])
        for j in range(len(RESTS)):
            resting = 0
            for i in range(0, WINDOW, STRIDE):
                resting += heights[i] < RESTS[j] * highest
            row[6 + len(LAGS) + j] = resting / count
