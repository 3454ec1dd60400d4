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
from streamcoder.formats.dates import TIME_NAME
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.arrays import HEAD_ROWS, NamedArray, as_numbers, only_rises
from streamcoder.formats.table.checks import is_flag
from streamcoder.formats.table.names import name_and_unit
from streamcoder.formats.table.words import PERSONAL
from streamcoder.formats.units import seconds_per
from streamcoder.signal import MAX_LEADS
from streamcoder.vocabulary import names_other_signal

SHORTEST = 50  # samples of anything that might be a waveform
_MAX_NAME = 64  # characters

# The last part of a detail's path.
_LABELS = r"(?:(?:ch|chan|channel|sig|signal|lead)_?)?(?:labels?|names?|titles?)|desc|channels|leads"
_UNITS = r"(?:(?:ch|chan|channel|sig|signal)_?)?units?|unittext|physdim"
_RATE = r"fs|sr|freq|fsample|s_?(?:rate|freq)|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)|samples_per_second"

Leaves = dict[str, NDArray[Any]]  # arrays of numbers or of texts, by their paths


def named_arrays(name: str, variables: dict[str, Any]) -> list[NamedArray]:
    """Return each column of each array that may hold samples. `name` is the file's."""
    leaves = dict(_leaves_of(variables, ""))
    if {"data", "datastart", "dataend"} <= set(leaves):
        return _labchart_channels(name, leaves)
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
    elif isinstance(value, list) and (labels := _labels_of_structs(value)):
        yield f"{path}.labels", np.array(labels)
    elif isinstance(value, list) and not (value and all(isinstance(member, str) for member in value)):
        for index, member in enumerate(value, 1):
            yield from _leaves_of(member, f"{path}{{{index}}}")
    elif isinstance(value, np.ndarray | np.generic | int | float | str | list):
        array = as_numbers(np.asarray(value))
        if array.dtype.kind == "S":
            array = np.char.decode(array, errors="replace")
        if array.dtype.kind in "iufU":
            yield path, array


def _labels_of_structs(members: list[Any]) -> list[str]:
    """EEGLAB describes each channel in a struct of its own, which holds no samples."""
    if not all(isinstance(member, dict) and isinstance(member.get("labels"), str) for member in members):
        return []
    if any(np.size(value) >= SHORTEST for member in members for _, value in _leaves_of(member, "")):
        return []
    return [member["labels"] for member in members]


def _columns_of(path: str, table: NDArray[Any], leaves: Leaves) -> Iterator[NamedArray]:
    """Yield each column of the array at `path`, with the details that belong to it."""
    width = table.shape[1]
    own_title = _telling_field(path)
    is_rising = [only_rises(values) for values in table.T]
    # Labels and units may leave out a column of times.
    sizes: tuple[int, ...] = (width,)
    if sum(is_rising) == 1:
        sizes = (width, width - 1)
    labels = _detail(leaves, path, _LABELS, "U", sizes)
    units = _detail(leaves, path, _UNITS, "U", (*sizes, 1))
    is_listed = len(labels) > 1
    if len(labels) == 1 and _tells_more(own_title, labels[0]):
        labels = []
    own_title_is_ecg = SourceChannel(own_title).is_ecg
    kind = ""
    if own_title_is_ecg and not labels:
        kind = "ECG"
    rates, origin = _rates(leaves, path, width)
    # ecg-kit and others keep the converter's integers, with what makes them physical.
    zeros = _detail(leaves, path, "adczero|baseline", "iuf", (width, 1))
    gains = _detail(leaves, path, "gain|adc_?gain", "iuf", (width, 1))

    for index, values in enumerate(table.T):
        title = _entry(labels, index, is_rising, "")
        if not title and (width == 1 or not own_title_is_ecg):
            title = own_title
        name, unit = name_and_unit(title)
        if not unit and not is_rising[index] and not is_flag(values[:HEAD_ROWS].astype(float)):
            unit = _entry(units, index, is_rising, "")
        elif not unit and len(units) == width > 1:
            unit = units[index]
        gain = _entry(gains, index, is_rising, 0)
        if gain and not is_rising[index] and _are_counts(values):
            values = (values.astype(np.float64) - _entry(zeros, index, is_rising, 0)) / gain
        rate = None
        if rates:
            rate = rates[index % len(rates)]  # There is one for all columns, or one for each.
        yield NamedArray(SourceChannel(name, unit, kind), values, rate, origin, path, is_label=is_listed)


