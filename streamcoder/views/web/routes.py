"""The page's questions, and their answers in JSON. Times are seconds since sample 0, and ages seconds ago.

The page polls, so the server keeps nothing for a browser, and a slow one skips ahead.
"""

import json
import math
import time
from base64 import b64encode
from collections.abc import Callable
from dataclasses import replace
from http import HTTPStatus
from itertools import groupby
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.monitor.findings import KINDS, Event, most_specific, urgency_rank
from streamcoder.monitor.sparsity import explain
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape
from streamcoder.views.decimation import extremes
from streamcoder.views.web.access import RefusalError, Reply
from streamcoder.views.web.history import BEAT_DELAY, Episode, History, SampleBuffer
from streamcoder.views.web.state import PageState

Query = dict[str, str]

MAX_TRACE_SECONDS = 60
MAX_NUMBER = 1e18  # in a query: beyond any sample, and still finite times the rate

Json = dict[str, Any]

TILE_SECONDS = 24
TILE_POINTS = 180  # a second
TRACE_POINTS = 1000  # a second
TRACE_LEADS = 16
ATOM_POINTS = 1000  # a segment


def answer(page: PageState, path: str, query: Query) -> Reply:
    body = json.dumps(ROUTES[path](page, query), separators=(",", ":"), allow_nan=False)
    return HTTPStatus.OK, "application/json", body.encode()


def _streams(page: PageState, query: Query) -> Json:
    """Every stream, with what is new since the answer that `after` came from, if this server gave it."""
    after = int(_number(query, "after")) if query.get("board") == page.id else 0
    serial, histories = page.snapshot()
    now = time.monotonic()
    streams = [_stream_json(history, after, now) for history in histories.values()]
    return {"board": page.id, "after": serial, "streams": streams}


def _trace(page: PageState, query: Query) -> Json:
    buffer, run = _buffer(page, query)
    start = _number(query, "start")
    end = min(_number(query, "end"), start + MAX_TRACE_SECONDS)
    first, last = buffer.samples_in(start), buffer.samples_in(end)
    return _trace_json(buffer, first, last, _lead(buffer, query)) | {"run": run}


def _atoms(page: PageState, query: Query) -> Json:
    buffer, _ = _buffer(page, query)
    sample = buffer.samples_in(_number(query, "at"))
    length = default_shape(buffer.signal.rate).length  # the monitor's segments, however the blocks were cut
    start = sample - sample % length
    block = buffer.joined(start, start + length)
    if block is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, "This segment is no longer kept.")
    return _atoms_json(block, _lead(buffer, query))


def _buffer(page: PageState, query: Query) -> tuple[SampleBuffer, str | None]:
    """The stream's recent samples and their run; or the strip of an event that has left them, and no run."""
    history = page.snapshot()[1].get(query.get("stream", ""))
    if history is None or history.buffer is None:
        raise RefusalError(HTTPStatus.NOT_FOUND, "There are no samples of this stream.")
    if "event" not in query:
        return history.buffer, history.run
    for episode in history.episodes:
        if episode.id == query["event"]:
            start = episode.strip.start if episode.strip else episode.event.start
            if episode.run == history.run and start >= history.buffer.start:
                return history.buffer, history.run
            if episode.strip and episode.strip.segments:
                return episode.strip, None
    raise RefusalError(HTTPStatus.NOT_FOUND, "This event's strip is no longer kept.")


def _lead(buffer: SampleBuffer, query: Query) -> int:
    lead = _number(query, "lead")
    if not 0 <= lead < len(buffer.signal.leads):
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"lead must be from 0 to {len(buffer.signal.leads) - 1}.")
    return int(lead)


def _number(query: Query, name: str) -> float:
    try:
        if abs(value := float(query[name])) < MAX_NUMBER:
            return value
    except (KeyError, ValueError):
        pass
    raise RefusalError(HTTPStatus.BAD_REQUEST, f"{name} must be given as a number.")


ROUTES: dict[str, Callable[[PageState, Query], Json]] = {
    "/api/streams": _streams,
    "/api/trace": _trace,
    "/api/atoms": _atoms,
}


def _stream_json(history: History, after: int, now: float) -> Json:
    """A stream's state, and what its tile lacks since the revision numbered `after`."""
    view: Json = {"name": history.name, "run": history.run, "ended": history.ended}
    view["age"] = None if history.arrived is None else round(now - history.arrived, 3)
    view["heartRate"] = _rounded(history.heart_rate)
    if history.episodes_serial > after:
        rate = history.buffer.signal.rate if history.buffer else 1.0  # for events from before the first block
        end, view["events"] = history.buffer.end if history.buffer else 0, []
        for _, group in groupby(
            history.episodes, key=lambda episode: episode.run
        ):  # each counts samples anew
            episodes = list(group)
            shown = set(most_specific((episode.event for episode in episodes), end))
            view["events"] += [_event(episode, episode.rate or rate, now, shown) for episode in episodes]
    if history.buffer and history.changed.serial > after:
        view |= _tile(history.buffer, after)
    return view


