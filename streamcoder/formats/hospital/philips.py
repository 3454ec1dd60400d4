"""The XML of Philips' carts. sierraecg unpacks the waveforms; the scale and the time are read here."""

import contextlib
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

from streamcoder.errors import require
from streamcoder.formats.hospital.strip import FINDINGS, MEDIAN_BEATS, Strip, StripSource, Trace, counts_of
from streamcoder.formats.hospital.xml import child, parse_xml
from streamcoder.vocabulary import standard_name

_MAX_NAME = 16  # characters
_MAX_WAVEFORMS = 2**22  # characters; a strip has 100,000, and unpacking them is slow


class PhilipsSource(StripSource):
    kind = "Philips XML"

    def _parse(self, path: Path) -> Strip:
        sierraecg = require("sierraecg", "philips")
        root = parse_xml(path)  # first, since that refuses what is too large or has entities
        waveforms = child(root, ".//parsedwaveforms")
        if len(waveforms.text or "") > _MAX_WAVEFORMS:
            raise ValueError("its waveforms are far longer than a cart's")
        try:
            leads = sierraecg.read_file(str(path)).leads
        except Exception as error:  # it raises many kinds
            raise ValueError(f"its waveforms cannot be unpacked: {error!r}") from error

        acquisition = child(root, "dataacquisition")
        step, unit = _scale(waveforms, acquisition)
        traces: list[Trace] = []
        for lead in leads:
            name = standard_name(lead.label) or lead.label[:_MAX_NAME]
            traces.append(Trace(name, counts_of(lead.samples), lead.sampling_freq, step, unit))
        parts = {"repbeats": MEDIAN_BEATS, "interpretations": FINDINGS}
        left_out = [words for tag, words in parts.items() if root.find(f".//{tag}") is not None]
        return Strip(traces, _start_time(acquisition), left_out)


def _scale(waveforms: Element, acquisition: Element) -> tuple[float, str]:
    """Return what a count stands for, and the unit of that. Without a resolution, they stay counts."""
    # The microvolts of a count are named in one way in version 1.03, and in two others from 1.04 on.
    resolution = (
        waveforms.get("resolution")
        or acquisition.findtext("signalcharacteristics/resolution")
        or acquisition.findtext("signalcharacteristics/signalresolution")
    )
    if resolution:
        return float(resolution), "uV"
    return 1.0, ""


def _start_time(acquisition: Element) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(f"{acquisition.get('date')}T{acquisition.get('time')}")
    return None
