"""A short recording that is parsed whole, as carts store one."""

import contextlib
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
from streamcoder.formats.leads import SourceChannel, choose_leads
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.scale import whole_counts
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import Signal
from streamcoder.source import Piece

FINDINGS = "the cart's measurements and statements"
MEDIAN_BEATS = "the median beats"

_LATEST_OFFSET = 3600.0  # seconds
_TIMESTAMP = re.compile(r"(\d{8})(\d{4}(?:\d\d(?:\.\d+)?)?)([-+]\d{4})?")


class Trace(NamedTuple):
    """One channel, from `offset` seconds on. A count stands for `origin + count * step` of `unit`."""

    name: str
    counts: NDArray[Any]  # with MISSING where there is no sample
    rate: float
    step: float
    unit: str
    origin: float = 0.0
    offset: float = 0.0
    damage: str | None = None


class Strip(NamedTuple):
    """What a parser makes of a file."""

    traces: Sequence[Trace]
    start_time: datetime | None
    left_out: Sequence[str]


class StripSource(Recording):
    """A subclass has a `kind` to be named by, and can `_parse` its file."""

    kind: str

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        try:
            traces, start_time, left_out = self._parse(path)
            if not any(len(trace.counts) for trace in traces):
                raise ValueError("it holds no rhythm strip")
            if not all(1e-20 < abs(trace.step) < 1e20 and abs(trace.origin) < 1e20 for trace in traces):
                raise ValueError("a lead's scale is zero or no number")
            if not all(0 <= trace.offset <= _LATEST_OFFSET and trace.rate > 0 for trace in traces):
                raise ValueError("a lead's rate or time is impossible")
        except UsageError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise DataError(f"{path} cannot be read as {self.kind}: {str(error)[:200]}") from error
        channels = [SourceChannel(trace.name, trace.unit, rate=trace.rate) for trace in traces]
        chosen, lead_note = choose_leads(path.name, channels, options.leads)
        self._traces = traces = [traces[index] for index in chosen]
        rate, rate_note = options.settle_rate(path.name, traces[0].rate, "the file")
        units = [options.settle_unit(path.name, trace.unit) for trace in traces]
        leads = (
            scaled_lead(trace.name, 1 / trace.step, -trace.origin / trace.step + 0.0, unit)
            for trace, unit in zip(traces, units, strict=True)
        )
        self.signal, self.left_out = Signal(rate, tuple(leads), start_time), tuple(left_out)
        self._starts = [round(trace.offset * trace.rate) for trace in traces]
        self.length = max(
            start + len(trace.counts) for start, trace in zip(self._starts, traces, strict=True)
        )
        self.notes = (self.kind, rate_note, options.unit_note(units, "the file"), lead_note)

    def damage(self) -> str | None:
        return next((trace.damage for trace in self._traces if trace.damage), None)

    @abstractmethod
    def _parse(self, path: Path) -> Strip:
        """Raises ValueError with the reason if the file is malformed."""

    def _pieces(self) -> Iterator[Piece]:
        for start, end in spans(self.length or 0, len(self._traces)):
            counts = np.full((end - start, len(self._traces)), MISSING, np.int32)
            for column, first, trace in zip(counts.T, self._starts, self._traces, strict=True):
                own = trace.counts[max(start - first, 0) : max(end - first, 0)]
                column[max(first - start, 0) :][: len(own)] = own
            yield counts


def counts_of(values: NDArray[Any], invalid: int | None = None) -> NDArray[np.int32]:
    """`values` as counts, with those that are `invalid` missing."""
    return whole_counts(np.where(values == invalid, np.nan, values))


def timestamp(text: str) -> datetime | None:
    """YYYYMMDDHHMM[SS[.F]][+ZZZZ], as DICOM and HL7 write it. A date alone tells no start."""
    with contextlib.suppress(ValueError):
        if match := _TIMESTAMP.fullmatch(text.strip()):
            return datetime.fromisoformat(f"{match[1]}T{match[2]}{match[3] or ''}")
    return None
