"""A short recording that is parsed whole, as carts store one.

A cart's file has a rhythm strip of some seconds, and often median beats and the cart's own findings too. Each
format's parser turns the strip into a `Trace` for each channel. `StripSource` does the rest: it checks the
traces, chooses the leads, and lays them side by side. Traces may begin and end at different times, as when a
cart takes three leads at a time, and a lead is missing wherever its trace does not reach.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import MISSING
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.leads import SourceChannel, choose_channels
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.scale import whole_counts
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import Lead, Signal
from streamcoder.source import Piece, Source

# What a file may hold besides the strip, in the words for `left_out`.
FINDINGS = "the cart's measurements and statements"
MEDIAN_BEATS = "the median beats"

_LATEST_OFFSET = 3600.0  # seconds
_TIMESTAMP = re.compile(r"(?P<date>\d{8})(?P<time>\d{4}(?:\d\d(?:\.\d+)?)?)(?P<zone>[-+]\d{4})?")


class Trace(NamedTuple):
    """One channel, from `offset` seconds on. A count stands for `origin + count * step` of `unit`."""

    name: str
    counts: NDArray[Any]  # with MISSING where there is no sample
    rate: float  # Hz
    step: float
    unit: str
    origin: float = 0.0
    offset: float = 0.0
    damage: str | None = None  # why some of its samples may be wrong
    kind: str = ""  # "other" if the file says that it is no lead to go by

    @property
    def first_sample(self) -> int:
        """The number in the recording of this trace's first sample."""
        return round(self.offset * self.rate)


class Strip(NamedTuple):
    """What a parser makes of a file."""

    traces: Sequence[Trace]
    start_time: datetime | None
    left_out: Sequence[str]  # what else the file holds


class StripSource(Recording):
    """A subclass has a `kind` to be named by, and can `_parse` its file."""

    kind: str

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        self._path = path
        self._options = options
        try:
            strip = self._parse(path)
            _check_traces(strip.traces)
        except UsageError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise DataError(f"{path} cannot be read as {self.kind}: {str(error)[:200]}") from error

        channels = [SourceChannel(trace.name, trace.unit, trace.kind, trace.rate) for trace in strip.traces]
        self._choice = choose_channels(path.name, channels, options.leads)
        self._traces = [strip.traces[index] for index in self._choice.leads]
        rate, rate_note = options.settle_rate(path.name, self._traces[0].rate, "the file")
        units = [options.settle_unit(path.name, trace.unit) for trace in self._traces]
        leads: list[Lead] = []
        for trace, unit in zip(self._traces, units, strict=True):
            baseline = -trace.origin / trace.step + 0.0  # the sum turns -0.0 into 0.0
            leads.append(scaled_lead(trace.name, 1 / trace.step, baseline, unit))

        self.signal = Signal(rate, tuple(leads), strip.start_time)
        self.length = max(trace.first_sample + len(trace.counts) for trace in self._traces)
        self.left_out = tuple(strip.left_out)
        self.notes = (self.kind, rate_note, options.unit_note(units, "the file"), self._choice.note)

    def _open_channels(self, indices: list[int]) -> Source:
        return type(self)(self._path, self._options.for_other_channels(indices))

    def damage(self) -> str | None:
        for trace in self._traces:
            if trace.damage:
                return trace.damage
        return self._damage_of_others()

    @abstractmethod
    def _parse(self, path: Path) -> Strip:
        """Read the file. Raises ValueError with the reason if it is malformed."""

    def _pieces(self) -> Iterator[Piece]:
        for start, end in spans(self.length or 0, len(self._traces)):
            counts = np.full((end - start, len(self._traces)), MISSING, np.int32)
            for lead, trace in enumerate(self._traces):
                first = trace.first_sample
                in_piece = trace.counts[max(start - first, 0) : max(end - first, 0)]
                row = max(first - start, 0)
                counts[row : row + len(in_piece), lead] = in_piece
            yield counts


def _check_traces(traces: Sequence[Trace]) -> None:
    """Raise ValueError unless the traces' numbers make sense. A NaN fails each comparison."""
    if not any(len(trace.counts) for trace in traces):
        raise ValueError("it holds no rhythm strip")
    if not all(1e-20 < abs(trace.step) < 1e20 and abs(trace.origin) < 1e20 for trace in traces):
        raise ValueError("a lead's scale is zero or no number")
    if not all(0 <= trace.offset <= _LATEST_OFFSET and trace.rate > 0 for trace in traces):
        raise ValueError("a lead's rate or time is impossible")


def counts_of(values: NDArray[Any], invalid: int | None = None) -> NDArray[np.int32]:
    """Return `values` as counts. Those that are NaN or `invalid` are missing."""
    return whole_counts(np.where(values == invalid, np.nan, values))


def timestamp(text: str) -> datetime | None:
    """Read YYYYMMDDHHMM[SS[.F]][+ZZZZ], as DICOM and HL7 write it. A date alone tells no start."""
    match = _TIMESTAMP.fullmatch(text.strip())
    if match is None:
        return None
    try:
        return datetime.fromisoformat(f"{match['date']}T{match['time']}{match['zone'] or ''}")
    except ValueError:
        return None
