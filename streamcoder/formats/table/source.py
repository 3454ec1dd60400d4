"""A table as a source. Rate, scales and gaps depend on all rows, so those are read once at opening."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from streamcoder.arrays import Counts, Floats
from streamcoder.errors import DataError
from streamcoder.formats.recording import Recording, spans
from streamcoder.formats.scale import ScaleFinder, exact_counts, whole_counts
from streamcoder.formats.stamps import Break, GapFinder, all_with_gaps, rows_added
from streamcoder.formats.table.checks import check_duration, check_is_one_recording, doubts_about
from streamcoder.formats.table.roles import Roles
from streamcoder.formats.table.strides import thinned
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import Lead, Signal
from streamcoder.source import Dropout, Piece, Source, piece_length


class _ColumnScan:
    """Find the scales of some columns piece by piece, and count the values that break their `stride`."""

    def __init__(self, dtypes: Iterable[DTypeLike], stride: int) -> None:
        self.finders = list(map(ScaleFinder, dtypes))
        self.rows = 0
        self._stride = stride
        self._too_close = np.zeros(len(self.finders), np.int64)
        self._latest = np.full(len(self.finders), -stride)  # the row of each one's last value

    def add(self, values: Floats) -> None:
        """`values` is columns x rows."""
        for index, (finder, column) in enumerate(zip(self.finders, values, strict=True)):
            finder.add(column)
            if self._stride > 1:
                rows = np.append(self._latest[index], self.rows + np.flatnonzero(np.isfinite(column)))
                self._too_close[index] += (np.diff(rows) < self._stride).sum()
                self._latest[index] = rows[-1]
        self.rows += values.shape[1]

    def stride(self, breaks: Sequence[Break]) -> int:
        """Return the stride, or 1 if the first rows' pattern does not last and thinning would lose values."""
        if self._too_close.max() > len(breaks):  # Each break may shift the pattern once.
            return 1
        return self._stride


