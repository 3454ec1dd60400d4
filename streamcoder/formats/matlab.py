"""MATLAB's .mat files, through scipy: the longest numeric arrays, wherever in structs and cells they lie."""

import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.errors import DataError, UsageError
from streamcoder.formats.arrays import ArraySource
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.recording import Options
from streamcoder.signal import MAX_LEADS

MAX_BYTES = 2**30  # of the file, and of a variable

# The types of element and classes of array in MathWorks' "MAT-File Format", level 5.
_VALUES, _MATRIX, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 14, 15
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3, 16, 17), 5, 17

_RATE_NAME = re.compile(r"(?i)fs|sr|s_?(?:rate|freq)|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)")
_SHORTEST = 50  # samples of anything that might be a waveform

log = logging.getLogger(__name__)


class MatlabSource(ArraySource):
    """Each row or column of those arrays is a channel. The file is read whole."""

    def __init__(self, path: Path, options: Options) -> None:
        arrays = dict(_numeric(_load(path), ""))
        tables = _longest_tables(path, arrays)
        times = [column for table in tables.values() for column in table.T if _is_time(column)]
        if any(np.ptp(steps) > np.median(steps) for steps in (np.diff(one.astype(float)) for one in times)):
            if options.rate is None:
                raise UsageError(
                    f"the times in {path.name} are uneven; to take its samples as following each other, "
                    "add --rate HZ"
                )
            log.warning("%s: its times are uneven, but the samples are taken to follow each other", path.name)
        columns = [(name, one) for name, table in tables.items() for one in table.T if not _is_time(one)]
        if not columns:
            raise DataError(f"{path} holds no array of samples: 1-D or 2-D, and of {_SHORTEST} or more")
        variables = [name for name, _ in columns]
        names = _names(variables)
        chosen, lead_note = choose_leads(path.name, list(map(SourceChannel, names)), options.leads)
        rate, rate_note = options.settle_rate(path.name, *_stated_rate(arrays, variables[chosen[0]]))
        table = np.column_stack([columns[index][1] for index in chosen])
        super().__init__(table, rate, options.unit, [names[index] for index in chosen])
        self.name = path.stem
        unit_note = options.unit_note([options.settle_unit(path.name, "")], "")
        self.notes = (
            f"MATLAB, variable {', '.join(dict.fromkeys(variables))}",
            rate_note,
            unit_note,
            lead_note,
        )


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is past the limit of {MAX_BYTES >> 30} GiB; save the samples as EDF or .npy")
    data = path.read_bytes()
    if data.startswith(b"MATLAB 7.3"):
        raise DataError(f"{path} is a MATLAB 7.3 file, which is HDF5; save it with -v7")
    try:
        if 0 not in data[:4]:  # which marks version 4, whose reader is safe
            _check(memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">")
        return loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # scipy raises many kinds
        raise DataError(f"{path} is no MATLAB file, or is cut short or damaged: {error}") from error


def _check(data: memoryview, order: str) -> None:
    """Raise unless each matrix has the parts that it announces. scipy trusts them, and would crash."""
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(content, MAX_BYTES)
            if not inflater.eof:
                raise ValueError(f"a variable is incomplete, or past the limit of {MAX_BYTES >> 30} GiB")
            _check(memoryview(inflated), order)
        elif kind == _MATRIX and len(content):
            parts = list(_elements(content, order))
            [flags] = struct.unpack_from(order + "I", parts[0][1])
            array_class, is_complex = flags & 0xFF, flags >> 11 & 1
            if len(parts[0][1]) != 8 or (array_class != _OPAQUE and len(parts[1][1]) < 8):
                raise ValueError("a matrix lacks its flags or its shape")
            if array_class in _CONTAINERS:
                shape = np.frombuffer(parts[1][1], order + "u4").tolist() if array_class != _OPAQUE else []
                if math.prod(shape) > len(content):
                    raise ValueError("a struct or a cell array lacks its members")
                _check(content, order)
            elif len(parts) != (6 if array_class == _SPARSE else 4) + is_complex:
                raise ValueError("a matrix lacks its values")
            elif any(kind not in _VALUES for kind, _ in parts):
                raise ValueError("a matrix has values of no known type")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if is_small := kind >> 16:  # its size and four bytes of content lie in its tag
            kind, size = kind & 0xFFFF, kind >> 16
        start = at + (4 if is_small else 8)
        if start + size > (at + 8 if is_small else len(data)):
            raise ValueError("an element is longer than its place")
        yield kind, data[start : start + size]
        at = start + size if kind == _COMPRESSED else start + size + (at - start - size) % 8


def _numeric(value: Any, name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each real array or number, with its name as in ECG.data or leads{2}."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _numeric(inner, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, inner in enumerate(value if isinstance(value, list) else value.flat, 1):
            yield from _numeric(inner, f"{name}{{{index}}}")
    elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iuf":
        yield name, np.asarray(value)


def _longest_tables(path: Path, arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Each samples x channels. One whose name says ECG goes before any that is longer."""
    tables = {name: np.atleast_2d(one) for name, one in arrays.items() if one.ndim in (1, 2)}
    tables = {name: one.T if one.shape[1] > len(one) else one for name, one in tables.items()}
    tables = {
        name: one for name, one in tables.items() if len(one) >= _SHORTEST and one.shape[1] <= MAX_LEADS
    }
    named = [one for name, one in tables.items() if SourceChannel(name).is_ecg]
    length = max(map(len, named or tables.values()), default=0)
    if others := [name for name, table in tables.items() if len(table) != length]:
        log.warning("%s: left out as of another length than the samples: %s", path.name, ", ".join(others))
    return {name: table for name, table in tables.items() if len(table) == length}


def _is_time(column: NDArray[Any]) -> bool:
    return bool((column[1:] >= column[:-1]).all() and (column[1:] > column[:-1]).mean() > 0.5)


def _stated_rate(arrays: dict[str, NDArray[Any]], samples: str) -> tuple[float | None, str]:
    """The number that is named as a rate in the struct of the `samples`, or in the nearest around that."""
    for name in sorted(arrays, key=lambda name: -name.count(".")):
        struct_name, dot, field = name.rpartition(".")
        if not arrays[name].ndim and _RATE_NAME.fullmatch(field) and samples.startswith(struct_name + dot):
            return float(arrays[name]), f"its variable {name}"
    return None, ""


def _names(variables: list[str]) -> list[str]:
    """Of channels that lie in these variables."""
    if len(set(variables)) == 1:
        return default_names(len(variables))
    fields = [name.rpartition(".")[2][:64] for name in variables]
    return [
        f"{one} {fields[:i].count(one)}" if fields.count(one) > 1 else one for i, one in enumerate(fields)
    ]
