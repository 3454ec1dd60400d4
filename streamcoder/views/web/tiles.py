"""What the page is sent of each stream: its state, its events, its alarms, and the news for its tile."""

import time
from itertools import groupby
from operator import attrgetter
from weakref import WeakKeyDictionary

from streamcoder.monitor.findings import KINDS, most_specific, urgency_rank
from streamcoder.record import Record, RecordingRecord
from streamcoder.record.alarms import Alarm
from streamcoder.record.history import History
from streamcoder.record.recent import RecentSamples
from streamcoder.signal import rhythm_lead
from streamcoder.views.clock import localised
from streamcoder.views.comparison import Comparison
from streamcoder.views.web.shapes import Json, event_json, labelled_beats, rounded, segment, signal_json, span

TILE_SECONDS = 24
TILE_POINTS = 180  # a second

_latest_tiles = WeakKeyDictionary[RecentSamples, tuple[int, Json]]()  # each with its number of blocks


def stream(record: Record, history: History, after: int, now: float, comparison: Comparison | None) -> Json:
    """With the news since the revision numbered `after`. Ages are seconds before `now`."""
    view: Json = {
        "name": record.name,
        "run": history.run,
        "stay": history.stay,
        "subject": history.subject,
        "ended": history.ended,
        "failure": history.failure,
        "link": history.link,
        "linkTrouble": history.link_trouble,
        "delay": history.delay,
        "behind": round(history.behind, 1),
        "age": None if history.arrived is None else round(now - history.arrived, 3),
        "heartRate": rounded(history.heart_rate),
        "scrollsBack": record.samples is not None,
    }
    if history.stay != record.stay:  # nothing of the last subject may be shown as the next one's
        return view | {"run": history.stay, "heartRate": None, "events": []}
    if isinstance(record, RecordingRecord):
        view["recording"] = _recording(record, comparison)
    if history.episodes_revision > after:
        view["events"] = _episodes(history, now)
    if history.recent and history.revision > after:
        view |= _shared_tile(history.recent, after)
    return view


def alarm(pending: Alarm) -> Json:
    event = pending.event
    return {
        "id": pending.id,
        "stream": event.stream,
        "stay": event.stay,
        "kind": event.kind,
        "title": KINDS[event.kind].title,
        "rank": urgency_rank(event.kind),
        "start": pending.seconds,
        "time": pending.time,
        "ended": pending.has_ended,
        "interrupted": pending.was_interrupted,
        "age": round(max(time.time() - pending.raised_at, 0), 1),
    }


def _episodes(history: History, now: float) -> list[Json]:
    recent = history.recent
    end = recent.end if recent else 0
    listed = []
    # Each run counts its samples anew, so an event can only explain those of its own.
    for _, of_one_run in groupby(history.episodes, key=attrgetter("run")):
        episodes = list(of_one_run)
        shown = set(most_specific((episode.event for episode in episodes), end))
        for episode in episodes:
            began = episode.time and localised(episode.time, episode.origin or episode.time)
            entry = event_json(episode.event, episode.rate, began)
            entry["placed"] = episode.is_placed
            entry["id"] = episode.id
            entry["run"] = episode.run
            entry["explained"] = episode.event not in shown
            entry["age"] = round(now - episode.raised_at, 1)
            listed.append(entry)
    return listed


def _shared_tile(recent: RecentSamples, after: int) -> Json:
    """All open pages lack the same blocks, so the first does the work for the others."""
    news = len(recent.since(after))
    made_for, tile = _latest_tiles.get(recent, (None, {}))
    if made_for != news:
        tile = _tile(recent, after)
        _latest_tiles[recent] = (news, tile)
    return tile


def _tile(recent: RecentSamples, after: int) -> Json:
    signal = recent.signal
    lead = rhythm_lead(signal.names)
    visible = recent.between(recent.end - recent.samples_in(TILE_SECONDS), recent.end)
    segments = [segment(kept.block, slice(lead, lead + 1), TILE_POINTS) for kept in visible.since(after)]
    beats = [(beat.sample, beat.label) for beat in visible.beats]
    trend = []
    for kept in recent.since(after):
        if kept.sr is not None or kept.block.gap is not None:
            trend.append([round(kept.block.end / signal.rate, 2), rounded(kept.sr)])
    return {
        **span(recent.start, recent.end, signal.rate),
        **labelled_beats(beats, signal.rate),
        "signal": signal_json(signal),
        "lead": lead,
        "segments": segments,
        "trend": trend,
    }


def _recording(record: RecordingRecord, comparison: Comparison | None) -> Json:
    rate = record.signal.rate
    view = span(record.start, record.end, rate)
    view["analysed"] = record.analysed / rate
    view["finished"] = record.finished
    view["signal"] = signal_json(record.signal)
    view["channels"] = record.others.names
    if comparison:
        view["comparison"] = _comparison(comparison, rate)
    return view


def _comparison(comparison: Comparison, rate: float) -> Json:
    view: Json = {
        "unit": comparison.unit,
        "compared": comparison.compared,
        "uncompared": comparison.uncompared,
        "unrelated": comparison.is_unrelated,
        "bounds": [{"text": str(one), "peak": one.max_error, "rms": one.rms} for one in comparison.bounds],
    }
    for name, (error, sample, lead) in {"peak": comparison.peak, "rms": comparison.rms}.items():
        view[name] = {"error": rounded(error), "at": sample / rate, "lead": lead}
    return view
