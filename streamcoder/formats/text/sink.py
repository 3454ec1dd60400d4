"""Output as CSV: a column of seconds or of clock time, a column a lead, and empty cells in gaps."""

import math
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import Block, sample_unit
from streamcoder.errors import writing
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.sink import Sink
from streamcoder.signal import Lead, Signal

_SPARE_DECIMALS = 4  # below one count, where no number of decimals is exact


class CsvSink(Sink):
    """Writes to the file `path`, or to standard output if that is None."""

    def __init__(
        self, path: Path | None, signal: Signal, policy: OutputPolicy, clock_time: bool = False
    ) -> None:
        super().__init__(path or "standard output", signal, policy)
        if clock_time:
            signal._clock_times(0, 0)  # raises if there is none, before anything is written
        self._clock_time, self._output = clock_time, self._create(path) if path else None
        self._row = (
            ",".join(["%s" if clock_time else "%.6f", *(f"%.{_decimals(lead)}f" for lead in signal.leads)])
            + "\n"
        )
        with writing(self.target):
            self._put(",".join(["time" if clock_time else "time (s)", *map(_heading, signal.leads)]) + "\n")

    def _put(self, text: str) -> None:
        if self._output:
            self._output.file.write(text.encode())
        else:
            sys.stdout.write(text)
            sys.stdout.flush()

    def _write(self, block: Block) -> None:
        times = (
            self._stamps(block) if self._clock_time else np.arange(block.start, block.end) / self.signal.rate
        )
        table = np.column_stack([times, block.samples])
        self._put((self._row * len(block) % tuple(table.ravel().tolist())).replace("nan", ""))

    def _stamps(self, block: Block) -> NDArray[np.object_]:
        """In ISO 8601, to a microsecond. All have the start time's offset from UTC, if it has one."""
        start = self.signal.start_time
        assert start
        offset, suffix = start.utcoffset() or timedelta(0), start.isoformat(timespec="seconds")[19:]
        times = (
            block.signal._clock_times(block.start, block.end)
            + np.timedelta64(offset)
            + np.timedelta64(500, "ns")
        )
        return np.datetime_as_string(times, "us").astype(object) + suffix

    def _commit(self) -> None:
        if self._output:
            self._output.commit()


def _decimals(lead: Lead) -> int:
    """The fewest decimals that write each of the lead's values exactly, or else nearly."""
    if lead.gain is None:
        return 0
    gain = abs(lead.counts_per_mv or lead.gain)
    enough = max(0, math.ceil(math.log10(gain)) + _SPARE_DECIMALS)
    for decimals in range(enough):
        step = 10**decimals / gain
        if all(math.isclose(value, round(value), rel_tol=1e-12) for value in (step, step * lead.baseline)):
            return decimals
    return enough


def _heading(lead: Lead) -> str:
    return csv_text(f"{lead.name} ({sample_unit(lead)})")


def csv_text(text: str) -> str:
    """A cell that stays text."""
    text = " ".join(text.split())
    text = "".join(filter(str.isprintable, text))
    if text.startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text
