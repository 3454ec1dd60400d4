"""The page's answers, as JSON. Times are seconds since sample 0, and ages seconds ago."""

import math
from base64 import b64encode
from bisect import bisect_right
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.monitor.findings import KINDS, Event, Label, most_specific, urgency_rank
from streamcoder.monitor.sparsity import explain
from streamcoder.signal import Signal
from streamcoder.store.writing import is_note
from streamcoder.views.clock import clock_lines, is_dated, local_time
from streamcoder.views.comparison import Comparison
from streamcoder.views.decimation import extremes
from streamcoder.views.review import Review
from streamcoder.views.study import Study
from streamcoder.views.web.history import BEAT_DELAY, Episode, History, SampleBuffer

Json = dict[str, Any]

TILE_SECONDS = 24
TILE_POINTS = 180  # a second
TRACE_POINTS = 1000  # a second
TRACE_LEADS = 16
PIECE_SECONDS = 2  # of older samples: the page draws whole pieces
ATOM_POINTS = 1000  # a segment
TREND_POINTS = 1000  # at most
MAX_EVENTS = 1000
MAX_ANNOTATIONS = 2000  # of a segment
MAX_TEXT = 1000  # characters of an annotation


def stream(history: History, after: int, now: float) -> Json:
    """A stream's state, and what its tile lacks since the revision numbered `after`."""
    view: Json = {
        "name": history.name,
        "run": history.run,
        "ended": history.ended,
        "failure": history.failure,
    }
    view["age"] = None if history.arrived is None else round(now - history.arrived, 3)
    view["heartRate"] = _rounded(history.heart_rate)
    view["scrollsBack"] = history.review is not None
    if isinstance(history.review, Study):
        view["recording"] = _recording(history.review)
    if history.episodes_serial > after:
        rate = history.buffer.signal.rate if history.buffer else 1.0  # for events from before the first block
        end, view["events"] = history.buffer.end if history.buffer else 0, []
        for _, group in groupby(history.episodes, key=lambda episode: episode.run):  # each counts anew
            episodes = list(group)
            shown = set(most_specific((episode.event for episode in episodes), end))
            view["events"] += [_episode(episode, episode.rate or rate, now, shown) for episode in episodes]
    if history.buffer and history.changed.serial > after:
        view |= _tile(history.buffer, after)
    return view


def trace(buffer: SampleBuffer, review: Review | None, start: int, end: int, first_lead: int) -> Json:
    """The segments from sample `start` up to `end`, of as many leads as the page shows at once."""
    signal, leads = buffer.signal, slice(first_lead, first_lead + TRACE_LEADS)
    study = review if isinstance(review, Study) else None
    # Before the beats are read, so that it never claims more than they show.
    analysed = study.analysed / signal.rate if study and not study.finished else None
    part, older = buffer.between(start, end), older_blocks(buffer, review, start, end)
    beats = _beats(buffer, part.start - buffer.samples_in(BEAT_DELAY), part.end)
    answer: Json = _extent(buffer) | {"analysed": analysed, "events": []}
    if review:
        beats = (review.beats(older[0].start, older[-1].end) if older else []) + beats
        end_of_all = max(review.end, buffer.end)
        answer |= {"start": review.start / signal.rate, "end": end_of_all / signal.rate}
        answer["events"] = _stored_events(review, start, end) if older else []
    length = buffer.samples_in(PIECE_SECONDS)
    blocks = [piece for block in older for piece in (block.pieces(length) if block.gap is None else [block])]
    blocks += [segment.block for segment in part.segments]
    comparison = study.comparison if study else None
    segments = [_segment(block, leads, TRACE_POINTS, comparison) | _annotations(block) for block in blocks]
    return answer | {"segments": segments, **_labelled(beats, signal.rate)}


def older_blocks(buffer: SampleBuffer, review: Review | None, start: int, end: int) -> list[Block]:
    """The samples from `start` up to `end` that lie before the `buffer`."""
    if not review or (buffer.segments and start >= buffer.start):
        return []
    start, end = max(start, review.start), min(end, buffer.start if buffer.segments else review.end)
    return list(review.blocks(start, end)) if start < end else []


def atoms(block: Block, lead: int) -> Json:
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


