"""MATLAB's .mat files, read whole: through scipy, or for version 7.3, which is HDF5, through h5py."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.errors import DataError, StreamcoderError, require
from streamcoder.formats.matlab_check import MAX_BYTES, PastLimitError, check_structure
from streamcoder.formats.recording import Options
from streamcoder.formats.table.arrays import ArraysSource
from streamcoder.formats.table.variables import named_arrays
from streamcoder.source import Source


def open_matlab(path: Path, options: Options) -> Source:
    try:
        with path.open("rb") as file:
            is_hdf5 = file.read(10) == b"MATLAB 7.3"
        if is_hdf5:
            variables = _load_hdf5(path)
        else:
            variables = _load(path)
    except PastLimitError:
        limit = f"{MAX_BYTES >> 30} GiB"
        raise DataError(f"{path} is past the limit of {limit}; save the samples as EDF or .npy") from None
    except (StreamcoderError, PermissionError):
        raise
    except Exception as error:  # scipy raises many kinds
        raise DataError(f"{path} is no MATLAB file, or is cut short or damaged: {error}") from error
    return ArraysSource(path, options, "MATLAB file", named_arrays(path.name, variables))


def _load(path: Path) -> dict[str, Any]:
    """Return the file's variables, with structs as dictionaries."""
    from scipy.io import loadmat

    if path.stat().st_size > MAX_BYTES:
        raise PastLimitError
    data = path.read_bytes()
    check_structure(data)
    return loadmat(io.BytesIO(data), simplify_cells=True)


def _load_hdf5(path: Path) -> dict[str, Any]:
    """Return the variables of a file of version 7.3, in the shapes that `_load` gives.

    A cell array holds references to members that lie under #refs#. So does each field of an array of structs,
    but that has no MATLAB_class.
    """
    h5py = require("h5py", "hdf5")
    room = MAX_BYTES

    def value_of(node: Any) -> Any:
        nonlocal room
        if isinstance(node, h5py.Group):
            # Only what lies in this file is read: a link or a dataset may name any other.
            own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
            return _as_structs({key: value_of(node[key]) for key in own if not key.startswith("#")})
        room -= node.nbytes
        if room < 0:
            raise PastLimitError
        if node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
            return None
        array = np.asarray(node[()]).T  # MATLAB stores by columns
        if h5py.check_ref_dtype(node.dtype):
            members = [value_of(node.file[reference]) for reference in array.ravel()]
            if "MATLAB_class" in node.attrs:
                return members
            return _Fields(members)
        if node.attrs.get("MATLAB_class") == b"char":
            return _texts(array)
        return array.squeeze()

    with h5py.File(path, "r") as file:
        variables: dict[str, Any] = value_of(file)
    return variables


def _texts(characters: NDArray[Any]) -> str | list[str]:
    """Return the text in each row of an array of UTF-16 code units, or the one text of a single row."""
    rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(characters)]
    if len(rows) == 1:
        return rows[0]
    return rows


class _Fields(list[Any]):
    """One field's value in each struct of an array of structs."""


def _as_structs(fields: dict[str, Any]) -> Any:
    """Return a list of structs if the `fields` are those of an array of them, or else the one struct."""
    if fields and all(isinstance(values, _Fields) for values in fields.values()):
        return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return fields
