"""Two laboratory formats, each read whole by its library: LSL's XDF, and Biopac's AcqKnowledge."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, require
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import MIN_ECG_RATE, Options
from streamcoder.formats.table.arrays import ArraysSource, NamedArray
from streamcoder.formats.units import lsl_unit
from streamcoder.signal import MAX_NAME
from streamcoder.source import Source

MAX_BYTES = 2**31

_listening = threading.Lock()  # a library has one logger for all threads


def open_xdf(path: Path, options: Options) -> Source:
    """Each regular stream is a table with its stamps as the time column. Markers become annotations."""
    pyxdf = require("pyxdf", "xdf")
    with _reading(path, "XDF", "pyxdf") as complaints:
        # Its smoothing of the stamps would hide short losses.
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
        arrays: list[NamedArray] = []
        events: list[tuple[float, str]] = []
        for stream in streams:
            stamps = stream["time_stamps"]
            rate = float(_text(stream["info"], "nominal_srate") or 0)
            is_text = _text(stream["info"], "channel_format") == "string"
            if len(stamps) and not is_text and (rate or _are_dense(stamps)):
                arrays += _xdf_arrays(stream, rate or None)
                continue
            for stamp, row in zip(stamps, stream["time_series"], strict=True):
                events.append((stamp, " ".join(map(str, row))))
    return _source(path, options, "XDF file", arrays, events, complaints)


def _are_dense(stamps: Floats) -> bool:
    """Whether a stream that states no rate has as many samples a second as a waveform."""
    seconds = max(np.ptp(stamps), 1)
    return bool(len(stamps) > MIN_ECG_RATE * seconds)


def _xdf_arrays(stream: dict[str, Any], rate: float | None) -> Iterator[NamedArray]:
    info = stream["info"]
    stamps = stream["time_stamps"]
    times = NamedArray(SourceChannel("time", "s"), stamps, rate, "its description", began=float(stamps[0]))
    yield times
    described = _child(_child(info, "desc"), "channels").get("channel") or []
    for index, values in enumerate(stream["time_series"].T):
        entry: dict[str, Any] = {}
        if index < len(described):
            entry = described[index] or {}
        kind = _text(entry, "type") or _text(info, "type")
        name = _text(entry, "label") or f"{kind or 'ch'} {index}"
        channel = SourceChannel(name, lsl_unit(_text(entry, "unit"), kind), kind)
        yield times._replace(channel=channel, values=values, is_label=True)


def _child(element: dict[str, Any], name: str) -> Any:
    """Return the first child of this `name`, or an empty one. pyxdf gives XML as dictionaries of lists."""
    return (element.get(name) or [None])[0] or {}


def _text(element: dict[str, Any], name: str) -> str:
    return str(_child(element, name) or "")[:MAX_NAME]


def open_acq(path: Path, options: Options) -> Source:
    """Open an AcqKnowledge file. Its journal is not read, since that is where people note names."""
    bioread = require("bioread", "acq")
    with _reading(path, "AcqKnowledge", "bioread") as complaints:
        file = bioread.read(str(path))
        arrays = [
            NamedArray(
                SourceChannel(one.name[:MAX_NAME], one.units[:MAX_NAME]),
                one.data,
                one.samples_per_second,
                is_label=True,
            )
            for one in file.channels
            if one.point_count
        ]
        events = [(marker.time_index, marker.text) for marker in file.event_markers or () if marker.text]
    return _source(path, options, "AcqKnowledge file", arrays, events, complaints)


@contextlib.contextmanager
def _reading(path: Path, kind: str, library: str) -> Iterator[list[str]]:
    """Turn what `library` raises into a DataError, and give the errors that it only logs."""
    if path.stat().st_size > MAX_BYTES:
        raise DataError(f"{path} is past the limit of {MAX_BYTES >> 30} GiB; export the samples as EDF")
    try:
        with _logged_errors(library) as complaints:
            yield complaints
    except PermissionError:
        raise
    except Exception as error:  # both raise many kinds
        raise DataError(
            f"{path} is no {kind} file, or is cut short or damaged ({type(error).__name__})"
        ) from error


@contextlib.contextmanager
def _logged_errors(library: str) -> Iterator[list[str]]:
    """Gather the errors that `library` logs, as it does for a file that is cut short, and show nothing."""
    complaints: list[str] = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = lambda record: complaints.append(record.getMessage())  # type: ignore[method-assign]
    logger = logging.getLogger(library)
    with _listening:
        own_handlers = logger.handlers
        propagated = logger.propagate
        logger.handlers = [handler]
        logger.propagate = False
        try:
            yield complaints
        finally:  # The program may also use the library by itself.
            logger.handlers = own_handlers
            logger.propagate = propagated


def _source(
    path: Path,
    options: Options,
    kind: str,
    arrays: list[NamedArray],
    events: list[tuple[float, str]],
    complaints: list[str],
) -> Source:
    if not arrays:
        raise DataError(f"{path} holds no samples")
    timed_events = [(seconds, text) for seconds, text in events if math.isfinite(seconds)]
    source = ArraysSource(path, options, kind, arrays, timed_events)
    # A fault in AcqKnowledge's journal does not touch the samples.
    if any("journal" not in complaint for complaint in complaints):
        source.known_damage = f"{path.name} is cut short or damaged"
        options.warn("%s; reading what there is", source.known_damage)
    return source
