"""HL7's annotated ECG (aECG), which trials send to regulators: the rhythm series.

The XML has a <series> for the rhythm, and perhaps more for beats that were derived from it. A series has one
or more <sequenceSet>s, each of leads that were taken together. Leads that were taken in turn, as on paper,
lie in several sets. In a set, one <sequence> is the time: its <head> is the start, on the clock or relative
to the series, and its <increment> the time between samples. Each other sequence is a lead, whose <digits> are
integers as text. A digit stands for <origin> + digit * <scale>.
"""

import logging
import re
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.formats.hospital.strip import (
    FINDINGS,
    MEDIAN_BEATS,
    Strip,
    StripSource,
    Trace,
    counts_of,
    timestamp,
)
from streamcoder.formats.hospital.xml import child, parse_xml
from streamcoder.formats.units import seconds_per, voltage_unit
from streamcoder.signal import MILLIVOLTS_PER_UNIT
from streamcoder.vocabulary import standard_name

_MAX_NAME = 32  # characters
_MAX_UNIT = 16
_DIGITS_PIECE = re.compile(r"(?s).{1,65536}\S*")  # which never ends within a number

log = logging.getLogger(__name__)


class AecgSource(StripSource):
    """The first rhythm series of an aECG file."""

    kind = "HL7 aECG XML"

    def _parse(self, path: Path) -> Strip:
        all_series = parse_xml(path).findall("component/series")
        rhythms = [series for series in all_series if _code(series) in ("RHYTHM", "")]
        if not rhythms:
            raise ValueError("it holds no rhythm series")
        if len(rhythms) > 1:
            log.warning("%s has %d rhythm series; reading only the first", path.name, len(rhythms))
        series = rhythms[0]
        traces, start_time = _read_series(path.name, series)

        left_out: list[str] = []
        if len(all_series) > len(rhythms) or series.find("derivation") is not None:
            left_out.append(MEDIAN_BEATS)
        if series.find(".//annotationSet") is not None:
            left_out.append(FINDINGS)
        return Strip(traces, start_time, left_out)


def _read_series(file: str, series: Element) -> tuple[list[Trace], datetime | None]:
    """Return the traces of all of a series' sets, and its start time. `file` is the name for warnings."""
    start_time = None
    began = series.find("effectiveTime/low")
    if began is not None:
        start_time = timestamp(began.get("value", ""))

    traces: list[Trace] = []
    for number, sequence_set in enumerate(series.findall("component/sequenceSet")):
        time, leads = _split(sequence_set)
        head = child(time, "value/head")
        if _code(time) != "TIME_ABSOLUTE":
            offset = _seconds(head)
        elif number == 0:  # the time of the first samples goes before that of the series
            start_time = timestamp(head.get("value", "")) or start_time
            offset = 0.0
        else:
            offset = _seconds_between(start_time, timestamp(head.get("value", "")))
        # Twelve digits drop the error of the division.
        increment = _seconds(child(time, "value/increment"))
        rate = float(f"{1 / increment:.12g}")

        set_traces = [_trace(lead, rate, offset) for lead in leads]
        if len({len(trace.counts) for trace in set_traces}) > 1:
            log.warning("%s: its leads differ in length; the shorter end in a gap", file)
        traces += set_traces
    return traces, start_time


def _split(sequence_set: Element) -> tuple[Element, list[Element]]:
    """Return a set's sequence of times, and those of its leads."""
    sequences = sequence_set.findall("component/sequence")
    times = [sequence for sequence in sequences if _code(sequence).startswith("TIME_")]
    if len(times) != 1:
        raise ValueError("a sequence set needs one sequence of times")
    leads = [sequence for sequence in sequences if sequence is not times[0]]
    return times[0], leads


def _trace(lead: Element, rate: float, offset: float) -> Trace:
    """Read a lead's <sequence>, which begins `offset` seconds into the series."""
    name = standard_name(_code(lead)) or _code(lead).removeprefix("MDC_ECG_LEAD_")[:_MAX_NAME]
    scale = child(lead, "value/scale")
    unit = scale.get("unit", "")[:_MAX_UNIT]
    origin = _origin(name, lead, unit)
    return Trace(name, counts_of(_digits(name, lead)), rate, _value(scale), unit, origin, offset)


def _origin(name: str, lead: Element, unit: str) -> float:
    """Return the value of digit 0, converted to the `unit` of the lead's scale."""
    origin = lead.find("value/origin")
    if origin is None:
        return 0.0
    value = _value(origin)
    stated_unit = origin.get("unit", unit)
    if not value or stated_unit == unit:
        return value
    origin_unit = voltage_unit(stated_unit)
    scale_unit = voltage_unit(unit)
    if not (origin_unit and scale_unit):
        raise ValueError(f"origin and scale of lead {name} differ in their kind of unit")
    return value * (MILLIVOLTS_PER_UNIT[origin_unit] / MILLIVOLTS_PER_UNIT[scale_unit])


def _digits(name: str, lead: Element) -> Ints:
    text = child(lead, "value/digits").text or ""
    # A piece at a time, since a list of all numbers as text would take twenty times the file's size.
    pieces = [np.empty(0, np.int64)]
    try:
        for piece in _DIGITS_PIECE.finditer(text):
            pieces.append(np.array(piece[0].split(), np.int64))
    except (ValueError, OverflowError):
        raise ValueError(f"lead {name} has digits that are no whole numbers") from None
    return np.concatenate(pieces)


def _code(element: Element) -> str:
    """Return what a series or a sequence is, in upper case, or nothing if it does not say."""
    code = element.find("code")
    if code is None:
        return ""
    return code.get("code", "").upper()


def _value(quantity: Element) -> float:
    """Return the number of an element such as <scale value="2.5" unit="uV"/>."""
    try:
        return float(quantity.get("value", ""))
    except ValueError:
        raise ValueError(f"<{quantity.tag}> has no number as its value") from None


def _seconds(quantity: Element) -> float:
    unit_seconds = seconds_per(quantity.get("unit", "s"))
    if unit_seconds is None:
        raise ValueError(f"<{quantity.tag}> has no unit of time")
    return _value(quantity) * unit_seconds


def _seconds_between(first: datetime | None, later: datetime | None) -> float:
    """Return the seconds between two times, which must both have a zone or both lack one."""
    if first is None or later is None or bool(first.tzinfo) != bool(later.tzinfo):
        raise ValueError("the times of its sequence sets cannot be compared")
    return (later - first).total_seconds()
