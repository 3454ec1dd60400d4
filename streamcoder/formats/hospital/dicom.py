"""DICOM's Waveform module (PS3.3, C.10.9), through pydicom: the largest original multiplex group."""

import logging
import re
import threading
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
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

_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8"}
_UNDEFINED_LENGTH = 0xFFFFFFFF
_SHORTEST_PADDING = 1.0  # seconds; no live lead stays on one count for so long
_silencing = threading.Lock()  # the filters of warnings are shared by all threads

log = logging.getLogger(__name__)


class DicomSource(StripSource):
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
    """A sound file that cannot be used, or a fault that has a name."""


def _strip(name: str, dataset: Any) -> Strip:
    last = dataset.get_item(max(dataset.keys(), default=0))
    is_cut = getattr(last, "is_raw", False) and len(last.value or b"") < last.length < _UNDEFINED_LENGTH
    groups = list(dataset.get("WaveformSequence") or ())
    if not groups:
        raise _Unfit("it holds no waveform, but a picture or a report, or is cut short before it")
    originals = [group for group in groups if not _is_derived(group)] or groups
    if all(re.search("(?i)median|average", str(group.get("MultiplexGroupLabel"))) for group in originals):
        log.warning("%s holds only median beats, and no rhythm strip", name)
    group = max(originals, key=lambda one: one.NumberOfWaveformSamples * one.NumberOfWaveformChannels)
    if originals[1:]:
        log.warning("%s has %d groups of original waveforms; reading only the largest", name, len(originals))
    channels, stated = group.ChannelDefinitionSequence, group.NumberOfWaveformSamples
    kind = _TYPES.get(group.WaveformSampleInterpretation)
    if kind is None or int(kind[1]) * 8 != group.WaveformBitsAllocated:
        raise _Unfit("its samples are no linear integers")
    if not 0 < len(channels) == group.NumberOfWaveformChannels:
        raise _Unfit(f"it announces {group.NumberOfWaveformChannels} channels and defines {len(channels)}")
    dtype = np.dtype(("<" if dataset.original_encoding[1] else ">") + kind)
    frames, spare = divmod(len(group.WaveformData), dtype.itemsize * len(channels))
    if frames != stated and not (frames == stated + 1 and dtype.itemsize == 1 and not spare):  # padding
        log.warning("%s announces %d samples and has %d, which are read", name, stated, stated := frames)
    elif is_cut:
        log.warning("%s is cut short after its rhythm strip", name)
    table = np.frombuffer(group.WaveformData, dtype, stated * len(channels)).reshape(-1, len(channels))
    rate = float(group.SamplingFrequency)
    if padding := group.get("WaveformPaddingValue"):
        table = _without_padding(table, int(np.frombuffer(padding, dtype, 1)[0]), rate)
    traces = [_trace(i, one, counts_of(table[:, i]), rate) for i, one in enumerate(channels)]
    left_out = [MEDIAN_BEATS] * (len(groups) > len(originals))
    left_out += [FINDINGS] * ("WaveformAnnotationSequence" in dataset)
    return Strip(traces, _start_time(dataset, group), left_out)


def _without_padding(table: NDArray[Any], padding: int, rate: float) -> Floats:
    """Samples x leads, with NaN where they are padding.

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
    shortest = _SHORTEST_PADDING * rate if could_be_signal else 1
    for lead, padded in enumerate(is_padding.T):
        runs = np.flatnonzero(np.diff(padded, prepend=False, append=False)).reshape(-1, 2)
        for start, end in runs[runs[:, 1] - runs[:, 0] >= shortest]:
            samples[start:end, lead] = np.nan
    return samples


def _is_derived(group: Any) -> bool:
    return group.get("WaveformOriginality") == "DERIVED"


def _trace(index: int, channel: Any, counts: Any, rate: float) -> Trace:
    source, units = (channel.get(f"Channel{part}Sequence") for part in ("Source", "SensitivityUnits"))
    # The coded meaning, such as "Lead I (Einthoven)", since the label is free text.
    name = re.sub(r"(?i)^lead[ _]+|\s*\(.*", "", str(source[0].get("CodeMeaning", "")) if source else "")
    sensitivity = channel.get("ChannelSensitivity")
    if sensitivity in (None, "") or not units:
        return Trace(name[:64] or f"ch{index}", counts, rate, 1.0, "")
    step = float(sensitivity) * float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    origin = float(channel.get("ChannelBaseline") or 0)
    return Trace(name[:64] or f"ch{index}", counts, rate, step, str(units[0].CodeValue)[:16], origin)


def _start_time(dataset: Any, group: Any) -> datetime | None:
    text, zone = (str(dataset.get(key) or "") for key in ("AcquisitionDateTime", "TimezoneOffsetFromUTC"))
    start = timestamp(text + zone) or timestamp(text)
    return start and start + timedelta(milliseconds=float(group.get("MultiplexGroupTimeOffset") or 0))
