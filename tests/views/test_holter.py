"""The Holter figures against beats and events whose answers are known, and the report that shows them."""

import csv
import html
import io
import re
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import parse_qs
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcoder import read
from streamcoder.block import MISSING, Block
from streamcoder.monitor import Beat, Event
from streamcoder.monitor.watcher import Observation
from streamcoder.record import RecordingRecord, StoredSamples
from streamcoder.record.spans import Spans
from streamcoder.record.spool import SampleSpool
from streamcoder.signal import Lead, Signal
from streamcoder.views.clock import clock_lines
from streamcoder.views.holter.figures import HolterFigures
from streamcoder.views.holter.report import Report
from streamcoder.views.holter.rows import table_of
from streamcoder.views.holter.summary import as_csv, summarise
from tests.monitor.helpers import simulated
from tests.processes import ROOT
from tests.views.helpers import HOSTILE, report_of

SIGNAL = Signal(1000, (Lead("II", 200), Lead("V1", 200)))
RANGES = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9)).map(lambda pair: (pair[0], sum(pair))))


def event(kind, start, end, lead=None):
    return Event("", kind, 1000 * start, 1000 * end, 1000 * start, index=lead)


def study_of(times, labels=None, events=(), seconds=None, signal=SIGNAL, name="record"):
    labels = labels or "N" * len(times)
    beats = [Beat("", round(1000 * at), label == "V", label) for at, label in zip(times, labels, strict=True)]
    study = RecordingRecord(name, StoredSamples(signal, 0, round(1000 * (seconds or times[-1] + 1))))
    study.add(Observation(name, signal, 0, findings=[*beats, *events]))
    return study


def summary_of(*arguments, **options):
    with study_of(*arguments, **options) as study:
        return summarise(study.name, HolterFigures(study))


def figures_in(page):
    return re.findall("<figure>.*?</figure>", page, re.DOTALL)


@given(RANGES, RANGES)
def test_spans_are_sets_of_samples(one, other):
    def members(ranges):
        return {sample for start, end in ranges for sample in range(start, end)}

    assert members((Spans(one) & Spans(other)).ranges) == members(one) & members(other)
    assert members((Spans(one) - Spans(other)).ranges) == members(one) - members(other)
    assert Spans(one).within(5, 22) == len(members(one) & {*range(5, 22)})


def test_rates_are_the_least_mean_and_greatest_over_eight_intervals():
    times = np.cumsum([1] * 20 + [1.5] * 8 + [1] * 20 + [0.4] * 8 + [1] * 20)
    rate = summary_of(times)["heart_rate"]
    assert (rate["min"], rate["max"]) == (40, 150)
    assert rate["mean"] == pytest.approx(60 * 75 / (times[-1] - 1), abs=0.3)
    assert (rate["min_sample"], rate["max_sample"]) == (26_000, 53_600)


def test_singles_couplets_and_runs_are_counted_once_each():
    labels = "VNVVNNVVVNSNSSNVVVVVNSSSNV"
    summary = summary_of(np.arange(1, 27) / 2, labels)
    assert summary["beats"] == {"total": 26, "N": 8, "S": 6, "V": 12, "Q": 0}
    longest = {"beats": 5, "heart_rate": 120, "sample": 8000}
    assert summary["ventricular"] == {"singles": 2, "couplets": 1, "runs": 2, "longest_run": longest}
    assert [summary["supraventricular"][key] for key in ("singles", "couplets", "runs")] == [1, 1, 1]


def test_variability_is_of_normal_intervals_only():
    intervals = [0.8, 0.84] * 100
    intervals[50:52], intervals[120:122] = [0.5, 1.14], [1.64]  # a premature beat, and one that was missed
    labels = "N" * 50 + "V" + "N" * 148
    hrv = summary_of(np.cumsum(intervals), labels)["hrv"]
    assert hrv == {"sdnn": pytest.approx(20, abs=0.2), "rmssd": 40, "intervals": 195}
    assert summary_of(np.arange(1, 11))["hrv"] == {"sdnn": None, "rmssd": None, "intervals": 9}


@pytest.mark.parametrize(
    ("events", "usable", "pause", "slowest"),
    [
        ([event("gap", 41, 49)], 92, 1, 60),
        ([event("noise", 41, 47, 0), event("no_signal", 43, 49, 1)], 96, 1, 60),
        ([event("noise", 41, 49, 0)], 90, 1, 60),
        ([event("vf", 41, 49)], 100, 1, 60),
        ([event("pause", 40, 50), event("no_signal", 41, 49, 0), event("no_signal", 41, 49, 1)], 100, 10, 60),
    ],
)
def test_time_in_which_beats_cannot_be_told_is_no_pause(events, usable, pause, slowest):
    summary = summary_of([*range(1, 41), *range(50, 100)], events=events)
    assert (summary["usable_seconds"], summary["longest_pause"]["seconds"]) == (usable, pause)
    assert summary["heart_rate"]["min"] == slowest


