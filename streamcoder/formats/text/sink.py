"""Output as CSV: a column of seconds or of clock time, a column a lead, and empty cells in gaps."""

import math
import sys
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import Block, sample_unit
from streamcoder.errors import writing
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.sink import Sink
from streamcoder.formats.text.cells import quoted
from streamcoder.signal import Lead, Signal

_SPARE_DECIMALS = 4  # below one count, where no number of decimals is exact


class CsvSink(Sink):
    """Write to the file `path`, or to standard output if that is None.

    The first column is seconds since the stream began, or with `clock_time` ISO 8601 times.
    """

    def __init__(
        self, path: Path | None, signal: Signal, policy: OutputPolicy, clock_time: bool = False
    ) -> None:
        super().__init__(path or "standard output", signal, policy)
        self._clock_time = clock_time
        if clock_time:
            signal.check_clock_time()  # before anything is written
            titles = ["time"]
            formats = ["%s"]
        else:
            titles = ["time (s)"]
            formats = ["%.6f"]
        for lead in signal.leads:
            titles.append(csv_text(f"{lead.name} ({sample_unit(lead)})"))
            formats.append(f"%.{_decimals(lead)}f")
        self._row_format = ",".join(formats) + "\n"

        self._output = None
        if path:
            self._output = self._create(path)
        with writing(self.target):
            self._put(",".join(titles) + "\n")

    def _put(self, text: str) -> None:
        if self._output:
            self._output.file.write(text.encode())
        else:
            sys.stdout.write(text)
            sys.stdout.flush()

    def _write(self, block: Block) -> None:
        times: NDArray[Any]
        if self._clock_time:
            times = self._stamps(block)
        else:
            times = np.arange(block.start, block.end) / self.signal.rate + self.signal.first_time
        cells = np.column_stack([times, block.samples]).ravel().tolist()
        # Formatting the whole block at once is faster than a row at a time.
        text = (self._row_format * len(block)) % tuple(cells)
        self._put(text.replace("nan", ""))

    def _stamps(self, block: Block) -> NDArray[np.object_]:
        """Return each sample's time in ISO 8601, to a microsecond, and in the zone of the start time."""
        start = self.signal.start_time
        assert start
        offset = start.utcoffset() or timedelta(0)
        zone = start.isoformat(timespec="seconds")[len("2024-01-02T10:00:00") :]  # such as +01:00, or nothing
        times = block.signal.clock_times(block.start, block.end) + np.timedelta64(offset)
        times = times + np.timedelta64(500, "ns")  # so that cutting off the nanoseconds rounds them
        return np.datetime_as_string(times, "us").astype(object) + zone

    def _commit(self) -> None:
        if self._output:
            self._output.commit()


def _decimals(lead: Lead) -> int:
    """Return the fewest decimals that write each of the lead's values exactly, or else nearly."""
    if lead.gain is None:
        return 0
    gain = abs(lead.counts_per_mv or lead.gain)
    enough = max(0, math.ceil(math.log10(gain)) + _SPARE_DECIMALS)
    for decimals in range(enough):
        step = 10**decimals / gain  # one count, in units of the last decimal
        if _is_whole(step) and _is_whole(step * lead.baseline):
            return decimals
    return enough


def _is_whole(value: float) -> bool:
    return math.isclose(value, round(value), rel_tol=1e-12)


def csv_text(text: str) -> str:
    """Return `text` as one cell, which a spreadsheet shows as text."""
    text = " ".join(text.split())
    text = "".join(filter(str.isprintable, text))
    if text.startswith(("=", "+", "-", "@")):  # A spreadsheet would run it as a formula.
        text = "'" + text
    if any(sign in text for sign in ',;"'):
        text = quoted(text)
    return text
