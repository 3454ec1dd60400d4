"""Output to NumPy's .npy format: float64, samples x leads, NaN in gaps."""

from pathlib import Path

import numpy as np

from streamcoder.block import Block
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.sink import Sink
from streamcoder.signal import Signal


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
