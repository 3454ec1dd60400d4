import json
import re
import tracemalloc
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pytest

from streamcoder import Thresholds, open_source
from streamcoder.block import MISSING, Block
from streamcoder.cli.view import Viewing
from streamcoder.monitor import Beat, Event, Sparsity
from streamcoder.monitor.findings import KINDS
from streamcoder.record import board as module
from streamcoder.record import history
from streamcoder.signal import Lead, Signal
from streamcoder.stream.protocol import MAX_STREAMS
from streamcoder.views.holter.report import Report
from streamcoder.views.web.server import WebServer

WEEK = 7 * 86400


def floats(text):
    return np.frombuffer(b64decode(text), "<f4")


def event_at(second, kind="pause"):
    return Event("bed", kind, second * 360, None, second * 360)


def only_stream(ask, **query):
    [stream] = ask("streams", **query)["streams"]
    return stream


def test_a_stream_shows_before_its_data_and_after_its_end(state, ask, play):
    state.begin("bed")
    state.observe("bed", None, [event_at(0, "stale")], None)
    assert only_stream(ask)["age"] is None
    play("bed", 0, 1)
    state.end("bed")
    stream = only_stream(ask)
    assert (stream["ended"], stream["end"], stream["events"][0]["end"]) == (True, 1, 1)
    play("bed", 1, 2)
    assert not only_stream(ask)["ended"]


def test_only_news_is_sent_and_a_slow_browser_skips_ahead(ask, play):
    play("bed", 0, 3)
    first = ask("streams")
    cursor = {"board": first["board"], "after": first["after"]}
    assert "segments" not in only_stream(ask, **cursor)
    play("bed", 3, 4)
    assert [segment["start"] for segment in only_stream(ask, **cursor)["segments"]] == [3]
    assert len(only_stream(ask, board="another", after=99)["segments"]) == 4
    play("bed", 4, 100)
    assert [segment["start"] for segment in only_stream(ask, **cursor)["segments"]] == list(range(76, 100))


def test_samples_come_in_millivolts_or_counts_with_missing_ones_marked(state, ask):
    signal = Signal(100, (Lead("a", 2.0, 10, "uV"), Lead("b")))
    state.observe("bed", Block(signal, 10**12, np.array([[2010, 7], [MISSING, 8]], np.int32)), [], None)
    trace = ask("trace", stream="bed", start=10**10, end=10**10 + 1, lead=0)
    assert [lead["unit"] for lead in trace["signal"]["leads"]] == ["mV", "counts"]
    np.testing.assert_equal([floats(lead) for lead in trace["segments"][0]["leads"]], [[1, np.nan], [7, 8]])


def test_thinning_keeps_a_spike_of_one_sample(state, ask):
    counts = np.zeros((8001, 1), np.int32)
    counts[4000], counts[4001] = 900, -300
    state.observe("bed", Block(Signal(8000, (Lead("a"),)), 0, counts), [], None)
    thinned = floats(only_stream(ask)["segments"][0]["leads"][0])
    assert len(thinned) < 200
    assert thinned[thinned != 0].tolist() == [900, -300]
    assert thinned.argmax() / len(thinned) == pytest.approx(0.5, abs=0.01)


def test_late_beats_and_the_mean_sr_are_passed_on(state, ask, pulses):
    first, second = pulses(0, 2)
    state.observe(
        "bed", first, [Sparsity("bed", "", lead, 0, 360, sr) for lead, sr in enumerate([10, 30])], None
    )
    state.observe("bed", second, [Beat("bed", 180, True)], float("nan"))
    stream = only_stream(ask)
    assert (stream["trend"], stream["beats"], stream["heartRate"]) == ([[1, 20]], [[0.5, True]], None)
    assert ask("trace", stream="bed", start=1, end=2, lead=0)["beats"] == [[0.5, True]]


def test_an_event_that_ends_stays_one_event(state, ask, play):
    play("bed", 0, 5)
    state.observe("bed", None, [event_at(1)], None)
    [raised] = only_stream(ask)["events"]
    state.observe("bed", None, [replace(event_at(1), end=720)], None)
    [ended] = only_stream(ask)["events"]
    assert (ended["id"], raised["end"], ended["end"]) == (raised["id"], None, 2)


def test_an_event_explains_none_of_a_later_run(state, ask, play):
    for kinds in (["vf", "shape"], ["vt"]):
        play("bed", 0, 10)
        state.observe("bed", None, [Event("bed", kind, 360, 3000, 720) for kind in kinds], None)
    explained = {event["kind"]: event["explained"] for event in only_stream(ask)["events"]}
    assert explained == {"vf": False, "shape": True, "vt": False}


