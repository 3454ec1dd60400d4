"""The XML that GE's MUSE exports: the rhythm strip, with the leads that it stores.

The root has a <Waveform> for the median beats and one for the rhythm strip, told apart by <WaveformType>. A
waveform has its rate, and a <LeadData> for each lead. That holds the lead's name and scale, its samples as
little-endian 16-bit integers in Base64, and their CRC-32. The limb leads that follow from I and II are
usually not stored, and are not computed here.
"""

import base64
import contextlib
import logging
import zlib
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from streamcoder.formats.hospital.strip import FINDINGS, MEDIAN_BEATS, Strip, StripSource, Trace, counts_of
from streamcoder.formats.hospital.xml import child, parse_xml
from streamcoder.vocabulary import standard_name

_INVALID = -(2**15)  # stands for a missing sample
_MAX_WORD = 16  # characters of a lead's name or unit
_DATE_FORMS = ("%d.%m.%Y", "%m-%d-%Y", "%Y-%m-%d", "%d-%m-%Y")  # in the order in which they are tried

log = logging.getLogger(__name__)


class MuseSource(StripSource):
    """The first rhythm strip of a MUSE file."""

    kind = "GE MUSE XML"

    def _parse(self, path: Path) -> Strip:
        root = parse_xml(path)
        waveforms = root.findall("Waveform")
        strips = [waveform for waveform in waveforms if _text(waveform, "WaveformType").lower() == "rhythm"]
        if len(strips) > 1:
            log.warning("%s has %d rhythm strips; reading only the first", path.name, len(strips))
        traces: list[Trace] = []
        if strips:
            traces = _traces(path.name, strips[0])

        left_out: list[str] = []
        if len(waveforms) > len(strips):
            left_out.append(MEDIAN_BEATS)
        if any(root.find(name) is not None for name in ("RestingECGMeasurements", "Diagnosis")):
            left_out.append(FINDINGS)
        return Strip(traces, _start_time(path.name, root), left_out)


def _traces(file: str, waveform: Element) -> list[Trace]:
    """Read the leads of a <Waveform>. `file` is the name for warnings."""
    rate = _number(waveform, "SampleBase") * 10 ** _number(waveform, "SampleExponent", 0)
    traces = [_trace(file, lead, rate) for lead in waveform.findall("LeadData")]
    stated = _number(waveform, "NumberofLeads", len(traces))
    if stated != len(traces):
        log.warning("%s announces %g leads, and has %d", file, stated, len(traces))
    return traces


def _trace(file: str, lead: Element, rate: float) -> Trace:
    """Read a <LeadData>."""
    name = _text(lead, "LeadID")[:_MAX_WORD]
    encoded = child(lead, "WaveFormData").text or ""
    data = base64.b64decode("".join(encoded.split()), validate=True)
    if _number(lead, "LeadSampleSize", 2) != 2:
        raise ValueError("its samples are not of 2 bytes")
    samples = np.frombuffer(data, "<i2", len(data) // 2)

    damage = None
    stated = _number(lead, "LeadSampleCountTotal", len(samples))
    if stated != len(samples):
        log.warning("%s: lead %s announces %g samples, and has %d", file, name, stated, len(samples))
    elif _fails_checksum(lead, data):
        damage = f"{file}: lead {name} fails its checksum, so some of its samples are wrong"
        log.warning("%s", damage)

    # A lead's start may be given in samples, or in milliseconds.
    offset = _number(lead, "LeadOffsetFirstSample", 0) / rate
    if not offset:
        offset = _number(lead, "LeadTimeOffset", 0) / 1000
    return Trace(
        name=standard_name(name) or name,
        counts=counts_of(samples, _INVALID),
        rate=rate,
        step=_number(lead, "LeadAmplitudeUnitsPerBit"),
        unit=_text(lead, "LeadAmplitudeUnits")[:_MAX_WORD],
        offset=offset,
        damage=damage,
    )


def _fails_checksum(lead: Element, data: bytes) -> bool:
    """Check a lead's CRC-32, which may be written with a sign. A 0 means that there is none."""
    stated = _number(lead, "LeadDataCRC32", 0) % 2**32
    return stated not in (0, zlib.crc32(data))


def _text(parent: Element, name: str) -> str:
    return parent.findtext(name, "").strip()


def _number(parent: Element, name: str, default: float | None = None) -> float:
    """Read an element as a number, which may have a decimal comma. Without a `default`, it must exist."""
    text = _text(parent, name)
    if not text and default is not None:
        return default
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"<{name}> is absent or no number") from None


def _start_time(file: str, root: Element) -> datetime | None:
    day = _text(root, "TestDemographics/AcquisitionDate").replace("/", "-")
    time = _text(root, "TestDemographics/AcquisitionTime")
    for form in _DATE_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(f"{day} {time}", f"{form} %H:%M:%S")
    if day:
        log.warning("%s: its date or time cannot be read, so the start time is unknown", file)
    return None
