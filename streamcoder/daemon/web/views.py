"""Histories as the JSON that the page reads. Times are seconds since sample 0, and ages seconds ago."""

import math
from base64 import b64encode
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.block import Block
from streamcoder.daemon.web.history import BEAT_DELAY, Episode, History
from streamcoder.daemon.web.tape import Tape
from streamcoder.formats.sink import sample_unit
from streamcoder.monitor import explain
from streamcoder.signal import Signal

Json = dict[str, Any]

TILE_SECONDS = 24
TILE_POINTS = 180  # a second
TRACE_POINTS = 1000  # a second
TRACE_LEADS = 16
ATOM_POINTS = 1000  # a segment


def stream(history: History, after: int, now: float) -> Json:
    """A stream's state, and what its tile lacks since the change numbered `after`."""
    view: Json = {
        "name": history.name,
        "run": history.run,
        "ended": history.ended,
        "age": None if history.arrived is None else round(now - history.arrived, 3),
        "heartRate": _number(history.heart_rate),
    }
    if history.episodes_serial > after:
        rate = history.tape.signal.rate if history.tape else 1.0  # for events from before the first block
        view["events"] = [_event(episode, episode.rate or rate, now) for episode in history.episodes]
    if history.tape and history.changed.serial > after:
        view |= _tile(history.tape, after)
    return view


def trace(tape: Tape, start: int, end: int, first_lead: int) -> Json:
    """The segments from sample `start` up to `end`, of as many leads as the page shows at once."""
    leads = slice(first_lead, first_lead + TRACE_LEADS)
    part = tape.between(start, end)
    return _extent(tape) | {
        "segments": [_segment(segment.block, leads, TRACE_POINTS) for segment in part.segments],
        "beats": _beats(tape, part.start - tape.samples_in(BEAT_DELAY), part.end),
    }


def atoms(block: Block, lead: int) -> Json:
    """One lead of one segment, and the atoms that make it up."""
    stride = math.ceil(len(block) / ATOM_POINTS)
    return _span(block) | {
        "length": len(block),
        "samples": _floats(block.samples[::stride, lead]),
        "atoms": [
            {"label": label, "coefficient": _number(coefficient), "samples": _floats(samples[::stride])}
            for label, coefficient, samples in explain(block, lead)
        ],
    }


def _tile(tape: Tape, after: int) -> Json:
    names = tape.signal.names
    lead = names.index("II") if "II" in names else 0  # the usual rhythm lead
    recent = tape.between(tape.end - tape.samples_in(TILE_SECONDS), tape.end)
    return _extent(tape) | {
        "lead": lead,
        "segments": [
            _segment(segment.block, slice(lead, lead + 1), TILE_POINTS)
            for segment in recent.segments
            if segment.serial > after
        ],
        "beats": _beats(tape, recent.start, recent.end),
        "trend": [
            [round(segment.block.end / tape.signal.rate, 2), _number(segment.sr)]
            for segment in tape.segments
            if segment.serial > after and (segment.sr is not None or segment.block.gap is not None)
        ],
    }


def _extent(tape: Tape) -> Json:
    return _span(tape) | {"signal": _signal(tape.signal)}


def _span(stretch: Tape | Block) -> Json:
    return {"start": stretch.start / stretch.signal.rate, "end": stretch.end / stretch.signal.rate}


def _signal(signal: Signal) -> Json:
    return {
        "rate": signal.rate,
        "leads": [{"name": lead.name, "unit": sample_unit(lead)} for lead in signal.leads],
    }


def _segment(block: Block, leads: slice, points_a_second: int) -> Json:
    if block.gap is not None:
        return _span(block) | {"gap": block.gap, "leads": []}
    samples = _thinned(_samples(block)[:, leads], math.ceil(block.signal.rate / points_a_second))
    return _span(block) | {"gap": None, "leads": [_floats(lead) for lead in samples.T]}


def _samples(block: Block) -> NDArray[np.float64]:
    """Taken from a copy, lest the remembered block cache them."""
    return replace(block).samples


def _thinned(samples: NDArray[np.float64], factor: int) -> NDArray[np.float64]:
    """Fewer samples by `factor`: the two extremes of each stretch in their order, so that spikes survive."""
    if factor == 1:
        return samples
    padded = np.pad(samples, [(0, -len(samples) % (2 * factor)), (0, 0)], mode="edge")
    stretches = padded.reshape(len(padded) // (2 * factor), 2 * factor, samples.shape[1])
    extremes = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0).swapaxes(0, 1)
    return np.concatenate(np.take_along_axis(stretches, extremes, axis=1))


def _beats(tape: Tape, start: int, end: int) -> list[tuple[float, bool]]:
    rate = tape.signal.rate
    return [(round(beat.sample / rate, 3), bool(beat.ectopic)) for beat in tape.beats_between(start, end)]


def _event(episode: Episode, rate: float, now: float) -> Json:
    event = episode.event
    return {
        "id": episode.id,
        "run": episode.run,
        "kind": event.kind,
        "lead": event.lead,
        "index": event.index,
        "start": event.start / rate,
        "end": None if event.end is None else event.end / rate,
        "age": round(now - episode.raised_at, 1),
        "evidence": {
            name: value if isinstance(value, str) else _number(value)
            for name, value in event.evidence.items()
        },
    }


def _floats(values: NDArray[np.float64]) -> str:
    return b64encode(values.astype("<f4").tobytes()).decode()


def _number(value: float | None) -> float | None:
    """Four digits of a number, or None for one that JSON cannot hold."""
    return float(f"{value:.4g}") if value is not None and math.isfinite(value) else None
