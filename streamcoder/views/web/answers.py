"""The answers about one stream: its trace and other channels, a segment's atoms, and an overview."""

import math
import time

import numpy as np

from streamcoder.block import Block, sample_unit
from streamcoder.monitor.findings import most_specific
from streamcoder.monitor.sparsity import explain
from streamcoder.record import Record, RecordingRecord
from streamcoder.record.history import History
from streamcoder.record.recent import BEAT_DELAY
from streamcoder.record.seekable import ChannelPiece
from streamcoder.record.writing import is_note, place_of
from streamcoder.views.clock import clock_lines, is_dated, local_time
from streamcoder.views.comparison import Comparison
from streamcoder.views.text import note_text
from streamcoder.views.web.shapes import (
    TRACE_LEADS,
    Json,
    event_json,
    floats,
    labelled_beats,
    rounded,
    segment,
    signal_json,
    span,
)

TRACE_POINTS = 1000  # a second
CHANNEL_POINTS = 3000  # in an answer
PUSHED_SECONDS = 20  # at most, in one update
PIECE_SECONDS = 2  # of stored samples: the page draws whole pieces
ATOM_POINTS = 1000  # a segment
TREND_POINTS = 1000  # at most
MAX_EVENTS = 1000
MAX_ANNOTATIONS = 2000  # of a segment


def trace(record: Record, start: int, end: int, first_lead: int, comparison: Comparison | None) -> Json:
    """The segments from sample `start` up to `end`, of as many leads as the page shows at once."""
    signal = record.signal
    rate = signal.rate
    run = record.history.run
    # Before the beats are read, so that it never claims more than they show.
    analysed = None
    if isinstance(record, RecordingRecord) and not record.finished:
        analysed = record.analysed / rate

    stored, recent = record.stored_and_recent(start, end)
    blocks: list[Block] = []
    for block in stored:
        if block.gap is None:
            blocks += block.pieces(round(PIECE_SECONDS * rate))
        else:
            blocks.append(block)
    blocks += recent

    beats = []
    if stored:
        beats = record.beats(blocks[0].start, blocks[-1].end)
    elif recent:
        # The page asks only for new blocks, but the beats of those before may have come only now.
        earliest = max(blocks[0].start - round(BEAT_DELAY * rate), record.start)
        beats = record.beats(earliest, blocks[-1].end)

    return {
        **span(record.start, record.end, rate),
        **labelled_beats(beats, rate),
        "signal": signal_json(signal),
        "run": run,
        "analysed": analysed,
        "segments": _segments(blocks, first_lead, comparison),
        "events": _stored_events(record, start, end) if stored else [],  # the page has the recent ones
    }


def latest_trace(record: Record, history: History, after: int, first_lead: int) -> Json | None:
    """The segments that came after that revision of the board, from memory. Of very many, the newest."""
    recent = history.recent
    if recent is None or history.stay != record.stay or first_lead >= len(recent.signal.leads):
        return None
    newest = recent.between(recent.end - recent.samples_in(PUSHED_SECONDS), recent.end)
    blocks = [kept.block for kept in newest.since(after)]
    return {
        "run": history.run,
        "lead": first_lead,
        "segments": _segments(blocks, first_lead, comparison=None),
    }


def atoms(block: Block, lead: int) -> Json:
    """One lead of one segment, and the atoms that make it up."""
    stride = math.ceil(len(block) / ATOM_POINTS)
    found = []
    for label, coefficient, samples in explain(block, lead):
        found.append(
            {"label": label, "coefficient": rounded(coefficient), "samples": floats(samples[::stride])}
        )
    return {
        **span(block.start, block.end, block.signal.rate),
        "length": len(block),
        "samples": floats(block.samples[::stride, lead]),
        "atoms": found,
    }


def overview(record: Record, start: int, end: int) -> Json:
    """The trends, marks and events from sample `start` up to `end`, and the extent and clock of the whole."""
    signal = record.signal
    rate = signal.rate
    first = record.start
    last = record.end
    # A power of two, so that the bins stay put as the range moves.
    step = 1 << (max(end - start, 0) // TREND_POINTS).bit_length()
    trend = []
    for bin_start, bin_end, *values in record.trend(start, end, step):
        figures = [None if value is None else round(value, 1) for value in values]
        trend.append([round(bin_start / rate, 2), round(bin_end / rate, 2), *figures])
    marks = [(round(at / rate, 2), label, count) for at, label, count in record.marks(start, end, 2 * step)]
    clock = {
        "lines": clock_lines(signal, first, last),
        "dated": is_dated(signal),
        "zoned": bool(signal.start_time and signal.start_time.tzinfo),
    }
    return {
        **span(first, last, rate),
        "clock": clock,
        "step": step / rate,
        "trend": trend,
        "marks": marks,
        "events": _stored_events(record, start, end + 1),
    }


def _segments(blocks: list[Block], first_lead: int, comparison: Comparison | None) -> list[Json]:
    leads = slice(first_lead, first_lead + TRACE_LEADS)
    return [
        segment(block, leads, TRACE_POINTS, comparison) | {"annotations": _annotations(block)}
        for block in blocks
    ]


def _annotations(block: Block) -> list[Json]:
    samples = range(block.start, block.end)
    listed = []
    for annotation in block.annotations[:MAX_ANNOTATIONS]:
        place = place_of(annotation, samples)
        entry = span(place, place + annotation.length, block.signal.rate)
        entry["text"] = note_text(annotation, samples, block.signal.rate)
        entry["annotator"] = annotation.annotator
        entry["note"] = is_note(annotation)
        listed.append(entry)
    return listed


def _stored_events(record: Record, start: int, end: int) -> list[Json]:
    signal = record.signal
    if isinstance(record, RecordingRecord):
        events = most_specific(record.events(start, end, MAX_EVENTS), record.end)
        return [event_json(event, signal.rate, local_time(signal, event.start)) for event in events]

    # A replay's clock says nothing of how long ago an event was raised.
    raised_at = record.raising_times(start, end, MAX_EVENTS)
    listed = []
    for event in most_specific(raised_at, record.end):
        age = round(max(time.time() - raised_at[event], 0), 1)
        listed.append(event_json(event, signal.rate, local_time(signal, event.start)) | {"age": age})
    return listed


def channel(piece: ChannelPiece) -> Json:
    """A fast one is given by its least and greatest values in turn, so that no spike is lost."""
    block, column = piece
    signal = block.signal
    values = block.samples[:, column]
    step = 1 / signal.rate
    stride = math.ceil(len(values) / CHANNEL_POINTS)
    if stride > 2:
        groups = values[: len(values) // stride * stride].reshape(-1, stride)
        values = np.column_stack([np.fmin.reduce(groups, axis=1), np.fmax.reduce(groups, axis=1)]).ravel()
        step *= stride / 2
    lead = signal.leads[column]
    unit = sample_unit(lead)
    if lead.unit == "uV" and lead.counts_per_mv:
        values = 1000 * values
        unit = "µV"
    return {"unit": unit, "start": block.start / signal.rate, "step": step, "values": floats(values)}