@given(st.lists(st.floats(0.25, 3.9), min_size=2, max_size=14))
def test_the_mean_rate_lies_between_the_least_and_the_greatest(intervals):
    rate = summary_of(np.cumsum(intervals))["heart_rate"]
    if rate["min"] is None:  # only an interval that may hide a beat leaves the extremes unknown
        assert max(intervals) > 1.25 * min(intervals) and rate["max"] is None
    else:
        assert rate["min"] <= rate["mean"] <= rate["max"]


def test_beats_far_apart_are_no_run_and_none_is_premature_in_af():
    summary = summary_of([1, 3, 5, 6, 6.5, 7], "VVVSSS", [event("af", 6, 8)])
    assert (summary["ventricular"]["singles"], summary["beats"]["S"], summary["beats"]["N"]) == (3, 0, 3)


def test_the_report_shows_both_ends_of_a_long_pause_and_doubts_beats_that_are_all_wide():
    with study_of([1, 2, 3, 12, 13], "VVVVV", [event("pause", 3, 12)]) as study:
        page = Report(study).html()
    assert "Longest RR interval, 9.00 s" in page and "The end of the longest" in page
    assert "usual beats are wide" in page


def test_an_asystole_to_the_end_is_the_longest_pause():
    pause = summary_of(range(1, 21), events=[event("pause", 20, 60)], seconds=60)["longest_pause"]
    assert pause == {"seconds": 40, "sample": 20_000}


def test_the_af_burden_is_a_share_of_the_usable_time():
    summary = summary_of(range(1, 80), events=[event("af", 10, 30), event("gap", 80, 100)], seconds=100)
    assert (summary["af_burden"], summary["events"]["af"]) == (25, {"count": 1, "seconds": 20})


