"""NumPy's files as sources: .npy of one array, and .npz of several with names. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.errors import DataError
from streamcoder.formats.arrays import as_table, longer_axis_first
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import Options, spans
from streamcoder.formats.table.arrays import ArraysSource, NamedArray
from streamcoder.formats.table.names import name_and_unit
from streamcoder.formats.table.variables import named_arrays
from streamcoder.signal import MAX_LEADS
from streamcoder.source import Source

MAX_UNPACKED = 2**30  # bytes of a .npz, which is read whole


class NpySource(ArraysSource):
    """The longer axis is time, and a record array has named columns. It is mapped, so any size will do."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        arrays = [
            NamedArray(SourceChannel(*name_and_unit(title)), values) for title, values in self._mapped()
        ]
        if len(arrays) > MAX_LEADS and not options.leads:
            raise DataError(
                f"{path} has {len(arrays)} columns, which no recording has. It seems to hold an excerpt, "
                "such as a beat, in each row or column; give the recording that they were cut from"
            )
        super().__init__(path, options, "NumPy array", arrays)

    def _mapped(self) -> list[tuple[str, NDArray[Any]]]:
        try:
            array = np.lib.format.open_memmap(self._path, mode="r")
            if array.dtype.names and array.ndim == 1:
                columns = [
                    (name, array[name]) for name in array.dtype.names if array.dtype[name].kind in "iuf"
                ]
            else:
                columns = [("", column) for column in longer_axis_first(as_table(array)).T]
        except Exception as error:  # numpy's header parser raises many kinds
            raise DataError(f"{self._path} is no complete .npy array of samples: {error}") from error
        if not (array.size and columns):
            raise DataError(f"{self._path} holds no samples")
        return columns

    def _values(self, columns: Sequence[int]) -> Iterator[Floats]:
        # Each piece has a mapping of its own, so that the pages read do not stay in memory.
        for start, end in spans(len(self._table[0].values), len(self._table)):
            mapped = self._mapped()
            yield np.array([mapped[index][1][start:end] for index in columns], np.float64)


def open_npz(path: Path, options: Options) -> Source:
    variables: dict[str, Any] = {}
    pickled: list[str] = []
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise DataError(
                    f"{path} is past the limit of {MAX_UNPACKED >> 30} GiB; save the samples as .npy"
                )
        with np.load(path, allow_pickle=False) as arrays:
            for name in arrays.files:
                try:
                    variables[name] = np.squeeze(arrays[name])
                except ValueError as error:
                    if "pickle" not in str(error):
                        raise
                    pickled.append(name)
    except (zipfile.BadZipFile, ValueError, EOFError, MemoryError, zlib.error) as error:
        raise DataError(f"{path} is no NumPy .npz file, or is cut short or damaged: {error}") from error
    source = ArraysSource(path, options, "NumPy arrays", named_arrays(path.name, variables))
    if pickled:
        source.left_out += (f"arrays of Python objects, which are unsafe to load ({', '.join(pickled)})",)
    return source
