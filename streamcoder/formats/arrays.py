"""Arrays as sources, in memory and in NumPy's .npy files, and .npy as an output."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcoder.block import Block
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.frame_index import read_index
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.scale import ScaleFinder, exact_counts, rounding_in, whole_counts
from streamcoder.formats.sink import Sink
from streamcoder.formats.stamps import Break, all_with_gaps, rows_added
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
    The index of a DataFrame or Series gives the rate, the start time and any gaps, if it holds times.
    """

    name = "array"
    _breaks: Sequence[Break] = ()
    _period = 1.0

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
        if names is None:  # a DataFrame's columns have their own
            columns = list(getattr(samples, "columns", [0]))
            names = columns if all(isinstance(column, str) for column in columns) else default_names(width)
        names = [names] if isinstance(names, str) else list(names)
        if len(names) != width or {np.size(1 if gain is None else gain), np.size(baseline)} - {1, width}:
            raise UsageError(f"the array has {width} leads; give a name, gain and baseline for each")
        unit = Options(unit=unit).settle_unit(self.name, "")
        self._holds_counts = gain is not None
        if gain is not None:
            gains, baselines = (np.full(width, value, float).tolist() for value in (gain, baseline))
            rounded = [any(rounding_in(table[:, lead]) for table in self._tables()) for lead in range(width)]
            leads = list(map(Lead, names, gains, baselines, [unit or "mV"] * width, rounded))
        elif np.any(baseline):
            raise UsageError("a baseline needs a gain; give gain=1 if a count is one unit")
        else:
            leads = self._find_leads(names, unit)
        index = read_index(getattr(samples, "index", None), rate)
        self._breaks, self._period = index.breaks, index.period
        self.length += rows_added(self._breaks, self._period)
        self.signal = Signal(index.rate, tuple(leads), start_time or index.start_time)

    def _tables(self) -> Iterator[NDArray[Any]]:
        return (self._table[start:end] for start, end in spans(*self._table.shape))

    def _find_leads(self, names: Sequence[str], unit: str) -> list[Lead]:
        finders = [ScaleFinder(self._table.dtype) for _ in names]
        for table in self._tables():
            for finder, values in zip(finders, table.T, strict=True):
                finder.add(values)
        return [finder.lead(name, unit) for finder, name in zip(finders, names, strict=True)]

    def _pieces(self) -> Iterator[Piece]:
        tables, leads = self._tables(), self.signal.leads
        counts = (
            whole_counts(table if self._holds_counts else exact_counts(table, leads)) for table in tables
        )
        return all_with_gaps(counts, self._breaks, self._period, "rows missing from the index")


class NpySource(ArraySource):
    """A .npy file. Its longer axis is time."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._table = self._map()
        self.name, self.length = path.stem, len(self._table)
        names = default_names(self._table.shape[1])
        self._chosen, lead_note = choose_leads(path.name, list(map(SourceChannel, names)), options.leads)
        rate, rate_note = options.settle_rate(path.name)
        unit = options.settle_unit(path.name, "")
        self._holds_counts = False
        self.signal = Signal(rate, tuple(self._find_leads([names[index] for index in self._chosen], unit)))
        self.notes = ("NumPy array", rate_note, options.unit_note([unit], ""), lead_note)

    def _map(self) -> NDArray[Any]:
        try:
            table = as_table(np.lib.format.open_memmap(self._path, mode="r"))
        except Exception as error:  # numpy's header parser raises many kinds
            raise DataError(f"{self._path} is no complete .npy array of samples: {error}") from error
        if not table.size:
            raise DataError(f"{self._path} holds no samples")
        return table.T if table.shape[1] > len(table) else table

    def _tables(self) -> Iterator[NDArray[Any]]:
        # Each piece has a mapping of its own, so that the pages read do not stay in memory.
        return (self._map()[start:end, self._chosen] for start, end in spans(*self._table.shape))


class NpySink(Sink):
    """Writes `Block.samples`: float64, samples x leads, with NaN in gaps."""

    def __init__(self, path: Path, signal: Signal, policy: OutputPolicy) -> None:
        super().__init__(path, signal, policy)
        self._output = self._create(path)
        self._write_header()

    def _write_header(self) -> None:
        # numpy pads the header so that its size does not depend on the length.
        header = {"descr": "<f8", "fortran_order": False, "shape": (self._length, len(self.signal.leads))}
        self._output.file.seek(0)
        np.lib.format.write_array_header_1_0(self._output.file, header)

    def _write(self, block: Block) -> None:
        self._output.file.write(block.samples.astype("<f8").tobytes())

    def _commit(self) -> None:
        self._write_header()
        self._output.file.truncate(self._output.file.tell() + 8 * self._length * len(self.signal.leads))
        self._output.commit()
