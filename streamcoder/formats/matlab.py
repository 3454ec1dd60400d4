"""MATLAB's .mat files, through scipy.

Such a file holds named variables, which may be structs and cell arrays with more variables inside. Nothing
says which of them are the samples. So all numeric arrays are gathered, wherever they lie, and the longest
are taken, unless some are named as an ECG. Each of their rows or columns is a channel, except one that only
rises, which is the time. The rate is a number near them with a name such as `fs`. The file is read whole.
"""

import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.errors import DataError, UsageError
from streamcoder.formats.arrays import ArraySource, longer_axis_first
from streamcoder.formats.leads import SourceChannel, choose_channels, default_names
from streamcoder.formats.matlab_check import MAX_BYTES, check_structure
from streamcoder.formats.recording import Options
from streamcoder.signal import MAX_LEADS
from streamcoder.source import Source

_RATE_NAME = re.compile(r"(?i)fs|sr|s_?(?:rate|freq)|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)")
_SHORTEST = 50  # samples of anything that might be a waveform
_MAX_NAME = 64  # characters of a channel's name

log = logging.getLogger(__name__)


class MatlabSource(ArraySource):
    """The samples in a .mat file."""

    def __init__(self, path: Path, options: Options) -> None:
        arrays = dict(_numeric_arrays(_load(path), ""))
        times: list[NDArray[Any]] = []
        columns: list[NDArray[Any]] = []
        variables: list[str] = []  # the one in which each of the columns lies
        for variable, table in _longest_tables(path, arrays).items():
            for column in table.T:
                if _is_time(column):
                    times.append(column)
                else:
                    columns.append(column)
                    variables.append(variable)
        _check_times(path, times, options)
        if not columns:
            raise DataError(f"{path} holds no array of samples: 1-D or 2-D, and of {_SHORTEST} or more")

        names = _channel_names(variables)
        self._columns = columns
        self._names = names
        self._choice = choose_channels(path.name, [SourceChannel(name) for name in names], options.leads)
        chosen = self._choice.leads
        stated_rate, origin = _stated_rate(arrays, variables[chosen[0]])
        rate, rate_note = options.settle_rate(path.name, stated_rate, origin)
        samples = np.column_stack([columns[index] for index in chosen])
        super().__init__(samples, rate, options.unit, [names[index] for index in chosen])

        self.name = path.stem
        kind_note = f"MATLAB, variable {', '.join(dict.fromkeys(variables))}"
        unit_note = options.unit_note([options.settle_unit(path.name, "")], "")
        self.notes = (kind_note, rate_note, unit_note, self._choice.note)

    def _open_channels(self, indices: list[int]) -> Source:
        samples = np.column_stack([self._columns[index] for index in indices])
        return ArraySource(samples, self.signal.rate, names=[self._names[index] for index in indices])


def _load(path: Path) -> dict[str, Any]:
    """Return the file's variables, with structs as dictionaries."""
    from scipy.io import loadmat

    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is past the limit of {MAX_BYTES >> 30} GiB; save the samples as EDF or .npy")
    data = path.read_bytes()
    if data.startswith(b"MATLAB 7.3"):
        raise DataError(f"{path} is a MATLAB 7.3 file, which is HDF5; save it with -v7")
    try:
        check_structure(data)
        return loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # scipy raises many kinds
        raise DataError(f"{path} is no MATLAB file, or is cut short or damaged: {error}") from error


def _numeric_arrays(value: Any, name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield each real array or number within `value`, with its name as in ECG.data or leads{2}."""
    is_cell_array = isinstance(value, np.ndarray) and value.dtype == object
    if is_cell_array:
        value = list(value.flat)

    if isinstance(value, dict):
        for key, member in value.items():
            if not key.startswith("__"):  # such as scipy's __header__
                yield from _numeric_arrays(member, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list):
        for index, member in enumerate(value, 1):
            yield from _numeric_arrays(member, f"{name}{{{index}}}")
    elif isinstance(value, np.ndarray | int | float):
        array = np.asarray(value)
        if array.dtype.kind in "iuf":
            yield name, array


def _longest_tables(path: Path, arrays: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return the arrays that hold the samples, each samples x channels and all of one length."""
    tables: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        if array.ndim in (1, 2):
            table = longer_axis_first(np.atleast_2d(array))
            if len(table) >= _SHORTEST and table.shape[1] <= MAX_LEADS:
                tables[name] = table

    # One whose name says ECG goes before any that is longer.
    named_as_ecg = [table for name, table in tables.items() if SourceChannel(name).is_ecg]
    length = max(map(len, named_as_ecg or tables.values()), default=0)
    others = [name for name, table in tables.items() if len(table) != length]
    if others:
        log.warning("%s: left out as of another length than the samples: %s", path.name, ", ".join(others))
    return {name: table for name, table in tables.items() if len(table) == length}


def _is_time(column: NDArray[Any]) -> bool:
    """Tell whether a column never falls and mostly rises, as no ECG does."""
    earlier = column[:-1]
    later = column[1:]
    return bool((later >= earlier).all() and (later > earlier).mean() > 0.5)


def _check_times(path: Path, times: list[NDArray[Any]], options: Options) -> None:
    """Refuse uneven times, which may hide gaps, unless the user has given the rate."""
    all_steps = [np.diff(column.astype(float)) for column in times]
    is_uneven = any(np.ptp(steps) > np.median(steps) for steps in all_steps)
    if not is_uneven:
        return
    if options.rate is None:
        raise UsageError(
            f"the times in {path.name} are uneven; to take its samples as following each other, add --rate HZ"
        )
    log.warning("%s: its times are uneven, but the samples are taken to follow each other", path.name)


def _stated_rate(arrays: dict[str, NDArray[Any]], samples_name: str) -> tuple[float | None, str]:
    """Find a number that is named as a rate, in the samples' struct or in the nearest one around that.

    Return it, and words that say where it is from.
    """
    deepest_first = sorted(arrays, key=lambda name: -name.count("."))
    for name in deepest_first:
        struct_name, dot, field = name.rpartition(".")
        is_number = arrays[name].ndim == 0
        is_around_samples = samples_name.startswith(struct_name + dot)
        if is_number and is_around_samples and _RATE_NAME.fullmatch(field):
            return float(arrays[name]), f"its variable {name}"
    return None, ""


def _channel_names(variables: list[str]) -> list[str]:
    """Name each channel after its variable's last field, with a number if several share that."""
    if len(set(variables)) == 1:
        return default_names(len(variables))
    fields = [variable.rpartition(".")[2][:_MAX_NAME] for variable in variables]
    names: list[str] = []
    for index, field in enumerate(fields):
        if fields.count(field) > 1:
            names.append(f"{field} {fields[:index].count(field)}")
        else:
            names.append(field)
    return names
