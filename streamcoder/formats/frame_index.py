"""What the index of a pandas DataFrame or Series says: the rate, the start time, and any gaps."""

import logging
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from streamcoder.errors import UsageError
from streamcoder.formats.recording import MIN_ECG_RATE, spans
from streamcoder.formats.stamps import Break, GapFinder, pace_of

_HEAD = 2**16  # rows that tell the pace

log = logging.getLogger(__name__)


class FrameIndex(NamedTuple):
    rate: float
    start_time: datetime | None = None
    breaks: Sequence[Break] = ()
    period: float = 1.0  # of the index, in seconds


def read_index(index: Any, rate: float | None) -> FrameIndex:
    """A `rate` that is given wins. Only without one are bare fractions taken for seconds."""
    kind = getattr(getattr(index, "dtype", None), "kind", "")
    if kind not in ("M", "m", "f" if rate is None else "M") or not len(index) or index.hasnans:
        if rate is None:
            raise UsageError("these samples have no index of times; give the rate, as in rate=360")
        return FrameIndex(float(rate))
    start = index[0].floor("us").to_pydatetime() if kind == "M" else None
    seconds = np.asarray(index - index[0] if kind == "f" else (index - index[0]) / np.timedelta64(1, "s"))
    if (gaps := _gaps_in(seconds)) is None:
        if rate is None:
            raise UsageError("the index does not advance at one rate; sort it, or give the rate")
        log.warning("the index does not advance at one rate, so the rows are taken to follow each other")
        return FrameIndex(float(rate), start)
    found = gaps.rate(1.0)
    if rate is None and found < MIN_ECG_RATE:
        raise UsageError(
            f"the index gives {found:g} Hz, which is no ECG's rate if it is in seconds; give the rate"
        )
    if rate is not None and abs(found / rate - 1) > 0.01:
        log.warning("using the rate of %g Hz, although the index gives %g Hz", rate, found)
    if gaps.breaks:
        log.warning("the index skips rows in %d place(s), which are gaps", len(gaps.breaks))
    return FrameIndex(float(rate or found), start, gaps.breaks, gaps.period)


def _gaps_in(seconds: Any) -> GapFinder | None:
    if (np.diff(seconds) < 0).any() or not np.isfinite(seconds[-1]) or not (pace := pace_of(seconds[:_HEAD])):
        return None
    gaps = GapFinder(pace)
    for start, end in spans(len(seconds), 1):  # rows that all differ, since none is to be dropped
        gaps.add(seconds[start:end], np.arange(start, end, dtype=float)[:, None])
    gaps.finish()
    return None if gaps.changes_rate(100) else gaps
