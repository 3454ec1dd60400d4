"""DICOM's Waveform module (PS3.3, C.10.9), through pydicom.

A file's WaveformSequence has one or more *multiplex groups*, each of channels that were sampled together.
Usually one is the rhythm strip, and another, which is marked as derived, has the median beats. The largest
original group is read. Its WaveformData is frames of one integer for each channel, and its
ChannelDefinitionSequence has each channel's name and scale. A group may name a *padding* value, which stands
for a missing sample.
"""

import logging
import re
import threading
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats
from streamcoder.errors import StreamcoderError, require
from streamcoder.formats.hospital.strip import (
    FINDINGS,
    MEDIAN_BEATS,
    Strip,
    StripSource,
    Trace,
    counts_of,
    timestamp,
)

# NumPy's type for each WaveformSampleInterpretation that is linear.
_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8"}
_UNDEFINED_LENGTH = 0xFFFFFFFF  # of an element that ends at a delimiter
_MAX_NAME = 64  # characters
_MAX_UNIT = 16
_SHORTEST_PADDING = 1.0  # seconds; no live lead stays on one count for so long
_silencing = threading.Lock()  # the filters of warnings are shared by all threads

log = logging.getLogger(__name__)


class DicomSource(StripSource):
    """The rhythm strip of a DICOM file."""

    kind = "DICOM waveform"

    def _parse(self, path: Path) -> Strip:
        pydicom = require("pydicom", "dicom")
        try:
            # Its warnings quote values, which may be names, and are mostly of fields that are not used here.
            with _silencing, warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                return _strip(path.name, pydicom.dcmread(file, stop_before_pixels=True))
        except (StreamcoderError, _Unfit):
            raise
        except Exception as error:  # pydicom reads lazily, and raises many kinds
            raise ValueError(f"it is cut short or damaged ({type(error).__name__})") from error


class _Unfit(ValueError):
    """A fault that this module has found and named. Unlike pydicom's own, its message may be shown."""


def _strip(name: str, dataset: Any) -> Strip:
    """Read the rhythm strip of a pydicom dataset. `name` is the file's, for warnings."""
    is_cut_short = _is_cut_short(dataset)  # before any element is parsed, which would hide that
    groups = list(dataset.get("WaveformSequence") or ())
    if not groups:
        raise _Unfit("it holds no waveform, but a picture or a report, or is cut short before it")
    originals = [group for group in groups if group.get("WaveformOriginality") != "DERIVED"] or groups
    group = _rhythm_group(name, originals)

    dtype = _sample_type(dataset, group)
    table = _samples(name, group, dtype, is_cut_short)
    rate = float(group.SamplingFrequency)
    if padding := group.get("WaveformPaddingValue"):
        padding_value = int(np.frombuffer(padding, dtype, 1)[0])
        table = _without_padding(table, padding_value, rate)
    traces: list[Trace] = []
    for index, channel in enumerate(group.ChannelDefinitionSequence):
        traces.append(_trace(index, channel, counts_of(table[:, index]), rate))

    left_out: list[str] = []
    if len(groups) > len(originals):
        left_out.append(MEDIAN_BEATS)
    if "WaveformAnnotationSequence" in dataset:
        left_out.append(FINDINGS)
    return Strip(traces, _start_time(dataset, group), left_out)


def _is_cut_short(dataset: Any) -> bool:
    """Tell whether the file's last element has fewer bytes than it announces."""
    last = dataset.get_item(max(dataset.keys(), default=0))
    if not getattr(last, "is_raw", False):
        return False
    return len(last.value or b"") < last.length < _UNDEFINED_LENGTH


def _rhythm_group(name: str, originals: list[Any]) -> Any:
    """Choose the group with the most samples over all its channels."""
    labels = [str(group.get("MultiplexGroupLabel")) for group in originals]
    if all(re.search("(?i)median|average", label) for label in labels):
        log.warning("%s holds only median beats, and no rhythm strip", name)
    largest = max(originals, key=lambda group: group.NumberOfWaveformSamples * group.NumberOfWaveformChannels)
    if len(originals) > 1:
        log.warning("%s has %d groups of original waveforms; reading only the largest", name, len(originals))
    return largest


