"""An array in memory as a source."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcoder.errors import UsageError
from streamcoder.formats.leads import default_names
from streamcoder.formats.options import Options
from streamcoder.formats.recording import Recording, spans
from streamcoder.formats.scale import ScaleFinder, exact_counts, rounding_in, whole_counts
from streamcoder.signal import MAX_LEADS, Lead, Signal
from streamcoder.source import Piece


def as_table(samples: ArrayLike) -> NDArray[Any]:
    """`samples` as a samples x leads array of numbers, with NaN for what is masked."""
    try:
        masked = isinstance(samples, np.ma.MaskedArray)
        table = np.ma.filled(np.ma.asarray(samples, float), np.nan) if masked else np.asarray(samples)
    except ValueError as error:
        raise UsageError(f"the samples must form an array of numbers: {error}") from error
    if table.dtype.kind not in "iuf" or table.ndim not in (1, 2):
        raise UsageError(
            f"the samples must be numbers, 1-D or samples x leads, not {table.dtype} of shape {table.shape}"
        )
    return table[:, None] if table.ndim == 1 else table


class ArraySource(Recording):
    """An array, 1-D or samples x leads, in which NaN is a missing sample.

    The values are in `unit`. With a `gain`, they are counts: `(count - baseline) / gain` is in `unit`,
    which then defaults to mV. `gain` and `baseline` are one number, or one a lead.
    """

    name = "array"

    def __init__(
        self,
        samples: ArrayLike,
        rate: float,
        unit: str | None = None,
        names: Sequence[str] | None = None,
        gain: float | Sequence[float] | None = None,
        baseline: float | Sequence[float] = 0,
        start_time: datetime | None = None,
    ) -> None:
        self._table = as_table(samples)
        self.length, width = self._table.shape
        if width > MAX_LEADS:
            raise UsageError(f"an array of shape {self._table.shape} is not samples x leads; transpose it")
        if names is None:  # a DataFrame's columns have their own
            columns = list(getattr(samples, "columns", [0]))
            names = columns if all(isinstance(column, str) for column in columns) else default_names(width)
        names = [names] if isinstance(names, str) else list(names)
        if len(names) != width or {np.size(1 if gain is None else gain), np.size(baseline)} - {1, width}:
            raise UsageError(f"the array has {width} leads; give a name, gain and baseline for each")
        unit = Options(unit=unit).settle_unit(self.name, "")
        self._holds_counts = gain is not None
        if gain is not None:
            gains, baselines = (
                np.broadcast_to(value, width).astype(float).tolist() for value in (gain, baseline)
            )
            rounded = [any(rounding_in(table[:, lead]) for table in self._tables()) for lead in range(width)]
            leads = list(map(Lead, names, gains, baselines, [unit or "mV"] * width, rounded))
        elif np.any(baseline):
            raise UsageError("a baseline needs a gain; give gain=1 if a count is one unit")
        else:
            leads = self._find_leads(names, unit)
        self.signal = Signal(float(rate), tuple(leads), start_time)

    def _tables(self) -> Iterator[NDArray[Any]]:
        return (self._table[start:end] for start, end in spans(*self._table.shape))

    def _find_leads(self, names: Sequence[str], unit: str) -> list[Lead]:
        finders = [ScaleFinder(self._table.dtype) for _ in names]
        for table in self._tables():
            for finder, values in zip(finders, table.T, strict=True):
                finder.add(values)
        return [finder.lead(name, unit) for finder, name in zip(finders, names, strict=True)]

    def _pieces(self) -> Iterator[Piece]:
        for table in self._tables():
            yield whole_counts(table if self._holds_counts else exact_counts(table, self.signal.leads))
