"""An array in memory as a source, and .npy as an output.

An array has values and no scale. So it is read twice, piece by piece: once to find each lead's scale, as
scale.py describes, and once to give its counts.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.formats.frame_index import read_index
from streamcoder.formats.leads import default_names
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.scale import ScaleFinder, exact_counts, rounding_in, whole_counts
from streamcoder.formats.sink import Sink
from streamcoder.formats.stamps import Break, all_with_gaps, rows_added
from streamcoder.signal import MAX_LEADS, Lead, Signal
from streamcoder.source import Piece


def as_table(samples: ArrayLike) -> NDArray[Any]:
    """Return `samples` as a samples x leads array of numbers, with NaN for what is masked."""
    table: NDArray[Any]
    try:
        if isinstance(samples, np.ma.MaskedArray):
            table = np.ma.filled(np.ma.asarray(samples, float), np.nan)
        else:
            table = np.asarray(samples)
    except ValueError as error:
        raise UsageError(f"the samples must form an array of numbers: {error}") from error
    holds_real_numbers = table.dtype.kind in "iuf"
    if not holds_real_numbers or table.ndim not in (1, 2):
        raise UsageError(
            f"the samples must be numbers, 1-D or samples x leads, not {table.dtype} of shape {table.shape}"
        )
    if table.ndim == 1:
        return table[:, None]
    return table


def _lead_names(samples: ArrayLike, names: Sequence[str] | None, width: int) -> list[str]:
    """Return the given `names`, or else those of a DataFrame's columns, or else the default ones."""
    if isinstance(names, str):
        return [names]
    if names is not None:
        return list(names)
    columns = getattr(samples, "columns", None)
    if columns is not None and all(isinstance(column, str) for column in columns):
        return list(columns)
    return default_names(width)


class ArraySource(Recording):
    """An array, 1-D or samples x leads, in which NaN is a missing sample.

    The values are in `unit`. With a `gain`, they are counts: `(count - baseline) / gain` is in `unit`,
    which then defaults to mV. `gain` and `baseline` are one number, or one a lead.
    The index of a DataFrame or Series gives the rate, the start time and any gaps, if it holds times.
    """

    name = "array"
    _breaks: Sequence[Break] = ()  # where the index skips or repeats rows
    _period = 1.0  # from one row of the index to the next

    def __init__(
        self,
        samples: ArrayLike,
        rate: float | None = None,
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
        names = _lead_names(samples, names, width)
        scale_sizes = {np.size(baseline)}
        if gain is not None:
            scale_sizes.add(np.size(gain))
        if len(names) != width or not scale_sizes <= {1, width}:
            raise UsageError(f"the array has {width} leads; give a name, gain and baseline for each")
        unit = Options(unit=unit).settle_unit(self.name, "")

        self._holds_counts = gain is not None
        if gain is not None:
            leads = self._given_leads(names, gain, baseline, unit or "mV")
        elif np.any(baseline):
            raise UsageError("a baseline needs a gain; give gain=1 if a count is one unit")
        else:
            leads = self._find_leads(names, unit)

        index = read_index(getattr(samples, "index", None), rate)
        self._breaks = index.breaks
        self._period = index.period
        self.length += rows_added(self._breaks, self._period)
        self.signal = Signal(index.rate, tuple(leads), start_time or index.start_time)

    def _tables(self) -> Iterator[NDArray[Any]]:
        """Yield the values in pieces, each samples x leads."""
        for start, end in spans(*self._table.shape):
            yield self._table[start:end]

    def _given_leads(
        self, names: Sequence[str], gain: ArrayLike, baseline: ArrayLike, unit: str
    ) -> list[Lead]:
        """Return the leads of values that are counts already, although they may have fractions."""
        gains = np.full(len(names), gain, float).tolist()
        baselines = np.full(len(names), baseline, float).tolist()
        leads: list[Lead] = []
        for index, name in enumerate(names):
            is_rounded = any(rounding_in(table[:, index]) for table in self._tables())
            leads.append(Lead(name, gains[index], baselines[index], unit, is_rounded))
        return leads

    def _find_leads(self, names: Sequence[str], unit: str) -> list[Lead]:
        """Read all values to find the scale of each lead."""
        finders = [ScaleFinder(self._table.dtype) for _ in names]
        for table in self._tables():
            for finder, values in zip(finders, table.T, strict=True):
                finder.add(values)
        return [finder.lead(name, unit) for finder, name in zip(finders, names, strict=True)]

    def _counts(self) -> Iterator[Counts]:
        for table in self._tables():
            if self._holds_counts:
                yield whole_counts(table)
            else:
                yield whole_counts(exact_counts(table, self.signal.leads))

    def _pieces(self) -> Iterator[Piece]:
        return all_with_gaps(self._counts(), self._breaks, self._period, "rows missing from the index")


def longer_axis_first(table: NDArray[Any]) -> NDArray[Any]:
    """Turn a 2-D array of a file into samples x channels, since there are more samples than channels."""
    rows, columns = table.shape
    if columns > rows:
        return table.T
    return table


class NpySink(Sink):
    """Writes `Block.samples`: float64, samples x leads, with NaN in gaps."""

    def __init__(self, path: Path, signal: Signal, policy: OutputPolicy) -> None:
        super().__init__(path, signal, policy)
        self._output = self._create(path)
        self._write_header()

    def _write_header(self) -> None:
        # numpy pads the header so that its size does not depend on the length. So it can be written again.
        header = {"descr": "<f8", "fortran_order": False, "shape": (self._length, len(self.signal.leads))}
        self._output.file.seek(0)
        np.lib.format.write_array_header_1_0(self._output.file, header)

    def _write(self, block: Block) -> None:
        self._output.file.write(block.samples.astype("<f8").tobytes())

    def _commit(self) -> None:
        self._write_header()
        header_size = self._output.file.tell()
        self._output.file.truncate(header_size + 8 * self._length * len(self.signal.leads))
        self._output.commit()
