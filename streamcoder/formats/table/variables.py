"""Find the samples among a file's variables, with the labels, units and rate that are stored beside them.

Variables may be structs and lists with more inside. Each leaf has a *path*, such as channels{2}.data. Any
long array of numbers may be samples. A short leaf with a telling name, such as `fs` or `labels`, is a
*detail*. It belongs to an array if it has an entry for each column, and of several the one nearest by its
path wins.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.errors import DataError
from streamcoder.formats.arrays import longer_axis_first
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.arrays import NamedArray
from streamcoder.formats.table.names import is_plausible_name
from streamcoder.formats.units import seconds_per
from streamcoder.signal import MAX_LEADS

SHORTEST = 50  # samples of anything that might be a waveform
_MAX_NAME = 64  # characters

# The last part of a detail's path.
_LABELS = r"(?:(?:ch|chan|channel|sig|signal|lead)_?)?(?:labels?|names?|titles?)|desc|channels|leads"
_UNITS = r"(?:(?:ch|chan|channel|sig|signal)_?)?units?|unittext|physdim"
_RATE = r"fs|sr|freq|s_?(?:rate|freq)|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)|samples_per_second"

Leaves = dict[str, NDArray[Any]]  # arrays of numbers or of texts, by their paths


def named_arrays(name: str, variables: dict[str, Any]) -> list[NamedArray]:
    """Return each column of each array that may hold samples. `name` is the file's."""
    leaves = dict(_leaves_of(variables, ""))
    if {"data", "datastart", "dataend"} <= set(leaves):
        return _parted(name, leaves)
    arrays: list[NamedArray] = []
    for path, array in leaves.items():
        if array.dtype.kind in "iuf" and array.ndim in (1, 2):
            table = longer_axis_first(np.atleast_2d(array))
            if len(table) >= SHORTEST and table.shape[1] <= MAX_LEADS:
                arrays += _columns_of(path, table, leaves)
    if not arrays:
        raise DataError(f"{name} holds no array of samples: 1-D or 2-D, and of {SHORTEST} or more")
    return arrays


def _leaves_of(value: Any, path: str) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, dict):
        for key, member in value.items():
            if not key.startswith("__"):  # such as scipy's __header__
                yield from _leaves_of(member, f"{path}.{key}".lstrip("."))
    elif isinstance(value, list) and not (value and all(isinstance(member, str) for member in value)):
        for index, member in enumerate(value, 1):
            yield from _leaves_of(member, f"{path}{{{index}}}")
    elif isinstance(value, np.ndarray | np.generic | int | float | str | list):
        array = np.asarray(value)
        if array.dtype.kind == "S":
            array = np.char.decode(array, errors="replace")
        if array.dtype.kind in "iufU":
            yield path, array


def _columns_of(path: str, table: NDArray[Any], leaves: Leaves) -> Iterator[NamedArray]:
    width = table.shape[1]
    labels = _detail(leaves, path, _LABELS, "U", (width, width - 1))
    units = _detail(leaves, path, _UNITS, "U", (width, width - 1, 1))
    if width == 1 and labels and not units and not is_plausible_name(labels[0], among_titles=False):
        labels = []  # a struct's `name` may be the patient's
    rates, origin = _rates(leaves, path, width)
    # ecg-kit and others keep the converter's integers, with what makes them physical.
    zeros = _detail(leaves, path, "adczero|baseline", "iuf", (width,))
    gains = _detail(leaves, path, "gain|adc_?gain", "iuf", (width,))
    has_scale = bool(zeros and gains and all(gains))

    for index, values in enumerate(table.T):
        if has_scale:
            values = (values.astype(np.float64) - zeros[index]) / gains[index]
        channel = SourceChannel(_entry(labels, index, width, ""), _entry(units, index, width, ""))
        yield NamedArray(channel, values, _entry(rates, index, width, None), origin, variable=path)