def _trace_json(buffer: SampleBuffer, start: int, end: int, first_lead: int) -> Json:
    """The segments from sample `start` up to `end`, of as many leads as the page shows at once."""
    leads = slice(first_lead, first_lead + TRACE_LEADS)
    part = buffer.between(start, end)
    return _extent(buffer) | {
        "segments": [_segment(segment.block, leads, TRACE_POINTS) for segment in part.segments],
        **_beats(buffer, part.start - buffer.samples_in(BEAT_DELAY), part.end),
    }


def _atoms_json(block: Block, lead: int) -> Json:
    """One lead of one segment, and the atoms that make it up."""
    stride = math.ceil(len(block) / ATOM_POINTS)
    return _span(block) | {
        "length": len(block),
        "samples": _floats(block.samples[::stride, lead]),
        "atoms": [
            {"label": label, "coefficient": _rounded(coefficient), "samples": _floats(samples[::stride])}
            for label, coefficient, samples in explain(block, lead)
        ],
    }


def _tile(buffer: SampleBuffer, after: int) -> Json:
    names = buffer.signal.names
    lead = names.index("II") if "II" in names else 0  # the usual rhythm lead
    recent = buffer.between(buffer.end - buffer.samples_in(TILE_SECONDS), buffer.end)
    return _extent(buffer) | {
        "lead": lead,
        "segments": [
            _segment(segment.block, slice(lead, lead + 1), TILE_POINTS)
            for segment in recent.segments
            if segment.serial > after
        ],
        **_beats(buffer, recent.start, recent.end),
        "trend": [
            [round(segment.block.end / buffer.signal.rate, 2), _rounded(segment.sr)]
            for segment in buffer.segments
            if segment.serial > after and (segment.sr is not None or segment.block.gap is not None)
        ],
    }


def _extent(buffer: SampleBuffer) -> Json:
    return _span(buffer) | {"signal": _signal(buffer.signal)}


def _span(stretch: SampleBuffer | Block) -> Json:
    return {"start": stretch.start / stretch.signal.rate, "end": stretch.end / stretch.signal.rate}


def _signal(signal: Signal) -> Json:
    leads = [{"name": lead.name, "unit": sample_unit(lead)} for lead in signal.leads]
    return {"rate": signal.rate, "leads": leads}


def _segment(block: Block, leads: slice, points_a_second: int) -> Json:
    if block.gap is not None:
        return _span(block) | {"gap": block.gap, "leads": []}
    samples = replace(block).samples[:, leads]  # of a copy, lest the remembered block cache them
    if (factor := math.ceil(block.signal.rate / points_a_second)) > 1 and samples.size:
        samples = np.take_along_axis(samples, extremes(samples, 2 * factor), axis=0)
    return _span(block) | {"gap": None, "leads": [_floats(lead) for lead in samples.T]}


def _beats(buffer: SampleBuffer, start: int, end: int) -> Json:
    rate, beats = buffer.signal.rate, buffer.beats_between(start, end)
    return {
        "beats": [(round(beat.sample / rate, 3), bool(beat.ectopic)) for beat in beats],
        "labels": "".join(beat.label for beat in beats),
    }


def _event(episode: Episode, rate: float, now: float, shown: set[Event]) -> Json:
    event = episode.event
    return {
        "id": episode.id,
        "run": episode.run,
        "kind": event.kind,
        "title": KINDS[event.kind].title,
        "urgency": KINDS[event.kind].urgency,
        "rank": urgency_rank(event.kind),
        "explained": event not in shown,
        "lead": event.lead,
        "index": event.index,
        "start": event.start / rate,
        "end": None if event.end is None else event.end / rate,
        "age": round(now - episode.raised_at, 1),
        "evidence": {
            name: value if isinstance(value, str) else _rounded(value)
            for name, value in event.evidence.items()
        },
    }


def _floats(values: Floats) -> str:
    return b64encode(values.astype("<f4").tobytes()).decode()


def _rounded(value: float | None) -> float | None:
    """Four digits of a number, or None for one that JSON cannot hold."""
    return float(f"{value:.4g}") if value is not None and math.isfinite(value) else None
