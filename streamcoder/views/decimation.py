"""Min/max decimation, which keeps spikes that averaging or skipping would lose."""

import numpy as np

from streamcoder.arrays import Floats, Ints


def extremes(samples: Floats, group: int) -> Ints:
    """The indices along axis 0 of the least and greatest of each `group` of samples, in their order."""
    indices = np.arange(len(samples) + -len(samples) % group).clip(max=len(samples) - 1).reshape(-1, group)
    groups = samples[indices]  # groups x group, and x leads if there are any
    picks = np.sort([groups.argmin(axis=1), groups.argmax(axis=1)], axis=0)
    return (picks.T + indices[:, :1]).reshape(*samples.shape[1:], -1).T