def test_hours_follow_the_clock_and_a_long_gap_is_one_row():
    signal = replace(SIGNAL, start_time=datetime(2026, 3, 1, 22, 45))
    times = [*range(1, 5000), *range(90_000, 91_000)]
    summary = summary_of(times, events=[event("gap", 5000, 90_000)], signal=signal)
    assert [hour["start"] // 1000 for hour in summary["hours"]] == [0, 900, 4500, 8100, 87_300, 90_900]
    assert [hour["beats"]["total"] for hour in summary["hours"]] == [899, 3600, 500, 0, 900, 100]
    assert sum(hour["usable_seconds"] for hour in summary["hours"]) == summary["usable_seconds"] == 6000


def test_the_clock_changes_to_summer_time(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    try:
        signal = replace(SIGNAL, start_time=datetime(2026, 3, 28, 12, tzinfo=UTC))
        lines = clock_lines(signal, 0, 3 * 86_400_000)
    finally:
        monkeypatch.undo()
        time.tzset()
    assert [(start, offset) for start, _, _, offset in lines] == [(0, 3600), (13 * 3600, 7200)]


def test_the_spool_gives_back_any_counts_and_gaps():
    counts = np.random.default_rng(0).integers(MISSING, 2**31, (20_000, 2), np.int32)
    with SampleSpool(SIGNAL, 5) as spool:
        spool.add(Block(SIGNAL, 5, counts))
        spool.add(Block.missing(SIGNAL, 20_005, 10**12, "off"))
        *blocks, gap = spool.between(4000, 30_000)
    assert np.array_equal(np.concatenate([block.counts for block in blocks]), counts[3995:])
    assert (gap.start, gap.end, gap.gap) == (20_005, 30_000, "off")


def test_the_report_has_figures_trends_and_strips_that_its_links_lead_to():
    block, truth = simulated(150)
    page = report_of(*block.pieces(1000))
    assert f"<th>All</th><td>{len(truth)}</td>" in page
    assert f"<th>Ventricular (V)</th><td>{sum(beat.ectopic for beat in truth)} <small>" in page
    assert page.count('<div class="trend">') == 4 and "usual beats are wide" not in page
    strips = [ElementTree.fromstring(figure) for figure in figures_in(page)]
    lines = [[path for path in strip.iter("path") if path.get("class") == "line"] for strip in strips]
    assert all([len(path.get("d").split()) > 1000 for path in own] == [True, True] for own in lines)
    linked = {*re.findall('href="#(.*?)"', page)}
    assert (
        linked
        == {"min", "mean", "max", "longest", "V-singles", "noise", "unusable"}
        <= {*re.findall(' id="(.*?)"', page)}
    )


def test_a_strip_is_to_scale():
    counts = np.zeros((7000, 1), np.int32)
    counts[1000:2000] = 300  # 1.5 mV for a second
    page = report_of(Block(replace(SIGNAL, leads=SIGNAL.leads[:1]), 0, counts))
    path = re.findall('<path class="line" d="(.*?)"', page)[-1]
    xs, ys = np.array(re.findall(r" ([\d.]+),([\d.]+)", path), float).T
    assert (np.ptp(xs[ys == ys.min()]) / 4, np.ptp(ys) / 4) == pytest.approx((25, 15), abs=0.3)
    assert 'viewBox="0 0 720 ' in page and "max-width: 180mm" in page


def test_twelve_leads_are_shown_in_their_usual_order():
    page = report_of(read("sim:?leads=12&seconds=10"))
    twelve = re.search('class="sideways">.*?</section>', page, re.DOTALL)[0]
    assert (
        " ".join(re.findall('class="lead"[^>]*>(.*?)<', twelve))
        == "I aVR V1 V4 II aVL V2 V5 III aVF V3 V6 II"
    )


@pytest.mark.parametrize("length", [1, 700, 20_000])
def test_a_recording_without_beats_still_shows_its_trace(length):
    page = report_of(Block(SIGNAL, 10**9, np.zeros((length, 2), np.int32)))
    assert "recording's start" in html.unescape(page)


def test_names_stay_text_in_report_table_and_spreadsheet():
    signal = Signal(360, (Lead(HOSTILE),))
    summary = summary_of([1], signal=signal, name=f"=1+1,{HOSTILE}")
    failed = {"name": HOSTILE, "error": HOSTILE}
    for page in (
        report_of(Block.missing(signal, 0, 10**10, HOSTILE), name=HOSTILE),
        table_of(HOSTILE, [summary, failed], {}),
    ):
        assert "&lt;img" in page
        assert not re.search("<img|<script|http|\x1b", page)
    first, second = csv.DictReader(io.StringIO(as_csv([summary, failed])))
    assert (first["name"][:6], first["beats.total"], first["error"], second["beats.total"]) == (
        "'=1+1,",
        "1",
        "",
        "",
    )


@pytest.mark.parametrize("served", [False, True])
def test_names_and_causes_are_shown_as_they_were_written(served):
    text = """<b>"a" & 'b'</b> {{ 6 * 7 }} &amp;"""
    noise = replace(event("noise", 2, 5, lead=0), lead=text, evidence={"cause": text})
    with study_of(range(1, 20), events=[noise], signal=Signal(1000, (Lead(text, 200),)), name=text) as study:
        page = Report(study, served).html()
    assert html.unescape(re.search("<title>([^<]*)</title>", page)[1]) == text
    assert html.unescape(re.search("<h1>([^<]*)</h1>", page)[1]) == text
    strip = ElementTree.fromstring(next(one for one in figures_in(page) if 'id="noise"' in one))
    assert strip.find(".//b[@id='noise']").text == f"Noise on {text} for 3 s ({text})"
    assert strip.find(".//text[@class='lead']").text == text
    assert strip.find(".//b[@id='noise']").text in [title.text for title in strip.findall(".//rect/title")]
    streams = {parse_qs(link.get("href").removeprefix("./#"))["stream"][0] for link in strip.iter("a")}
    assert streams == ({text} if served else set())


def test_jinja2_is_not_imported_until_a_page_is_made():
    modules = "streamcoder.views.holter.report, streamcoder.views.holter.rows"
    program = f"import sys, {modules}; assert 'jinja2' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_the_report_shows_a_few_of_very_many_events():
    kinds = ["vt", "af", "noise"]
    events = [
        event(kinds[n % 3], 100 * n, 100 * n + 9 + n % 7, 0 if n % 3 == 2 else None) for n in range(600)
    ]
    with study_of(range(1, 60_000), events=events) as study:
        page = Report(study).html()
    assert page.count("<figure>") <= 3 + 2 + 1 + 4
    assert page.count("Ventricular tachycardia for 15 s</b>") == 3
    assert "Noise</b></a></th><td>200 " in page


def test_the_figures_of_record_208_are_those_of_its_reference(data):
    block = read(data / "mitdb/208")
    page = report_of(block)
    reference = sum(one.label == "V" for one in block.annotations)
    ventricular, mean = (
        int(re.search(f"{name}.*?<td>([\\d]+)", page)[1]) for name in (r"Ventricular \(V\)", "Mean")
    )
    assert (ventricular, mean) == (pytest.approx(reference, rel=0.03), 98)
