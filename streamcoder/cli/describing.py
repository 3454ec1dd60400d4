"""What `info` says of a source, an archive or a publisher."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from streamcoder.archive import ArchiveSource
from streamcoder.archive.folder import JournalFolder
from streamcoder.archive.stays import read_ledger, stays_in
from streamcoder.block import Block, missing_runs
from streamcoder.codec import Gap, Header
from streamcoder.codec.header import Bound, describe_promise, describe_promises
from streamcoder.signal import Signal
from streamcoder.source import Source
from streamcoder.stream.dialling import Listed

Facts = dict[str, Any]

INVALID = "missing in the source"


class Hole(NamedTuple):
    """Missing samples of one lead, or of all if `lead` is None."""

    start: int
    end: int
    lead: int | None
    cause: str


def describe_source(source: Source) -> Facts:
    """An endless source is not read, so its `samples` are None."""
    facts = {"name": source.name, **_signal_facts(source.signal), "samples": source.length}
    facts["channels"] = _channel_facts(source)
    holes: Iterable[Hole] = ()
    codings: list[str] = []
    if isinstance(source, ArchiveSource):
        archive = source.archive
        facts |= _coding_facts(archive.header, source.chosen)
        facts |= {"first": source.first, "bytes": archive.size, "finished": archive.finished}
        holes = _stored_holes(source)
        codings = _coding_notes(archive.headers)
        if isinstance(archive, JournalFolder):
            folder = Path(archive.name)
            facts["stays"] = [stay.as_json() for stay in stays_in(folder, read_ledger(folder))]
    elif not source.endless:
        holes = _read_holes(source, facts)
    facts["gaps"] = _merged(holes, len(source.signal.leads))

    facts["annotations"] = 0
    if source._gives_annotations:
        facts["annotations"] = sum(1 for _ in source._stored_annotations())
    facts["prefiltering"] = [lead.prefiltering for lead in source.signal.leads]
    facts["comments"] = list(source.signal.comments)
    left_out = [f"left out: {words}" for words in source.left_out]
    facts["notes"] = [*source.notes, *codings, *left_out]
    return facts


def describe_stream(stream: Listed) -> Facts:
    facts: Facts = {"name": stream.name, "samples": stream.end, "ended": stream.ended}
    if header := stream.header:
        facts |= _signal_facts(header.signal) | _coding_facts(header, range(len(header.bounds)))
    return facts


def _signal_facts(signal: Signal) -> Facts:
    began = signal.time_of(0)
    return {
        "rate": signal.rate,
        "leads": signal.names,
        "units": ["counts" if lead.gain is None else lead.unit for lead in signal.leads],
        "gains": [lead.gain for lead in signal.leads],
        "baselines": [lead.baseline for lead in signal.leads],
        "start_time": began and began.isoformat(),
        "stay": signal.stay,
    }


def _channel_facts(source: Source) -> list[Facts]:
    """Of all channels, in their order. Those that are not among the leads can be read by their names."""
    by_place: dict[int, Facts] = {}
    for track in source._tracks():
        own = track.source
        for index, (lead, place) in enumerate(zip(own.signal.leads, track.places, strict=True)):
            promise = None
            if isinstance(own, ArchiveSource):
                promise = describe_promise(lead, own.archive.header.bounds[own.chosen[index]])
            by_place[place] = {
                "name": lead.name,
                "is_lead": own is source,
                "rate": own.signal.rate,
                "samples": own.length,
                "unit": "counts" if lead.gain is None else lead.unit,
                "gain": lead.gain,
                "baseline": lead.baseline,
                "rounded_to": 1 / abs(lead.gain or 1) if lead.rounded else None,
                "promise": promise,
                "prefiltering": lead.prefiltering,
                "transducer": lead.transducer,
            }
    return [by_place[place] for place in sorted(by_place)]


def _coding_facts(header: Header, indices: Sequence[int]) -> Facts:
    leads = [header.signal.leads[index] for index in indices]
    bounds = [header.bounds[index] for index in indices]
    qualities: set[str | None] = {bound.quality for bound in bounds}
    if qualities == {"lossless"} and any(lead.rounded for lead in leads):
        qualities = {"rounded"}
    shape = header.shape
    return {
        "profile": header.profile,
        "quality": qualities.pop() if len(qualities) == 1 else None,
        "promise": describe_promises(leads, bounds),
        "bounds": [_limits(bound) for bound in bounds],
        "dictionary": {
            "family": shape.family,
            "levels": shape.levels,
            "shift": shape.shift,
            "cosines": shape.cosines,
            "segment": shape.length,
            "hash": header.table_hash.hex(),
        },
        "format_version": header.version,
    }


def _limits(bound: Bound) -> Facts:
    limits = asdict(bound)
    if limits["level_error"] is None:
        del limits["level_error"]
    return limits


def _coding_notes(headers: list[Header]) -> list[str]:
    """For a journal whose coding has changed."""
    if len(headers) == 1:
        return []
    return [
        f"part {number} of {len(headers)}: {header.profile}, {header.promise}"
        for number, header in enumerate(headers, 1)
    ]


def _read_holes(source: Source, facts: Facts) -> Iterator[Hole]:
    """Read all of the source, and count its samples in the `facts` on the way."""
    facts["samples"] = 0
    for block in source:
        facts["samples"] += len(block)
        yield from _holes_in(block)


def _holes_in(block: Block) -> Iterator[Hole]:
    if block.gap is not None:
        yield Hole(block.start, block.end, None, block.gap)
        return
    for lead, offset, length in missing_runs(block.counts.T):
        start = block.start + offset
        yield Hole(start, start + length, lead, INVALID)


def _stored_holes(source: ArchiveSource) -> Iterator[Hole]:
    """An archive's messages list them, so nothing is decoded."""
    for message in source.archive.messages():
        if isinstance(message, Gap):
            yield Hole(message.start, message.end, None, message.cause)
            continue
        for lead, offset, length in message.missing:
            if lead in source.chosen:
                start = message.start + offset
                yield Hole(start, start + length, source.chosen.index(lead), INVALID)


def _merged(holes: Iterable[Hole], leads: int) -> list[Facts]:
    """Join holes that touch, and then those that several leads share."""
    joined: dict[tuple[int | None, str], list[Hole]] = defaultdict(list)  # by lead and cause
    for hole in holes:
        alike = joined[hole.lead, hole.cause]
        if alike and alike[-1].end == hole.start:
            alike[-1] = alike[-1]._replace(end=hole.end)
        else:
            alike.append(hole)

    leads_of: dict[tuple[int, int, str], list[int]] = defaultdict(list)  # by start, end and cause
    for alike in joined.values():
        for start, end, lead, cause in alike:
            leads_of[start, end, cause] += range(leads) if lead is None else [lead]
    return [
        {"start": start, "end": end, "cause": cause, "leads": sorted(which)}
        for (start, end, cause), which in sorted(leads_of.items())
    ]
