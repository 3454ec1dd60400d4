"""The XML that GE's MUSE exports: the rhythm strip, with the leads that it stores."""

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

_INVALID = -(2**15)

log = logging.getLogger(__name__)


class MuseSource(StripSource):
    kind = "GE MUSE XML"

    def _parse(self, path: Path) -> Strip:
        root = parse_xml(path)
        every = root.findall("Waveform")
        strips = [one for one in every if _text(one, "WaveformType").lower() == "rhythm"]
        if strips[1:]:
            log.warning("%s has %d rhythm strips; reading only the first", path.name, len(strips))
        traces = []
        for strip in strips[:1]:
            rate = _number(strip, "SampleBase") * 10 ** _number(strip, "SampleExponent", 0)
            traces = [_trace(path.name, lead, rate) for lead in strip.findall("LeadData")]
            if len(traces) != (stated := _number(strip, "NumberofLeads", len(traces))):
                log.warning("%s announces %g leads, and has %d", path.name, stated, len(traces))
        has_findings = any(root.find(name) is not None for name in ("RestingECGMeasurements", "Diagnosis"))
        left_out = [MEDIAN_BEATS] * (len(every) > len(strips)) + [FINDINGS] * has_findings
        return Strip(traces, _start_time(path.name, root), left_out)


def _trace(file: str, lead: Element, rate: float) -> Trace:
    name = _text(lead, "LeadID")[:16]
    data = base64.b64decode("".join((child(lead, "WaveFormData").text or "").split()), validate=True)
    if _number(lead, "LeadSampleSize", 2) != 2:
        raise ValueError("its samples are not of 2 bytes")
    samples = np.frombuffer(data, "<i2", len(data) // 2)
    damage = None
    if len(samples) != (stated := _number(lead, "LeadSampleCountTotal", len(samples))):
        log.warning("%s: lead %s announces %g samples, and has %d", file, name, stated, len(samples))
    elif _number(lead, "LeadDataCRC32", 0) % 2**32 not in (0, zlib.crc32(data)):
        damage = f"{file}: lead {name} fails its checksum, so some of its samples are wrong"
        log.warning("%s", damage)
    step, unit = _number(lead, "LeadAmplitudeUnitsPerBit"), _text(lead, "LeadAmplitudeUnits")[:16]
    offset = _number(lead, "LeadTimeOffset", 0) / 1000
    counts = counts_of(samples, _INVALID)
    return Trace(name.replace("AV", "aV"), counts, rate, step, unit, offset=offset, damage=damage)


def _text(parent: Element, name: str) -> str:
    return parent.findtext(name, "").strip()


def _number(parent: Element, name: str, default: float | None = None) -> float:
    if not (text := _text(parent, name)) and default is not None:
        return default
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"<{name}> is absent or no number") from None


def _start_time(file: str, root: Element) -> datetime | None:
    day, time = (_text(root, f"TestDemographics/Acquisition{part}") for part in ("Date", "Time"))
    for order in ("%d.%m.%Y", "%m-%d-%Y", "%Y-%m-%d", "%d-%m-%Y"):
        with contextlib.suppress(ValueError):
            return datetime.strptime(f"{day.replace('/', '-')} {time}", f"{order} %H:%M:%S")
    if day:
        log.warning("%s: its date or time cannot be read, so the start time is unknown", file)
    return None