class TableSource(Recording):
    """A subclass finds its `Roles`, calls `_read_table`, and can give any columns' values again."""

    def _read_table(self, roles: Roles, kind: str, rows: Iterable[tuple[Floats, Floats]]) -> None:
        """Settle the signal from all `rows`, which come in pieces: the stamps, and the leads x rows."""
        self._roles = roles
        if not (roles.clock and roles.clock.seconds):
            roles.settle(None)  # If the rate is missing, this says so before all rows are read.

        gaps = roles.gap_finder()
        scan = self._scan_for(roles.choice.leads)
        first_values = np.empty((len(roles.names), 0))
        for stamps, values in rows:
            if not scan.rows:
                first_values = values
            scan.add(values)
            if gaps:
                gaps.add(stamps, values.T)
        self._rows = scan.rows
        has_no_values = all(finder.is_empty for finder in scan.finders)
        is_mostly_garbled = 2 * self.garbled > self._rows
        if has_no_values or is_mostly_garbled:
            raise DataError(
                f"{roles.name} has too few lines that read as samples; check that it is an ECG export"
            )
        if gaps:
            gaps.finish()

        self._row_rate, notes = roles.settle(gaps)
        self._take_gaps(gaps)
        if not roles.options.leads:
            check_is_one_recording(roles.name, len(roles.names), self._rows, self._row_rate)
        self._stride = scan.stride(self._breaks)
        leads = tuple(map(ScaleFinder.lead, scan.finders, roles.names, roles.units))
        self.signal = Signal(
            self._row_rate / self._stride, leads, roles.start_time, first_time=roles.first_time
        )
        self.length = self._length_at(self._stride)
        channels = [replace(one, rate=one.rate * self._row_rate) for one in roles.choice.channels]
        self._choice = replace(roles.choice, channels=channels)

        faults = self._faults(gaps)
        for name, unit, first, finder in zip(
            roles.names, roles.units, first_values, scan.finders, strict=True
        ):
            faults += doubts_about(name, unit, first, finder.peak)
        for fault in faults:
            roles.options.warn("%s: %s", roles.name, fault)
        self.notes = (kind, *notes, *faults)

    @abstractmethod
    def _values(self, columns: Sequence[int]) -> Iterator[Floats]:
        """Yield these columns x rows, piece by piece. The rows are those that `_read_table` had."""

    def _dtype_of(self, column: int) -> DTypeLike:
        return np.float64

    def _faults(self, gaps: GapFinder | None) -> list[str]:
        """Return a sentence for each kind of fault that the rows have."""
        repeats = [at.repeated for at in self._breaks if at.repeated]
        missing = [round(at.missing / self._period) for at in self._breaks]
        holes = [rows for rows in missing if rows]

        faults: list[str] = []
        if repeats:
            faults.append(f"{sum(repeats)} repeated rows in {len(repeats)} place(s) are dropped")
        if holes:
            faults.append(f"{sum(holes)} missing rows in {len(holes)} place(s) are gaps")
        if gaps and gaps.resets:
            faults.append(f"the clock or counter goes back {gaps.resets} time(s); the rows are joined there")
        return faults

    def _samples_of(self, rows: Sequence[int]) -> list[int]:
        """Return the sample that each of these `rows` becomes.

        The row numbers are put through the gaps and repeats in place of values, to see where they end up.
        """
        numbers = (np.arange(start, end, dtype=np.int32)[:, None] for start, end in spans(self._rows, 1))
        wanted = np.array(rows, np.int64)
        places = np.zeros(len(rows), np.int64)
        start = 0
        for piece in self._with_gaps(numbers):
            if not isinstance(piece, Dropout) and len(piece):
                is_reached = wanted >= piece[0, 0]
                places[is_reached] = start + np.searchsorted(piece[:, 0], wanted[is_reached], "right") - 1
            start += piece_length(piece)
        return (places // self._stride).tolist()

    def _pieces(self) -> Iterator[Piece]:
        return self._pieces_of(self._roles.lead_columns, self.signal.leads, self._stride)

    def _open_channels(self, indices: list[int]) -> Source:
        roles = self._roles
        columns = [roles.channel_columns[index] for index in indices]
        scan = self._scan_for(indices)
        for values in self._values(columns):
            scan.add(values)
        leads: list[Lead] = []
        for finder, index in zip(scan.finders, indices, strict=True):
            unit = roles.choice.channels[index].unit
            leads.append(finder.lead(roles.channel_names[index], voltage_unit(unit) or unit))
        stride = scan.stride(self._breaks)
        signal = Signal(self._row_rate / stride, tuple(leads))
        return Beside(
            self.name, signal, self._length_at(stride), partial(self._pieces_of, columns, leads, stride)
        )

    def _corrected_rate(self, source: Source) -> float:
        return source.signal.rate  # It follows from the rows' rate, which --rate has corrected already.

    def _scan_for(self, channels: Sequence[int]) -> _ColumnScan:
        roles = self._roles
        dtypes = [self._dtype_of(roles.channel_columns[channel]) for channel in channels]
        return _ColumnScan(dtypes, roles.strides[channels[0]])

    def _take_gaps(self, gaps: GapFinder | None) -> None:
        self._breaks: list[Break] = []
        self._period = 1.0  # in the unit of the breaks
        if gaps:
            check_duration(self._roles.name, self._rows, gaps, self._row_rate)
            self._breaks = gaps.breaks
            self._period = gaps.period

    def _length_at(self, stride: int) -> int:
        return math.ceil((self._rows + rows_added(self._breaks, self._period)) / stride)

    def _pieces_of(self, columns: Sequence[int], leads: Sequence[Lead], stride: int) -> Iterator[Piece]:
        counts = (whole_counts(exact_counts(values.T, leads)) for values in self._values(columns))
        pieces = self._with_gaps(counts)
        if stride > 1:
            return thinned(pieces, stride, len(leads))
        return pieces

    def _with_gaps(self, rows: Iterable[Counts]) -> Iterator[Piece]:
        return all_with_gaps(rows, self._breaks, self._period, "rows missing from the file")


class Beside(Recording):
    """Some channels beside a table's leads, whose `pieces` can be had again and again."""

    def __init__(self, name: str, signal: Signal, length: int, pieces: Callable[[], Iterator[Piece]]) -> None:
        self.name = name
        self.signal = signal
        self.length = length
        self._give_pieces = pieces

    def _pieces(self) -> Iterator[Piece]:
        return self._give_pieces()
