"""The idea that both gap finders rest on: the floor of the delay.

A sample's *delay* is the time that is told for it, less the time that its number implies at a constant rate.
Rounding and buffers make the delay vary, but it keeps coming back down to its least value, the *floor*:

    delay |      x                   x
          |   x  x    x           x  x    x
          |   x  x    x           x..x..x.x..x    the floor after a loss
          |   x  x    x        :
          | x.x..x..x.x..x..x..:                  the floor before it
          +-------------------------------------- sample number

A sample that is only late is followed by others that catch up. When samples are lost, all later ones get
numbers that are too low, so the floor rises by the length of the loss, and stays there.

formats/stamps.py applies this to a column of stamps, and devices/arrivals.py to times of arrival.
"""

import numpy as np

from streamcoder.arrays import Floats


def floor_of(delays: Floats, ahead: float = np.inf) -> Floats:
    """Return, for each of the `delays`, the least of itself and those that follow it.

    Only `ahead` delays are compared, a number that is rounded up to a power of two.
    """
    floor = delays.copy()
    covered = 1  # Each entry is the least of so many delays. A round doubles that.
    while covered < min(ahead, len(floor)):
        floor[:-covered] = np.minimum(floor[:-covered], floor[covered:])
        covered *= 2
    return floor
