"""Min/max decimation, which keeps spikes that averaging or skipping would lose."""

import numpy as np

from streamcoder.arrays import Floats, Ints


def extremes(samples: Floats, group: int) -> Ints:
    """Return the indices of the least and the greatest of each `group` of samples, in their order.

    `samples` is one lead, or samples x leads. The result has two rows for each group, and the same leads.
    """
    # Groups x group. The last sample is repeated to fill up the last group.
    padded_length = len(samples) + -len(samples) % group
    indices = np.arange(padded_length).clip(max=len(samples) - 1).reshape(-1, group)
    groups = samples[indices]  # groups x group, and x leads if there are any
    picks = np.sort([groups.argmin(axis=1), groups.argmax(axis=1)], axis=0)  # 2 x groups (x leads)
    group_starts = indices[:, :1]
    by_lead = picks.T + group_starts  # (leads x) groups x 2
    return by_lead.reshape(*samples.shape[1:], -1).T