def _rates(leaves: Leaves, path: str, width: int) -> tuple[list[float], str]:
    """Return the rate of all columns or of each, and where it is from."""
    if rates := _detail(leaves, path, _RATE, "iuf", (1, width)):
        return [float(rate) for rate in rates], "its variables"
    # AcqKnowledge gives the interval between samples.
    interval = _detail(leaves, path, "isi", "iuf", (1,))
    unit = _detail(leaves, path, "isi_units", "U", (1,))
    if interval and interval[0] > 0 and unit and (seconds := seconds_per(unit[0])):
        return [float(f"{1 / (interval[0] * seconds):.12g}")], "its variable isi"
    return [], "its variables"


def _detail(leaves: Leaves, path: str, field: str, kinds: str, sizes: tuple[int, ...]) -> list[Any]:
    """Return the entries of the detail of the array at `path`, or none if there is no single nearest one."""
    fitting: dict[str, int] = {}  # each with the length of the path that it shares
    for other, array in leaves.items():
        is_named = re.fullmatch(field, other.rpartition(".")[2], re.IGNORECASE)
        has_entries = array.dtype.kind in kinds and array.size and array.size in sizes
        if not (is_named and has_entries) or other == path:
            continue
        shared = _shared_parents(path, other)
        rest = other.split(".")[shared:-1]
        is_of_another_array = any("{" in part for part in rest) or _has_samples(leaves, other, rest)
        if not is_of_another_array:
            fitting[other] = 2 * shared - bool(rest)
    nearest = [leaves[other] for other, shared in fitting.items() if shared == max(fitting.values())]
    if not nearest or (kinds != "U" and any(not np.array_equal(one, nearest[0]) for one in nearest)):
        return []
    entries = nearest[0].ravel().tolist()
    return [entry.strip()[:_MAX_NAME] for entry in entries] if kinds == "U" else entries


def _shared_parents(path: str, other: str) -> int:
    """Count the structs that two leaves are both inside."""
    count = 0
    for parent, other_parent in zip(path.split(".")[:-1], other.split(".")[:-1], strict=False):
        if parent != other_parent:
            break
        count += 1
    return count


def _has_samples(leaves: Leaves, detail: str, apart: list[str]) -> bool:
    """Whether a detail that lies in a struct `apart` from an array has a long array of its own there."""
    struct = detail.rpartition(".")[0] + "."
    return bool(apart) and any(
        path.startswith(struct) and one.size >= SHORTEST for path, one in leaves.items()
    )


def _entry(entries: list[Any], index: int, width: int, default: Any) -> Any:
    """One entry holds for all columns. If one is lacking, the first column is the time, which has none."""
    if len(entries) == 1 and (width != 2 or default is None):
        return entries[0]
    index -= width - len(entries)
    return entries[index] if entries and index >= 0 else default


def _parted(name: str, leaves: Leaves) -> list[NamedArray]:
    """LabChart puts one channel after the other. Its details have an entry for each channel and block."""
    starts, ends, data = leaves["datastart"].ravel(), leaves["dataend"].ravel(), leaves["data"].ravel()
    count = len(starts)
    titles = _detail(leaves, "data", "titles", "U", (count,))
    if not titles or len(ends) != count:
        raise DataError(f"{name} is LabChart's export of several blocks; export one block at a time")
    rates = _detail(leaves, "data", "samplerate", "iuf", (count,))
    unit_numbers = _detail(leaves, "data", "unittextmap", "iuf", (count,)) or [1] * count
    units = [text.strip() for text in leaves.get("unittext", np.array([], str)).ravel().tolist()]
    offsets = _detail(leaves, "data", "scaleoffset", "iuf", (count,))
    scales = _detail(leaves, "data", "scaleunits", "iuf", (count,))

    arrays: list[NamedArray] = []
    for index, title in enumerate(titles):
        if not 0 < starts[index] <= ends[index] <= len(data):  # an empty channel has -1
            continue
        values = data[int(starts[index]) - 1 : int(ends[index])]
        if offsets and scales:
            values = (values.astype(np.float64) + offsets[index]) * scales[index]
        unit = dict(enumerate(units, 1)).get(unit_numbers[index], "")
        rate = float(rates[index]) if rates else None
        arrays.append(NamedArray(SourceChannel(title, unit), values, rate, "its variable samplerate"))
    if not arrays:
        raise DataError(f"{name} is LabChart's export, and has no samples")
    return arrays
