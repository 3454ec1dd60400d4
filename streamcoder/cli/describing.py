"""What `info` says of a source, an archive or a publisher."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from streamcoder.archive import ArchiveSource
from streamcoder.block import missing_runs
from streamcoder.codec import Gap, Header
from streamcoder.codec.header import describe_bounds
from streamcoder.signal import Signal
from streamcoder.source import Source
from streamcoder.stream.connection import Listed

Facts = dict[str, Any]
Hole = tuple[int, int, int | None, str]  # start, end, lead (None for all), cause

INVALID = "missing in the source"


def describe_source(source: Source) -> Facts:
    """An endless source is not read, so its `samples` are None."""
    facts = {"name": source.name, **_signal_facts(source.signal), "samples": source.length}
    holes: Iterable[Hole] = ()
    notes = []
    if isinstance(source, ArchiveSource):
        facts |= _coding_facts(source.archive.header, source.chosen)
        facts |= {"first": source.first, "bytes": source.archive.size, "finished": source.archive.finished}
        holes, headers = _stored_holes(source), source.archive.headers
        for number, header in enumerate(headers if headers[1:] else (), 1):
            notes.append(
                f"timeline {number} of {len(headers)}: {header.profile}, {describe_bounds(header.bounds)}"
            )
    elif not source.endless:
        holes = _holes(source, facts)
    facts["gaps"], signal = _merged(holes, len(source.signal.leads)), source.signal
    facts["annotations"] = sum(1 for _ in source._stored_annotations()) if source._gives_annotations else 0
    facts |= {"prefiltering": [lead.prefiltering for lead in signal.leads], "comments": list(signal.comments)}
    return facts | {"notes": [*source.notes, *notes, *(f"left out: {words}" for words in source.left_out)]}


def describe_stream(stream: Listed) -> Facts:
    facts: Facts = {"name": stream.name, "samples": stream.end, "ended": stream.ended}
    if header := stream.header:
        facts |= _signal_facts(header.signal) | _coding_facts(header, range(len(header.bounds)))
    return facts


def _signal_facts(signal: Signal) -> Facts:
    return {
        "rate": signal.rate,
        "leads": signal.names,
        "units": ["counts" if lead.gain is None else lead.unit for lead in signal.leads],
        "gains": [lead.gain for lead in signal.leads],
        "baselines": [lead.baseline for lead in signal.leads],
        "start_time": (began := signal.time_of(0)) and began.isoformat(),
    }


def _coding_facts(header: Header, leads: Iterable[int]) -> Facts:
    bounds, shape = [header.bounds[lead] for lead in leads], header.shape
    dictionary = {name: getattr(shape, name) for name in ("family", "levels", "shift", "cosines")}
    dictionary |= {"segment": shape.length, "hash": header.table_hash.hex()}
    qualities = {bound.quality for bound in bounds}
    facts: Facts = {"profile": header.profile, "quality": None if len(qualities) > 1 else qualities.pop()}
    limits = [
        {k: v for k, v in asdict(bound).items() if k != "level_error" or v is not None} for bound in bounds
    ]
    return facts | {"bounds": limits, "dictionary": dictionary, "format_version": header.version}


def _holes(source: Source, facts: Facts) -> Iterator[Hole]:
    facts["samples"] = 0
    for block in source:
        facts["samples"] += len(block)
        if block.gap is not None:
            yield block.start, block.end, None, block.gap
            continue
        for lead, offset, length in missing_runs(block.counts.T):
            yield block.start + offset, block.start + offset + length, lead, INVALID


def _stored_holes(source: ArchiveSource) -> Iterator[Hole]:
    for message in source.archive.messages():
        if isinstance(message, Gap):
            yield message.start, message.end, None, message.cause
            continue
        for lead, offset, length in message.missing:
            if lead in source.chosen:
                start = message.start + offset
                yield start, start + length, source.chosen.index(lead), INVALID


def _merged(holes: Iterable[Hole], leads: int) -> list[Facts]:
    """Join holes that touch, and then those that several leads share."""
    runs: dict[tuple[int | None, str], list[list[int]]] = {}
    for start, end, lead, cause in holes:
        spans = runs.setdefault((lead, cause), [])
        if spans and spans[-1][1] == start:
            spans[-1][1] = end
        else:
            spans.append([start, end])
    shared: dict[tuple[int, int, str], list[int]] = {}
    for (lead, cause), spans in runs.items():
        for start, end in spans:
            shared.setdefault((start, end, cause), []).extend(range(leads) if lead is None else [lead])
    return [
        {"start": start, "end": end, "cause": cause, "leads": sorted(which)}
        for (start, end, cause), which in sorted(shared.items())
    ]
