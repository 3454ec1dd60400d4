"""NumPy's .npy files. They are written as float64, samples x leads, with NaN in gaps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import Block
from streamcoder.errors import DataError
from streamcoder.formats.arrays import ArraySource, as_table
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.options import Options
from streamcoder.formats.recording import spans
from streamcoder.formats.sink import Sink
from streamcoder.signal import Signal


class NpySource(ArraySource):
    """A .npy file. Its longer axis is time."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._table = self._map()
        self.name, self.length = path.stem, len(self._table)
        names = default_names(self._table.shape[1])
        self._chosen, lead_note = choose_leads(
            path.name, [SourceChannel(name) for name in names], options.leads
        )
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
    """Writes `Block.samples` to a .npy file."""

    def __init__(self, path: Path, signal: Signal) -> None:
        super().__init__(path, signal)
        self._output = AtomicFile(path)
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

    def _release(self) -> None:
        self._output.abort()
