"""Output as CSV: a column of seconds, a column a lead, and empty cells in gaps."""

import math
import sys
from pathlib import Path

import numpy as np

from streamcoder.block import Block, sample_unit
from streamcoder.errors import writing
from streamcoder.formats.sink import Sink
from streamcoder.signal import Lead, Signal

_SPARE_DECIMALS = 4  # below one count, where no number of decimals is exact


class CsvSink(Sink):
    """Writes to the file `path`, or to standard output if that is None."""

    def __init__(self, path: Path | None, signal: Signal) -> None:
        super().__init__(path or "standard output", signal)
        self._output = self._create(path) if path else None
        self._row = ",".join(["%.6f", *(f"%.{_decimals(lead)}f" for lead in signal.leads)]) + "\n"
        with writing(self.target):
            self._put(",".join(["time (s)", *map(_heading, signal.leads)]) + "\n")

    def _put(self, text: str) -> None:
        if self._output:
            self._output.file.write(text.encode())
        else:
            sys.stdout.write(text)
            sys.stdout.flush()

    def _write(self, block: Block) -> None:
        table = np.column_stack([np.arange(block.start, block.end) / self.signal.rate, block.samples])
        self._put((self._row * len(block) % tuple(table.ravel().tolist())).replace("nan", ""))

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
    text = " ".join(f"{lead.name} ({sample_unit(lead)})".split())
    text = "".join(filter(str.isprintable, text))
    if text.startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text