def test_a_strip_outlasts_the_recent_samples_and_a_restart(state, ask, play):
    play("bed", 0, 21)
    state.observe("bed", None, [event_at(20)], None)
    play("bed", 21, 700)
    query = {"stream": "bed", "start": 0, "end": 60, "lead": 0}
    assert ask("trace", **query)["segments"] == []
    play("bed", 0, 1, signal=Signal(250, (Lead("other"),)))
    stream = only_stream(ask)
    strip = ask("trace", **query, event=stream["events"][0]["id"])
    assert (strip["start"], strip["end"], len(strip["segments"]), strip["signal"]["rate"]) == (
        15,
        35,
        20,
        360,
    )
    assert (stream["signal"]["rate"], stream["events"][0]["end"]) == (250, 700)


def test_the_strip_of_a_long_gap_shows_what_came_before(state, ask, play, signal):
    play("bed", 0, 10)
    state.observe("bed", Block.missing(signal, 3600, WEEK * 360, "link lost"), [event_at(10, "gap")], None)
    state.observe("bed", None, [], None)
    play("bed", WEEK + 10, WEEK + 12)
    event = only_stream(ask)["events"][0]["id"]
    strip = ask("trace", stream="bed", event=event, start=0, end=60, lead=0)
    assert [segment["gap"] for segment in strip["segments"]] == [None] * 5 + ["link lost"]


def test_memory_is_bounded_and_an_open_event_is_not_forgotten(state, pulses):
    signal = Signal(1000, (Lead("a"),) * 12)
    state.observe("bed", None, [event_at(0, "no_signal")], None)
    for block in pulses(0, 400, signal):
        state.observe("bed", block, [Event("bed", "noise", block.start, block.end, block.end)], None)
    kept = state.histories["bed"]
    strips = [episode.strip for episode in kept.episodes if episode.strip]
    assert 8e6 < 4 * 12 * (kept.recent.end - kept.recent.start) < 9e6
    assert 7e6 < sum(4 * 12 * (strip.end - strip.start) for strip in strips) < 9e6
    assert len(kept.episodes) == history.MAX_ENDED + 1
    assert kept.episodes[0].event.kind == "no_signal"


def test_a_growing_strip_pushes_out_the_oldest_and_complete_ones_are_left_alone(state, pulses):
    for second, block in enumerate(pulses(0, 400, Signal(1000, (Lead("a"),) * 12))):
        before = state.histories.get("bed")
        noise = [Event("bed", "noise", block.start, block.end, block.end)] * (second in range(10, 300, 30))
        state.observe("bed", block, noise, None)
    episodes = state.histories["bed"].episodes
    assert [len(one.strip.blocks) if one.strip else 0 for one in episodes] == [0] + [20] * 9
    assert episodes is before.episodes


def test_an_ended_stream_is_the_first_to_make_way(state):
    for number in range(MAX_STREAMS):
        state.begin(str(number))
    state.end("7")
    state.begin("new")
    assert state.histories.keys() == {*map(str, range(MAX_STREAMS)), "new"} - {"7"}


def test_atoms_add_up_to_a_segment_however_the_blocks_were_cut(state, ask, real_ecg):
    for block in Block(Signal(360, (Lead("MLII", 200, 1024),)), 0, real_ecg[:1500, None]).pieces(700):
        state.observe("bed", block, [], None)
    answer = ask("atoms", stream="bed", at=2, lead=0)
    millivolts = (real_ecg[500:1000] - 1024) / 200
    np.testing.assert_allclose(floats(answer["samples"]), millivolts, atol=1e-6)
    assert np.std(sum(floats(atom["samples"]) for atom in answer["atoms"]) - millivolts) < 0.03


@pytest.mark.parametrize(
    ("change", "status"),
    [({"stream": "?"}, 404), ({"event": "?"}, 404), ({"lead": 2}, 400), ({"start": "nan", "at": "x"}, 400)],
)
@pytest.mark.parametrize("route", ["trace", "atoms"])
def test_bad_questions_are_refused(ask, play, route, change, status):
    play("bed", 0, 1)
    assert ask(route, **{"stream": "bed", "start": 0, "end": 1, "at": 0, "lead": 0} | change) == status


