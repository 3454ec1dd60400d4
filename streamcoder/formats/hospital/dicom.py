"""DICOM's Waveform module (PS3.3, C.10.9), through pydicom.

A file's WaveformSequence has one or more *multiplex groups*, each of channels that were sampled together.
Usually one is the rhythm strip, and another, which is marked as derived, has the median beats. Leads that
were taken in turn have a group each, with an offset in time. All original groups are read. A group's
WaveformData is frames of one integer for each channel, and its ChannelDefinitionSequence has each channel's
name and scale. A group may name a *padding* value, which stands for a missing sample.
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
from streamcoder.block import MISSING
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
from streamcoder.vocabulary import standard_name

# NumPy's type for each WaveformSampleInterpretation that is linear.
_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8"}
_UNDEFINED_LENGTH = 0xFFFFFFFF  # of an element that ends at a delimiter
_UNFIT = ("INVALID", "DISCONNECTED", "TEST DATA")  # values of ChannelStatus
_LONGEST_JOINED = 2**24  # samples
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
                return _strip(path.name, pydicom.dcmread(file, stop_before_pixels=True, force=True))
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
    rhythms = [group for group in groups if not _is_derived(group)]
    if not rhythms:
        log.warning("%s holds only median beats, and no rhythm strip", name)
    # The largest first, since its leads' order and rate count.
    rhythms = sorted(rhythms or groups[:1], key=_size, reverse=True)
    traces = [trace for group in rhythms for trace in _traces(name, dataset, group, is_cut_short)]
    earliest = min(trace.offset for trace in traces)
    traces = [_beside(trace, traces[0])._replace(offset=trace.offset - earliest) for trace in traces]

    left_out: list[str] = []
    if len(groups) > len(rhythms):
        left_out.append(MEDIAN_BEATS)
    if "WaveformAnnotationSequence" in dataset:
        left_out.append(FINDINGS)
    if len(rhythms) > 1:
        traces = _one_for_each_lead(traces)
    return Strip(traces, _start_time(dataset, earliest), left_out)


def _is_derived(group: Any) -> bool:
    is_labelled = re.search("(?i)median|average", str(group.get("MultiplexGroupLabel")))
    return group.get("WaveformOriginality") == "DERIVED" or bool(is_labelled)


def _size(group: Any) -> int:
    return int(group.NumberOfWaveformSamples * group.NumberOfWaveformChannels)


def _traces(name: str, dataset: Any, group: Any, is_cut_short: bool) -> list[Trace]:
    """Return a trace for each channel of a `group`, with its offset from the time of acquisition."""
    dtype = _sample_type(dataset, group)
    table = _samples(name, group, dtype, is_cut_short)
    rate = float(group.SamplingFrequency)
    if padding := group.get("WaveformPaddingValue"):
        padding_value = int(np.frombuffer(padding, dtype, 1)[0])
        table = _without_padding(table, padding_value, rate)

    traces: list[Trace] = []
    for index, channel in enumerate(group.ChannelDefinitionSequence):
        trace = _trace(index, channel, counts_of(table[:, index]), rate)
        skew = _number(channel, "ChannelTimeSkew") or _number(channel, "ChannelSampleSkew") / rate
        offset = _number(group, "MultiplexGroupTimeOffset") / 1000 + _number(channel, "ChannelOffset") + skew
        trace = trace._replace(offset=offset)
        if unfit := [status for status in _UNFIT if status in _status(channel)]:
            log.warning("%s marks %s as %s, so it is no lead", name, trace.name, unfit[0].lower())
            trace = trace._replace(kind="other")
        traces.append(trace)
    return traces


def _beside(trace: Trace, first: Trace) -> Trace:
    """Mark `trace` as no lead if its rate is not that of the `first`, as it is then of another strip."""
    if trace.rate != first.rate:
        return trace._replace(kind="other")
    return trace


def _one_for_each_lead(traces: list[Trace]) -> list[Trace]:
    """Join the traces of one lead, as of a column and the rhythm strip. One that differs stays beside it."""
    joined: list[Trace] = []
    for trace in traces:
        alike = [index for index, one in enumerate(joined) if one.name == trace.name and not one.kind]
        if not alike or trace.kind:
            joined.append(trace)
        elif both := _together(joined[alike[0]], trace):
            joined[alike[0]] = both
        else:
            joined.append(trace._replace(kind="other"))
    return joined


def _together(one: Trace, other: Trace) -> Trace | None:
    """Join two traces of a lead. Return None if they differ in scale, or in any sample that both have."""
    first = min(one.first_sample, other.first_sample)
    length = max(trace.first_sample + len(trace.counts) for trace in (one, other)) - first
    is_alike = (one.step, one.unit, one.origin) == (other.step, other.unit, other.origin)
    if not is_alike or length > _LONGEST_JOINED:
        return None
    rows = np.full((2, length), MISSING, np.int32)
    for row, trace in zip(rows, (one, other), strict=True):
        start = trace.first_sample - first
        row[start : start + len(trace.counts)] = trace.counts
    is_in_both = (rows != MISSING).all(axis=0)
    if (is_in_both & (rows[0] != rows[1])).any():
        return None
    return one._replace(counts=rows.max(axis=0), offset=first / one.rate)  # MISSING is the least count


def _number(item: Any, keyword: str) -> float:
    return float(item.get(keyword) or 0)


def _status(channel: Any) -> str:
    """Return a channel's status as one text in upper case. It may have several values."""
    return str(channel.get("ChannelStatus") or "").upper()


def _is_cut_short(dataset: Any) -> bool:
    """Tell whether the file's last element has fewer bytes than it announces."""
    last = dataset.get_item(max(dataset.keys(), default=0))
    if not getattr(last, "is_raw", False):
        return False
    return len(last.value or b"") < last.length < _UNDEFINED_LENGTH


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
    if sensitivity in (None, "") or not units or "UNCALIBRATED" in _status(channel):
        return Trace(name, counts, rate, 1.0, "")
    step = float(sensitivity) * float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    origin = _number(channel, "ChannelBaseline")
    return Trace(name, counts, rate, step, str(units[0].CodeValue)[:_MAX_UNIT], origin)


def _channel_name(channel: Any) -> str:
    """Return the lead that the channel's code names, or else that code's meaning. Its label is free text."""
    source = channel.get("ChannelSourceSequence")
    if not source:
        return ""
    meaning = str(source[0].get("CodeMeaning", ""))
    if name := standard_name(str(source[0].get("CodeValue", ""))) or standard_name(meaning):
        return name
    return re.sub(r"(?i)^lead[ _]+|\s*\(.*", "", meaning)[:_MAX_NAME]


def _start_time(dataset: Any, seconds: float) -> datetime | None:
    """Return the time so many `seconds` after acquisition began, in its own zone or else the file's."""
    text = str(dataset.get("AcquisitionDateTime") or "")
    zone = str(dataset.get("TimezoneOffsetFromUTC") or "")
    start = timestamp(text + zone) or timestamp(text)
    if start is None:
        return None
    return start + timedelta(seconds=seconds)
