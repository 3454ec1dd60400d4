"""The JSON forms that the page's answers share. Times are seconds since sample 0."""

import math
from base64 import b64encode
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.monitor.findings import KINDS, Event, Label, urgency_rank
from streamcoder.signal import Lead, Signal
from streamcoder.views.comparison import Comparison
from streamcoder.views.decimation import extremes
from streamcoder.views.twelve_leads import derived_leads, with_derived
from streamcoder.vocabulary import standard_name

Json = dict[str, Any]

TRACE_LEADS = 16  # that the page shows at once


def span(start: int, end: int, rate: float) -> Json:
    return {"start": start / rate, "end": end / rate}


def signal_json(signal: Signal) -> Json:
    return _leads_json(signal.rate, signal.leads)


@lru_cache(64)  # most beds of a ward have the same leads
def _leads_json(rate: float, own_leads: tuple[Lead, ...]) -> Json:
    leads = [
        {"name": lead.name, "standard": standard_name(lead.name), "unit": sample_unit(lead)}
        for lead in own_leads
    ]
    # Those that follow the first group's own leads in each of its segments.
    derived = []
    for lead in derived_leads(Signal(rate, own_leads[:TRACE_LEADS])):
        unit = next(own["unit"] for own in leads if own["standard"] == "I")
        derived.append({"name": lead.label, "standard": lead.standard, "unit": unit})
    return {"rate": rate, "leads": leads, "derived": derived}


def segment(block: Block, leads: slice, points_a_second: int, comparison: Comparison | None = None) -> Json:
    """Some `leads` of `block`, thinned to about so many points with the peaks kept."""
    rate = block.signal.rate
    answer = span(block.start, block.end, rate) | {"gap": block.gap}
    if block.gap is not None:
        return answer | {"leads": []}

    shown = Signal(rate, block.signal.leads[leads])
    series = {"leads": Block(shown, block.start, block.counts[:, leads]).samples}
    if comparison:
        series["original"] = comparison.original_of(block)[:, leads]
    series = {name: with_derived(shown, samples) for name, samples in series.items()}
    factor = math.ceil(rate / points_a_second)
    if factor > 1 and len(block):
        kept = extremes(series["leads"], 2 * factor)
        series = {name: np.take_along_axis(samples, kept, axis=0) for name, samples in series.items()}
    for name, samples in series.items():
        answer[name] = [floats(lead) for lead in samples.T]
    return answer


def labelled_beats(beats: Sequence[tuple[int, Label]], rate: float) -> Json:
    return {
        "beats": [(round(sample / rate, 3), label == "V") for sample, label in beats],
        "labels": "".join(label for _, label in beats),
    }


def event_json(event: Event, rate: float, time: datetime | None) -> Json:
    evidence = {}
    for name, value in event.evidence.items():
        evidence[name] = value if isinstance(value, str) else rounded(value)
    return {
        "kind": event.kind,
        "title": KINDS[event.kind].title,
        "urgency": KINDS[event.kind].urgency,
        "rank": urgency_rank(event.kind),
        "lead": event.lead,
        "index": event.index,
        "start": event.start / rate,
        "end": None if event.end is None else event.end / rate,
        "time": time.isoformat(timespec="milliseconds") if time else None,
        "evidence": evidence,
    }


def floats(values: Floats) -> str:
    """As little-endian float32 in base64, which a browser reads without parsing each."""
    return b64encode(values.astype("<f4").tobytes()).decode()


def rounded(value: float | None) -> float | None:
    """Four digits of a number, or None for one that JSON cannot hold."""
    if value is None or not math.isfinite(value):
        return None
    return float(f"{value:.4g}")
