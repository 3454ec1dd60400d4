"""What a report believes, what it owns up to, and what it shows of notes and twelve leads."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from streamcoder import Annotation, read
from streamcoder.block import Block
from streamcoder.monitor import Beat, Event
from streamcoder.monitor.watcher import Observation
from streamcoder.record import RecordingRecord
from streamcoder.record.spool import SampleSpool
from streamcoder.signal import Lead, Signal
from streamcoder.views.holter.notes import MOST_NOTES
from streamcoder.views.holter.report import Report
from streamcoder.views.twelve_leads import derived_leads, shown_leads, with_derived
from tests.monitor.helpers import RATE, WAVES, as_block, during, ecg, steady, with_flutter
from tests.views.helpers import HOSTILE, report_of

TIMES = np.arange(1, 80, 0.8)
EIGHT = ["I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]


def report_with(samples, times, *events):
    """Of a monitor that has found beats at just these `times`."""
    block = as_block(samples)
    beats = [Beat("", round(time * RATE), False) for time in times]
    with RecordingRecord("record", SampleSpool(block.signal, 0)) as record:
        record.add(Observation("record", block.signal, block.end, block=block, findings=[*beats, *events]))
        report = Report(record)
        return report.summary, html.unescape(report.html())


def noise(start, end, lead):
    return Event("", "noise", start * RATE, end * RATE, start * RATE, index=lead)


def text_of(page):
    return " ".join(
        html.unescape(re.sub("<style>.*?</style>|<svg.*?</svg>|<[^>]*>", "", page, flags=re.S)).split()
    )


@pytest.mark.parametrize("saturated", [False, True])
def test_one_missed_beat_makes_no_extreme(saturated):
    samples = ecg(TIMES, 81)
    if saturated:
        samples[during(TIMES[50] - 0.4, TIMES[50] + 0.4)] = 5
    summary, _ = report_with(samples, np.delete(TIMES, 50))
    assert (summary["longest_pause"]["seconds"], summary["heart_rate"]["min"]) == (0.8, 75)


def test_a_blocked_beat_does():
    times = np.delete(TIMES, 50)
    summary, _ = report_with(ecg(times, 81) + ecg(TIMES[50:51], 81, WAVES[:1]), times)
    assert (summary["longest_pause"]["seconds"], summary["heart_rate"]["min"]) == (1.6, approx(66.7))


def test_noise_on_all_leads_makes_no_extreme_even_in_fibrillation():
    times = np.sort([*TIMES, *(TIMES[40:50] + 0.4)])
    af = Event("", "af", 0, 81 * RATE, 0)
    summary, _ = report_with(ecg(TIMES, 81), times, af, noise(30, 45, 0), noise(30, 45, 1))
    assert summary["heart_rate"]["max"] == 75


def test_each_leads_noise_has_its_own_length_and_what_was_not_judged_is_pointed_to():
    _, page = report_with(ecg(TIMES, 81), TIMES, noise(10, 18, 0), noise(15, 70, 1))
    assert "Noise on V1 for 55 s" in page and "Noise on II" not in page
    assert "leave out 3 s" in text_of(page) and "0:00:15 3 snoise" in text_of(page).replace("153", "15 3")
    assert re.search('id="unusable"[^>]*>Not judged for 3 s', page) and 'href="#unusable"' in page


def test_notes_have_their_strips_and_the_rhythm_at_that_moment():
    notes = (
        Annotation(10 * RATE, label="button"),
        Annotation(10 * RATE, text=HOSTILE),
        Annotation(12 * RATE, label="+", text="(N", annotator="atr"),
        Annotation(38 * RATE, text="dizzy"),
        Annotation(72 * RATE, text="removed"),
    )
    page = report_of(replace(as_block(with_flutter(30, 45, 60)), annotations=notes))
    section = page[page.index("<h2>Notes") : page.index("<h2>Strips")]
    assert section.count("<figure>") == 3 and "<img" not in page and "(N" not in section
    assert "button at 0:00:10: 75 bpm, no ectopic beats" in text_of(section)
    assert "dizzy at 0:00:38: ventricular fibrillation" in text_of(section)
    assert "removed (12 s after the end) at 0:00:59" in text_of(section)


def test_of_very_many_notes_the_rare_ones_are_shown():
    notes = [Annotation(50 * index, text="Sleep stage W") for index in range(MOST_NOTES + 20)]
    page = report_of(replace(as_block(steady(20)), annotations=(*notes, Annotation(7000, text="chest pain"))))
    assert "chest pain" in page and f"Of {MOST_NOTES + 21} notes" in page


def test_derived_leads_are_those_that_a_cart_stores(data):
    whole = read(data / "other/s0010_re")
    names = whole.signal.names
    eight = read(data / "other/s0010_re").samples[:, [names.index(name.lower()) for name in EIGHT]]
    signal = Signal(1000, tuple(Lead(f"ECG {name}", 2000) for name in EIGHT))
    assert [lead.label for lead in shown_leads(signal)][8:] == [
        f"{n} (derived)" for n in ("III", "aVR", "aVL", "aVF")
    ]
    assert np.abs(with_derived(signal, eight)[:, 8:] - whole.samples[:, 2:6]).max() < 0.003
    assert derived_leads(whole.signal) == derived_leads(Signal(1000, signal.leads[:7])) == []


def test_eight_leads_make_a_sheet_of_twelve(data):
    sheet = re.search('class="sideways">.*?</section>', report_of(read(data / "hospital/muse.xml")), re.S)[0]
    names = " ".join(re.findall('class="lead"[^>]*>(.*?)<', sheet))
    assert re.sub(r" \([\d.]+ mm/mV\)", "", names).replace(" (derived)", "*") == (
        "I aVR* V1 V4 II aVL* V2 V5 III* aVF* V3 V6 II"
    )
    assert 'width="255.0mm"' in sheet


def test_a_lead_of_another_scale_derives_nothing():
    leads = [Lead(name, 200) for name in EIGHT]
    signal = Signal(500, (Lead("I"), *leads[1:]))
    assert "Twelve leads" not in report_of(Block(signal, 0, np.zeros((5000, 8), np.int32)))