def overview(review: Review, start: int, end: int) -> Json:
    """The trends, marks and events from sample `start` up to `end`, and the extent and clock of the whole."""
    signal, first, last = review.signal, review.start, review.end
    rate = signal.rate
    step = 1 << (max(end - start, 0) // TREND_POINTS).bit_length()  # so that bins stay put as the range moves
    return {
        "start": first / rate,
        "end": last / rate,
        "clock": {
            "lines": clock_lines(signal, first, last),
            "dated": is_dated(signal),
            "zoned": bool(signal.start_time and signal.start_time.tzinfo),
        },
        "step": step / rate,
        "trend": [
            (
                round(one.start / rate, 2),
                round(one.end / rate, 2),
                *(value and round(value, 1) for value in one[2:]),
            )
            for one in review.trend(start, end, step)
        ],
        "marks": [
            (round(at / rate, 2), label, count) for at, label, count in review.marks(start, end, 2 * step)
        ],
        "events": _stored_events(review, start, end + 1),
    }


def _recording(study: Study) -> Json:
    rate = study.signal.rate
    view: Json = {"start": study.start / rate, "end": study.end / rate, "analysed": study.analysed / rate}
    view |= {"finished": study.finished, "signal": _signal(study.signal)}
    if comparison := study.comparison:
        worst = {"peak": comparison.peak, "rms": comparison.rms}
        view["comparison"] = {
            **{
                name: {"error": _rounded(error), "at": at / rate, "lead": lead}
                for name, (error, at, lead) in worst.items()
            },
            "unit": comparison.unit,
            "compared": comparison.compared,
            "uncompared": comparison.uncompared,
            "unrelated": comparison.is_unrelated,
            "bounds": [
                {"text": str(one), "peak": one.max_error, "rms": one.rms} for one in comparison.bounds
            ],
        }
    return view


def _tile(buffer: SampleBuffer, after: int) -> Json:
    names = buffer.signal.names
    lead = names.index("II") if "II" in names else 0  # the usual rhythm lead
    new = buffer.segments[bisect_right(buffer.segments, after, key=attrgetter("serial")) :]
    rate, earliest = buffer.signal.rate, buffer.end - buffer.samples_in(TILE_SECONDS)
    first = bisect_right(buffer.segments, earliest, key=attrgetter("block.end"))
    start = buffer.segments[first].block.start if buffer.segments else 0
    return _extent(buffer) | {
        "lead": lead,
        "segments": [
            _segment(one.block, slice(lead, lead + 1), TILE_POINTS) for one in new if one.block.start >= start
        ],
        **_labelled(_beats(buffer, start, buffer.end), rate),
        "trend": [
            [round(one.block.end / rate, 2), _rounded(one.sr)]
            for one in new
            if one.sr is not None or one.block.gap is not None
        ],
    }


def _extent(buffer: SampleBuffer) -> Json:
    return _span(buffer) | {"signal": _signal(buffer.signal)}


def _span(stretch: SampleBuffer | Block) -> Json:
    return {"start": stretch.start / stretch.signal.rate, "end": stretch.end / stretch.signal.rate}


def _signal(signal: Signal) -> Json:
    leads = [{"name": lead.name, "unit": sample_unit(lead)} for lead in signal.leads]
    return {"rate": signal.rate, "leads": leads}


def _segment(block: Block, leads: slice, points_a_second: int, comparison: Comparison | None = None) -> Json:
    if block.gap is not None:
        return _span(block) | {"gap": block.gap, "leads": []}
    shown = Signal(block.signal.rate, block.signal.leads[leads])
    series = {"leads": Block(shown, block.start, block.counts[:, leads]).samples}
    if comparison:
        series["original"] = comparison.original_of(block)[:, leads]
    if (factor := math.ceil(block.signal.rate / points_a_second)) > 1 and len(block):
        kept = extremes(series["leads"], 2 * factor)
        series = {name: np.take_along_axis(samples, kept, axis=0) for name, samples in series.items()}
    return (
        _span(block)
        | {"gap": None}
        | {name: list(map(_floats, samples.T)) for name, samples in series.items()}
    )


def _annotations(block: Block) -> Json:
    rate = block.signal.rate
    return {
        "annotations": [
            {
                "start": one.sample / rate,
                "end": (one.sample + one.length) / rate,
                "text": one._words[:MAX_TEXT],
                "annotator": one.annotator,
                "note": is_note(one),
            }
            for one in block.annotations[:MAX_ANNOTATIONS]
        ]
    }


def _beats(buffer: SampleBuffer, start: int, end: int) -> list[tuple[int, Label]]:
    return [(beat.sample, beat.label) for beat in buffer.beats_between(start, end)]


def _labelled(beats: list[tuple[int, Label]], rate: float) -> Json:
    return {
        "beats": [(round(sample / rate, 3), label == "V") for sample, label in beats],
        "labels": "".join(label for _, label in beats),
    }


def _stored_events(review: Review, start: int, end: int) -> list[Json]:
    signal, events = review.signal, most_specific(review.events(start, end, MAX_EVENTS), review.end)
    return [_event(event, signal.rate, local_time(signal, event.start)) for event in events]


def _episode(episode: Episode, rate: float, now: float, shown: set[Event]) -> Json:
    return _event(episode.event, rate, episode.time) | {
        "id": episode.id,
        "run": episode.run,
        "explained": episode.event not in shown,
        "age": round(now - episode.raised_at, 1),
    }


def _event(event: Event, rate: float, time: datetime | None) -> Json:
    return {
        "kind": event.kind,
        "title": KINDS[event.kind].title,
        "urgency": KINDS[event.kind].urgency,
        "rank": urgency_rank(event.kind),
        "lead": event.lead,
        "index": event.index,
        "start": event.start / rate,
        "end": None if event.end is None else event.end / rate,
        "time": time and time.isoformat(timespec="milliseconds"),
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