def _telling_field(path: str) -> str:
    """Return the last part of `path` that says what an array is, as `ppg` in ppg.data; or else nothing."""
    for field in reversed(re.sub(r"\{\d+\}", "", path).split(".")):
        name, _ = name_and_unit(field)
        if re.fullmatch(r"tm|t_\w+|\w+_t", name):
            return f"time {field}"
        is_lead = SourceChannel(name).is_ecg and name != "v"  # which stands for values
        # EEGLAB calls all its data EEG, whatever the channels.
        if is_lead or TIME_NAME.search(name) or (names_other_signal(name) and field != "EEG"):
            return field
    return ""


def _tells_more(field: str, label: str) -> bool:
    """Whether an array's own `field` goes before a lone `label`, which may be another's, or the patient's."""
    if not field:
        return False
    return not (SourceChannel(field).is_ecg and SourceChannel(label).is_ecg)


def _are_counts(values: NDArray[Any]) -> bool:
    head = values[:HEAD_ROWS]
    return bool((np.isnan(head) | (head == np.rint(head))).all())


def _rates(leaves: Leaves, path: str, width: int) -> tuple[list[float], str]:
    """Return the rate of all columns or of each, and where it is from."""
    own = re.escape(path.rpartition(".")[2])
    for field in (rf"{own}_?(?:{_RATE})|(?:{_RATE})_?{own}", _RATE):
        if rates := _detail(leaves, path, field, "iuf", (1, width)):
            return [float(rate) for rate in rates], "its variables"
    # AcqKnowledge gives the interval between samples.
    interval = _detail(leaves, path, "isi", "iuf", (1,))
    unit = _detail(leaves, path, "isi_units", "U", (1,))
    if interval and interval[0] > 0 and unit and (seconds := seconds_per(unit[0])):
        return [float(f"{1 / (interval[0] * seconds):.12g}")], "its variable isi"
    return [], "its variables"


def _detail(leaves: Leaves, path: str, field: str, kinds: str, sizes: tuple[int, ...]) -> list[Any]:
    """Return the entries of a detail of the array at `path`, or none if there is no fitting one.

    Its name must match the pattern `field`, its dtype be of one of NumPy's `kinds`, and its number of entries
    be one of `sizes`. Of texts that are equally near, the first is taken. Numbers must then agree.
    """
    fitting: dict[str, int] = {}  # the nearness of each, by its path
    for other, array in leaves.items():
        is_named = re.fullmatch(field, other.rpartition(".")[2], re.IGNORECASE)
        has_entries = array.dtype.kind in kinds and array.size and array.size in sizes
        if not (is_named and has_entries) or other == path:
            continue
        shared = _shared_parents(path, other)
        rest = other.split(".")[shared:-1]
        is_of_another_array = any("{" in part for part in rest) or _has_samples(leaves, other, rest)
        is_personal = any(map(PERSONAL.search, rest))
        if not is_of_another_array and not is_personal:
            # The more structs they share, the nearer. Of equals, one that is in no further struct wins.
            fitting[other] = 2 * shared
            if rest:
                fitting[other] -= 1
    if not fitting:
        return []
    greatest = max(fitting.values())
    first, *as_near = [leaves[other] for other, nearness in fitting.items() if nearness == greatest]
    entries = first.ravel().tolist()
    if kinds == "U":
        return [entry.strip()[:_MAX_NAME] for entry in entries]
    if not all(np.array_equal(one, first) for one in [first, *as_near]):  # A NaN does not even equal itself.
        return []
    return entries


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
    if not apart:
        return False
    struct = detail.rpartition(".")[0] + "."
    return any(path.startswith(struct) and one.size >= SHORTEST for path, one in leaves.items())


def _entry(entries: list[Any], index: int, is_rising: list[bool], default: Any) -> Any:
    """Return a column's own entry. Unless all columns have one, a column of times has none."""
    if len(entries) == len(is_rising):
        return entries[index]
    if not entries or is_rising[index]:
        return default
    if len(entries) == 1:
        return entries[0]
    return entries[index - sum(is_rising[:index])]


def _labchart_channels(name: str, leaves: Leaves) -> list[NamedArray]:
    """LabChart puts one channel after the other. Its details have an entry for each channel and block."""
    starts = leaves["datastart"].ravel()  # counted from 1
    ends = leaves["dataend"].ravel()
    data = leaves["data"].ravel()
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
        rate = None
        if rates:
            rate = float(rates[index])
        arrays.append(
            NamedArray(SourceChannel(title, unit), values, rate, "its variable samplerate", is_label=True)
        )
    if not arrays:
        raise DataError(f"{name} is LabChart's export, and has no samples")
    return arrays
