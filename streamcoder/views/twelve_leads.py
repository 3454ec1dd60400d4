"""The standard 12-lead ECG. Carts store eight of its leads, since the other four follow from I and II."""

from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.signal import Signal
from streamcoder.vocabulary import standard_name

ROWS = (("I", "aVR", "V1", "V4"), ("II", "aVL", "V2", "V5"), ("III", "aVF", "V3", "V6"), ("II",))
_STORED = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
# The weights of I and II, by Einthoven's and Goldberger's equations.
_DERIVABLE = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}


class ShownLead(NamedTuple):
    label: str
    standard: str | None  # its name as a cart prints it
    is_calibrated: bool


def _standard_names(signal: Signal) -> list[str | None]:
    return [standard_name(name) for name in signal.names]


def derived_leads(signal: Signal) -> list[ShownLead]:
    """Return the limb leads that would make the signal's twelve complete."""
    names = _standard_names(signal)
    if not all(name in names for name in _STORED):
        return []
    one, two = (signal.leads[names.index(name)] for name in ("I", "II"))
    is_calibrated = bool(one.counts_per_mv and two.counts_per_mv)
    if not is_calibrated and (one.gain, one.unit) != (two.gain, two.unit):
        return []  # their scales differ by an unknown factor
    return [ShownLead(f"{name} (derived)", name, is_calibrated) for name in _DERIVABLE if name not in names]


def shown_leads(signal: Signal) -> list[ShownLead]:
    """Return the signal's own leads, and then the derived ones."""
    named = zip(signal.labels, _standard_names(signal), signal.leads, strict=True)
    own = [ShownLead(label, name, bool(lead.counts_per_mv)) for label, name, lead in named]
    return own + derived_leads(signal)


def with_derived(signal: Signal, samples: Floats) -> Floats:
    """Give `samples` (samples x the signal's leads) a column for each of the `shown_leads`."""
    weights = [_DERIVABLE[str(lead.standard)] for lead in derived_leads(signal)]
    if not weights:
        return samples
    names = _standard_names(signal)
    limbs = samples[:, [names.index("I"), names.index("II")]]
    return np.hstack([samples, limbs @ np.transpose(weights)])


def twelve_rows(signal: Signal) -> list[list[int]] | None:
    """Return the ROWS as indices among the `shown_leads`, unless some of the twelve are lacking."""
    names = [lead.standard for lead in shown_leads(signal)]
    if not all(name in names for row in ROWS for name in row):
        return None
    return [[names.index(name) for name in row] for row in ROWS]
