"""HL7's annotated ECG (aECG), which trials send to regulators: the rhythm series."""

import logging
import re
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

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

log = logging.getLogger(__name__)


class AecgSource(StripSource):
    kind = "HL7 aECG XML"

    def _parse(self, path: Path) -> Strip:
        every = parse_xml(path).findall("component/series")
        rhythms = [one for one in every if _code(one) in ("RHYTHM", "")]
        if not rhythms:
            raise ValueError("it holds no rhythm series")
        if rhythms[1:]:
            log.warning("%s has %d rhythm series; reading only the first", path.name, len(rhythms))
        series = rhythms[0]
        began = series.find("effectiveTime/low")
        start_time = None if began is None else timestamp(began.get("value", ""))
        traces: list[Trace] = []
        # Leads that were taken in turn, as on paper, are sets with a time each.
        for number, sequences in enumerate(series.findall("component/sequenceSet")):
            time, leads = _split(sequences)
            head = child(time, "value/head")
            if _code(time) == "TIME_ABSOLUTE":
                own = timestamp(head.get("value", ""))
                start_time = start_time if number else own or start_time
                offset = _seconds_between(start_time, own) if number else 0.0
            else:
                offset = _seconds(head)
            rate = float(f"{1 / _seconds(child(time, 'value/increment')):.12g}")
            own_traces = [_trace(lead, rate, offset) for lead in leads]
            if len({len(trace.counts) for trace in own_traces}) > 1:
                log.warning("%s: its leads differ in length; the shorter end in a gap", path.name)
            traces += own_traces
        medians = len(every) > len(rhythms) or series.find("derivation") is not None
        left_out = [MEDIAN_BEATS] * medians + [FINDINGS] * (series.find(".//annotationSet") is not None)
        return Strip(traces, start_time, left_out)


def _split(sequences: Element) -> tuple[Element, list[Element]]:
    """The sequence of times, and those of the leads."""
    every = sequences.findall("component/sequence")
    times = [one for one in every if _code(one).startswith("TIME_")]
    if len(times) != 1:
        raise ValueError("a sequence set needs one sequence of times")
    return times[0], [one for one in every if one is not times[0]]


def _trace(lead: Element, rate: float, offset: float) -> Trace:
    name = re.sub(r"^MDC_ECG_LEAD_", "", _code(lead)).replace("AV", "aV")[:32]
    scale, origin = child(lead, "value/scale"), lead.find("value/origin")
    unit, zero = scale.get("unit", "")[:16], 0.0 if origin is None else _value(origin)
    if zero and origin is not None and origin.get("unit", unit) != unit:
        own, common = (voltage_unit(one.get("unit", "")) for one in (origin, scale))
        if not (own and common):
            raise ValueError(f"origin and scale of lead {name} differ in their kind of unit")
        zero *= MILLIVOLTS_PER_UNIT[own] / MILLIVOLTS_PER_UNIT[common]
    return Trace(name, counts_of(_digits(name, lead)), rate, _value(scale), unit, zero, offset)


def _digits(name: str, lead: Element) -> np.ndarray:
    text = child(lead, "value/digits").text or ""
    # A piece at a time, since a list of all numbers as text would take twenty times the file's size.
    pieces = (piece[0].split() for piece in re.finditer(r"(?s).{1,65536}\S*", text))
    try:
        return np.concatenate([np.empty(0, np.int64), *(np.array(piece, np.int64) for piece in pieces)])
    except (ValueError, OverflowError):
        raise ValueError(f"lead {name} has digits that are no whole numbers") from None


def _code(element: Element) -> str:
    code = element.find("code")
    return "" if code is None else code.get("code", "").upper()


def _value(quantity: Element) -> float:
    try:
        return float(quantity.get("value", ""))
    except ValueError:
        raise ValueError(f"<{quantity.tag}> has no number as its value") from None


def _seconds(quantity: Element) -> float:
    if (unit := seconds_per(quantity.get("unit", "s"))) is None:
        raise ValueError(f"<{quantity.tag}> has no unit of time")
    return _value(quantity) * unit


def _seconds_between(first: datetime | None, later: datetime | None) -> float:
    if not (first and later) or bool(first.tzinfo) != bool(later.tzinfo):
        raise ValueError("the times of its sequence sets cannot be compared")
    return (later - first).total_seconds()