def test_open_events_are_kept_however_many(state, ask):
    state.observe("bed", None, [Event("bed", "noise", 0, None, 0, "a", index=n) for n in range(256)], None)
    assert len(only_stream(ask)["events"]) == 256


def test_every_stream_of_a_full_daemon_keeps_its_samples_and_alarms(state, pulses):
    names = [f"bed{n}" for n in range(MAX_STREAMS)]
    for name in names:
        state.observe(name, None, [event_at(0)], None)
    for block in pulses(0, 3):
        for name in names:
            state.observe(name, block, [], None)
    kept = state.histories
    assert list(kept) == names
    assert {(one.recent.start, one.recent.end, one.episodes[0].event.end) for one in kept.values()} == {
        (0, 1080, None)
    }


def test_the_streams_share_the_stated_memory(state, pulses, monkeypatch):
    monkeypatch.setattr(module, "MEMORY_BYTES", 4_000_000)
    tracemalloc.start()
    for name in map(str, range(16)):  # each fills its share, and then has to give up some of it
        for second, block in enumerate(pulses(0, 200)):
            noise = [Event(name, "noise", block.start, block.end, block.end)] * (second % 25 == 0)
            state.observe(name, block, [Beat(name, block.start, False), *noise], None)
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    kept = [segment.block for one in state.histories.values() for segment in one.recent.blocks]
    assert 1_250_000 < sum(block.counts.nbytes for block in kept) < used < 4_000_000


def test_the_page_offers_every_kind_that_can_be_looked_for(server, get, ask, play):
    play("bed", 0, 1)
    select = re.search('<select id="kind".*?</select>', get(server, "/").body.decode(), re.DOTALL)[0]
    kinds = re.findall('value="(.*?)"', select)
    assert kinds == ["any", *KINDS, "V", "VV", "VVV", "S", "note"]
    assert all(ask("next", stream="bed", kind=kind, after=0) == {"at": None} for kind in kinds)
    assert ask("next", stream="bed", kind="' OR 1", after=0) == ask("overview", stream="bed", end=1e99) == 400


def test_the_next_event_is_never_one_that_another_explains(state, ask, play):
    play("bed", 0, 30)
    spans = {"vf": (5, 15), "shape": (6, 14), "slow": (20, 25)}
    state.observe(
        "bed", None, [replace(event_at(at, kind), end=360 * end) for kind, (at, end) in spans.items()], None
    )
    assert [ask("next", stream="bed", after=at)["at"] for at in (0, 5, 20)] == [5, 20, None]
    assert ask("next", stream="bed", before=20)["at"] == 5
    assert [one["kind"] for one in ask("overview", stream="bed")["events"]] == ["vf", "slow"]


def test_couplets_and_runs_are_found_by_their_first_beat(state, ask, play):
    play("bed", 0, 30)
    beats = [Beat("bed", 360 * at, label == "V", label) for at, label in enumerate("NVNVVSVVVVNVV")]
    state.observe("bed", None, beats, None)
    assert [ask("next", stream="bed", kind="VV", after=at)["at"] for at in (0, 3, 6, 11)] == [3, 6, 11, None]
    assert [ask("next", stream="bed", kind="VVV", before=at)["at"] for at in (20, 6)] == [6, None]


def test_the_page_steps_to_just_the_runs_that_the_report_counts(data, get):
    with (
        open_source(data / "mitdb/208") as source,
        Viewing(source, None, None, None, Thresholds()) as viewing,
    ):
        viewing.board.asked.set()
        viewing.analyse()
        counted = Report(viewing.record).summary["ventricular"]
        with WebServer(":0", viewing.page) as server:
            for kind, number in {"VVV": counted["runs"], "VV": counted["runs"] + counted["couplets"]}.items():
                places = [-1]
                while places[-1] is not None:
                    answer = get(server, f"/api/next?stream=208&kind={kind}&after={places[-1]}")
                    places.append(json.loads(answer.body)["at"])
                assert len(places) - 2 == number
    assert counted["couplets"] > 100


def test_slow_beats_and_those_in_fibrillation_make_no_run(state, ask, play):
    play("bed", 0, 60)
    beats = [Beat("bed", 360 * at, True) for at in (1, 3, 5, 21, 22, 23, 40, 42, 43, 44)]
    state.observe("bed", None, [*beats, replace(event_at(20, "vf"), end=360 * 30)], None)
    assert ask("next", stream="bed", kind="VVV", after=0) == {"at": 42}
    assert ask("next", stream="bed", kind="VV", before=42) == {"at": None}
