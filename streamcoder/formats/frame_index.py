"""What the index of a pandas DataFrame or Series says: the rate, the start time, and any gaps."""

import logging
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import UsageError
from streamcoder.formats.first_pace import pace_of
from streamcoder.formats.recording import MIN_ECG_RATE, spans
from streamcoder.formats.stamps import Break, GapFinder

_HEAD = 2**16  # rows that tell the pace
_MOST_ROWS_OFF = 100  # by which the index may typically stray from one rate
_SAME_RATE = 0.01  # the share by which a given rate may differ from the index's without a warning

# NumPy's letters for the kinds of dtype.
_DATES = "M"
_DURATIONS = "m"
_FRACTIONS = "f"

log = logging.getLogger(__name__)


class FrameIndex(NamedTuple):
    """What was understood of an index."""

    rate: float  # in Hz
    start_time: datetime | None = None
    breaks: Sequence[Break] = ()
    period: float = 1.0  # of the index, in seconds


def read_index(index: Any, rate: float | None) -> FrameIndex:
    """Read a pandas index. A `rate` that is given wins, and only without one are bare fractions seconds."""
    kind = getattr(getattr(index, "dtype", None), "kind", "")
    holds_times = kind in (_DATES, _DURATIONS) or (kind == _FRACTIONS and rate is None)
    if not holds_times or not len(index) or index.hasnans:
        if rate is None:
            raise UsageError("these samples have no index of times; give the rate, as in rate=360")
        return FrameIndex(float(rate))

    start = None
    if kind == _DATES:
        start = index[0].floor("us").to_pydatetime()
    elapsed = index - index[0]
    if kind != _FRACTIONS:
        elapsed = elapsed / np.timedelta64(1, "s")

    gaps = _gaps_in(np.asarray(elapsed))
    if gaps is None:
        if rate is None:
            raise UsageError("the index does not advance at one rate; sort it, or give the rate")
        log.warning("the index does not advance at one rate, so the rows are taken to follow each other")
        return FrameIndex(float(rate), start)

    found = gaps.rate(1.0)
    if rate is None and found < MIN_ECG_RATE:
        raise UsageError(
            f"the index gives {found:g} Hz, which is no ECG's rate if it is in seconds; give the rate"
        )
    if rate is not None and abs(found / rate - 1) > _SAME_RATE:
        log.warning("using the rate of %g Hz, although the index gives %g Hz", rate, found)
    if gaps.breaks:
        log.warning("the index skips rows in %d place(s), which are gaps", len(gaps.breaks))
    return FrameIndex(float(rate or found), start, gaps.breaks, gaps.period)


def _gaps_in(seconds: Floats) -> GapFinder | None:
    """Return a finder that has seen all `seconds`, or None if they do not advance at one rate."""
    if (np.diff(seconds) < 0).any() or not np.isfinite(seconds[-1]):
        return None
    pace = pace_of(seconds[:_HEAD])
    if pace is None:
        return None

    gaps = GapFinder(pace)
    for start, end in spans(len(seconds), 1):
        # No row is to be dropped as a repeat, so the finder is shown values that all differ.
        row_numbers = np.arange(start, end, dtype=float)[:, None]
        gaps.add(seconds[start:end], row_numbers)
    gaps.finish()
    if gaps.period == 0 or gaps.changes_rate(_MOST_ROWS_OFF):
        return None
    return gaps