def _sample_type(dataset: Any, group: Any) -> np.dtype[Any]:
    """Return the type of a group's integers, in the file's byte order."""
    kind = _TYPES.get(group.WaveformSampleInterpretation)
    if kind is None or 8 * np.dtype(kind).itemsize != group.WaveformBitsAllocated:
        raise _Unfit("its samples are no linear integers")
    _, is_little_endian = dataset.original_encoding
    if is_little_endian:
        return np.dtype("<" + kind)
    return np.dtype(">" + kind)


def _samples(name: str, group: Any, dtype: np.dtype[Any], is_cut_short: bool) -> NDArray[Any]:
    """Return a group's integers as samples x channels: all that are there, whatever it announces."""
    width = len(group.ChannelDefinitionSequence)
    if width == 0 or width != group.NumberOfWaveformChannels:
        raise _Unfit(f"it announces {group.NumberOfWaveformChannels} channels and defines {width}")
    stated = group.NumberOfWaveformSamples
    frames, spare_bytes = divmod(len(group.WaveformData), dtype.itemsize * width)
    # DICOM pads an element to an even length, and with samples of one byte that can look like another frame.
    if dtype.itemsize == 1 and frames == stated + 1 and not spare_bytes:
        frames = stated
    if frames != stated:
        log.warning("%s announces %d samples and has %d, which are read", name, stated, frames)
    elif is_cut_short:
        log.warning("%s is cut short after its rhythm strip", name)
    return np.frombuffer(group.WaveformData, dtype, frames * width).reshape(-1, width)


def _without_padding(table: NDArray[Any], padding: int, rate: float) -> Floats:
    """Return the samples x channels of `table` with NaN where they are padding.

    Some writers name a value that the signal itself passes through, such as 0. Only a long run of that is
    padding.
    """
    is_padding = table == padding
    samples = table.astype(float)
    others = samples[~is_padding]
    if not len(others):
        return np.full_like(samples, np.nan)

    margin = np.ptp(others) / 10
    could_be_signal = others.min() - margin <= padding <= others.max() + margin
    shortest_run = 1.0  # samples
    if could_be_signal:
        shortest_run = _SHORTEST_PADDING * rate
    for lead, lead_is_padding in enumerate(is_padding.T):
        # Runs x (start, end).
        runs = np.flatnonzero(np.diff(lead_is_padding, prepend=False, append=False)).reshape(-1, 2)
        lengths = runs[:, 1] - runs[:, 0]
        for start, end in runs[lengths >= shortest_run]:
            samples[start:end, lead] = np.nan
    return samples


def _trace(index: int, channel: Any, counts: Counts, rate: float) -> Trace:
    """Give a channel's counts their name and scale. Without a sensitivity and its unit, they stay counts."""
    name = _channel_name(channel) or f"ch{index}"
    units = channel.get("ChannelSensitivityUnitsSequence")
    sensitivity = channel.get("ChannelSensitivity")
    if sensitivity in (None, "") or not units:
        return Trace(name, counts, rate, 1.0, "")
    step = float(sensitivity) * float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    origin = float(channel.get("ChannelBaseline") or 0)
    return Trace(name, counts, rate, step, str(units[0].CodeValue)[:_MAX_UNIT], origin)


def _channel_name(channel: Any) -> str:
    """Return the I of "Lead I (Einthoven)". That is the channel's coded meaning; its label is free text."""
    source = channel.get("ChannelSourceSequence")
    if not source:
        return ""
    meaning = str(source[0].get("CodeMeaning", ""))
    return re.sub(r"(?i)^lead[ _]+|\s*\(.*", "", meaning)[:_MAX_NAME]


def _start_time(dataset: Any, group: Any) -> datetime | None:
    """Return when a group begins. The zone is the file's, unless the time has one of its own."""
    text = str(dataset.get("AcquisitionDateTime") or "")
    zone = str(dataset.get("TimezoneOffsetFromUTC") or "")
    start = timestamp(text + zone) or timestamp(text)
    if start is None:
        return None
    return start + timedelta(milliseconds=float(group.get("MultiplexGroupTimeOffset") or 0))
