"""Each caption of a report against what its own strip shows, and against the monitor's findings."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx

from streamcoder import read
from streamcoder.monitor.findings import KINDS
from streamcoder.views.holter.report import Report
from streamcoder.views.text import duration
from tests.views.helpers import studied

SECOND = 100  # units of a strip
RECORDS = ["mitdb/207", "mitdb/208", "mitdb/201", "svdb/865", "other/data_101_6", "cudb/cu09", "nstdb/118e06"]


def seconds_of(text):
    hours, minutes, seconds = map(int, text.split(":"))
    return 3600 * hours + 60 * minutes + seconds


def captions_in(page):
    """Each with its time, the strip's leads, and the place and label of each beat in its shading."""
    for markup in re.findall("<figure>.*?</figure>", page, re.DOTALL):
        figure = ElementTree.fromstring(markup)
        texts = list(figure.iter("text"))
        beats = [(float(one.get("x")), one.text) for one in texts if one.get("class").startswith("beat")]
        leads = [one.text for one in texts if one.get("class") == "lead"]
        times = [seconds_of(one.text.removeprefix("at ")) for one in figure.iter("small")]
        for caption, time, band in zip(figure.iter("b"), times, figure.iter("rect"), strict=True):
            left = float(band.get("x"))
            right = left + float(band.get("width"))
            assert 0 < left < right <= 730, caption.text
            inside = [beat for beat in beats if left <= beat[0] <= right]
            beside = [beat for beat in beats if beat[0] < left][-1:] + [
                one for one in beats if one[0] > right
            ][:1]
            yield caption.text, time, leads, inside, beside, right >= 720


def check_ectopy(match, inside, beside, runs_on):
    label = match[1][0]
    count = {"beat": 1, "couplet": 2}.get(match[2]) or int(match[3])
    assert {own for _, own in inside} == {label}
    assert len(inside) == count or (runs_on and len(inside) < count)
    for x, own in beside:  # it is not part of something longer
        assert own != label or min(abs(x - at) for at, _ in inside) > 1.5 * SECOND
    if match[4] and not runs_on:
        assert 60 * SECOND * (count - 1) / (inside[-1][0] - inside[0][0]) == approx(int(match[4]), rel=0.03)


@pytest.mark.parametrize("name", RECORDS)
def test_every_caption_says_what_its_strip_shows(data, name):
    block = read(data / name)
    rate = block.signal.rate
    with studied(block) as record:
        report = Report(record)
        page = (
            re.sub(r"at \d\d:\d\d:\d\d", "at 0:00:00", report.html())
            if block.signal.start_time
            else report.html()
        )
        events = record.events(0, len(block) + 1)
    kinds = {kind.title: word for word, kind in KINDS.items()}
    checked = 0
    for caption, time, leads, inside, beside, runs_on in captions_in(page):
        checked += 1
        xs = [x for x, _ in inside]
        if match := re.fullmatch(
            r"(Ventricular|Supraventricular) (beat|couplet|run, (\d+) beats at (\d+) bpm)", caption
        ):
            check_ectopy(match, inside, beside, runs_on)
        elif match := re.fullmatch(r".* heart rate, (\d+) bpm", caption):
            tolerance = 0.02 if len(xs) == 9 else 0.3  # a slow rate's eight intervals do not fit
            assert 60 * SECOND / np.diff(xs).mean() == approx(int(match[1]), rel=tolerance), caption
        elif match := re.fullmatch(r"Longest RR interval, ([\d.]+) s", caption):
            assert len(xs) <= 2
            if not runs_on and len(xs) == 2:
                assert (xs[1] - xs[0]) / SECOND == approx(float(match[1]), abs=0.02)
        elif match := re.fullmatch(r"Not judged for (.*)", caption):
            assert report.summary["usable_seconds"] < report.summary["seconds"]
        elif caption != "The end of the longest RR interval":
            title, lead, length = re.fullmatch(
                r"(.*?)(?: on (\w+)[\w, ]*)? for ([^(]*?)(?: \(.*)?", caption
            ).groups()
            own = [one for one in events if one.kind == kinds[title] and one.lead == lead]
            if not block.signal.start_time:
                own = [one for one in own if int(one.start / rate) == time]
            assert length in [duration((one.end - one.start) / rate) for one in own], caption
            assert lead is None or any(shown.startswith(lead) for shown in leads)
            if title == "Atrial fibrillation":
                assert "S" not in [label for _, label in inside[1:-1]]
    assert checked >= 6


@pytest.mark.parametrize(("name", "label"), [("mitdb/207", "V"), ("other/data_101_6", "S")])
def test_stepping_stops_at_just_the_beats_and_runs_that_the_report_counts(data, name, label):
    def stops(kind):
        found = [-1]
        while (sample := record.nearest(kind, found[-1], backwards=False)) is not None:
            found.append(sample)
        return found[1:]

    with studied(read(data / name)) as record:
        summary = Report(record).summary
        marks = record.marks(record.start, record.end, 4096)
        assert len(stops(label)) == summary["beats"][label] == sum(n for _, word, n in marks if word == label)
        assert len(stops("VVV")) == summary["ventricular"]["runs"]
        assert summary["ventricular"]["longest_run"]["sample"] in (None, *stops("VVV"))
        for event in record.events(record.start, record.end):
            assert event.kind != "vf" or not any(event.start <= stop < event.end for stop in stops("VVV"))
