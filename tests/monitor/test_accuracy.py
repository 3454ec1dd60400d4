"""Floors under the documented figures, and faults that were once seen.

The shipped networks were trained on most of these records, so the tests guard the code and prove no accuracy.
"""

import json
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from streamcoder import ArraySource, open_source, read
from streamcoder.block import Block
from streamcoder.signal import Lead, Signal
from tests.monitor.helpers import RATE, beats_in, decoded, events, excerpt, kinds, simulated, watch
from tools.benchmarks.monitor import (
    ALARMS,
    count_af,
    count_beats,
    episode_delays,
    f1,
    is_sounded,
    noise_shares,
)
from tools.training.records import Rhythm, names_in, read_record


def raised_at(record, kind, offset=0):
    return [offset + event.raised / record.rate for event in events(record.findings(), kind)]


@pytest.mark.parametrize(("rate", "leads"), [(100, 1), (128, 2), (250, 3), (360, 2), (500, 12), (2000, 1)])
@pytest.mark.parametrize("scale_is_known", [True, False])
def test_the_simulators_beats_and_noise_burst_are_found(rate, leads, scale_is_known):
    block, truth = simulated(60, rate, leads)
    if not scale_is_known:
        block = Block(Signal(rate, (Lead("raw"),) * leads), 0, block.counts * 37 + 20_000)
    findings = watch(block)
    assert [beat.sample / rate for beat in beats_in(findings)] == approx(
        [beat.time for beat in truth], abs=0.05
    )
    assert [beat.ectopic for beat in beats_in(findings)] == [beat.ectopic for beat in truth]
    assert kinds(findings) == {"noise"}


def test_real_beats_agree_with_another_detector(real_ecg):
    from sleepecg import compare_heartbeats, detect_heartbeats

    block = decoded(Block(Signal(RATE, (Lead("MLII", 200.0, 1024),)), 0, real_ecg[:, None]))
    beats = beats_in(watch(block))
    found = np.array([beat.sample for beat in beats])
    both, only_ours, only_theirs = map(len, compare_heartbeats(found, detect_heartbeats(real_ecg, RATE), 54))
    assert only_theirs <= 0.015 * both
    # The database's annotations of these minutes have 509 beats, 93 of them ventricular and some fused.
    assert both + only_ours == approx(509, abs=12)
    assert 85 <= sum(beat.ectopic for beat in beats) <= 125


def test_beats_of_hard_records(data):
    counts = Counter()
    for name in ("106", "108", "203", "208", "209", "223"):
        record = excerpt(f"mitdb/{name}", 300, 720).decoded("plain")
        counts.update(count_beats(record, record.findings()))
    assert f1(counts, "beat") > 0.995
    assert f1(counts, "V") > 0.9
    assert f1(counts, "S") > 0.7


def test_beats_at_a_low_rate(data):
    record = excerpt("other/800", 0, 900).decoded("plain")
    assert f1(count_beats(record, record.findings()), "beat") > 0.997


def test_paroxysmal_atrial_fibrillation_is_covered_and_has_no_early_beats(data):
    record = read_record("other/data_101_6")
    findings = record.findings()
    counts = count_af(record.rhythm, findings, record.rate)
    lengths = [end - start for start, end in record.spans(Rhythm.AF)]
    lasting = sum(length for length in lengths if length > 10 * record.rate)  # two others have 3 and 5 s
    assert counts["af hits"] > 0.95 * lasting and counts["af false"] < 0.05 * counts["no af"]
    # The first few beats of an episode cannot yet be told from premature ones.
    settled = [(start + 5 * record.rate, end) for start, end in record.spans(Rhythm.AF)]
    labels = {
        beat.label for beat in beats_in(findings) for start, end in settled if start < beat.sample < end
    }
    assert labels == {"N"}


@pytest.mark.parametrize("name", ["118e06", "118e00"])
def test_noisy_time_is_flagged_and_raises_no_alarm(data, name):
    record = read_record(f"nstdb/{name}").decoded("plain")
    findings = record.findings()
    noisy, clean = noise_shares(record, findings)
    assert noisy > 0.97
    assert clean < 0.03
    assert not events(findings, *ALARMS, "shape", "fast", "no_signal")


@pytest.mark.parametrize(
    ("name", "start"), [("vfdb/418", 780), ("vfdb/426", 540), ("vfdb/426", 1740), ("cudb/cu07", 100)]
)
def test_fibrillation_and_flutter_are_named_within_ten_seconds(data, name, start):
    record = excerpt(name, start, start + 180).decoded("plain")
    [delay] = episode_delays(record, record.findings()).values()
    assert delay <= 10


@pytest.mark.parametrize("lead", [None, 0, 1])
def test_a_record_with_artefacts_and_a_faint_lead_raises_no_alarm(data, lead):
    record = read_record("mitdb/101")
    assert not events((record if lead is None else record.lead(lead)).findings(), *ALARMS)


def test_decoded_it_raises_no_alarm_and_no_lesser_event_on_both_leads(data):
    findings = excerpt("mitdb/101", 0, 1080).decoded("plain").findings()
    assert not events(findings, *ALARMS, "shape", "fast", "no_signal")


def test_true_ventricular_tachycardia_alarms_sound(data):
    records = [read_record(name) for name in names_in("alarms") if name.startswith("alarms/v")]
    sounded = Counter(record.verdict[1] for record in records if is_sounded(record, record.findings()))
    assert sounded["1"] >= 36 and sounded["0"] <= 20


def test_asystole_after_fibrillation_is_a_pause_in_time(data):
    record = excerpt("vfdb/423", 840, 1380)
    assert any(1361 < second < 1368 for second in raised_at(record, "pause", 840))
    assert events(record.findings(), "vf")[-1].end / record.rate + 840 < 1362


def test_fibrillation_is_neither_a_pause_nor_slow(data):
    assert not events(read_record("cudb/cu07").findings(), "pause", "slow")


@pytest.mark.parametrize(("name", "start", "onset"), [("mitdb/207", 0, 41), ("vfdb/615", 540, 605)])
def test_the_onset_of_flutter_or_tachycardia_is_named(data, name, start, onset):
    record = excerpt(name, start, onset + 20)
    assert any(
        onset < second < onset + 10 for kind in ("vf", "vt") for second in raised_at(record, kind, start)
    )


def test_a_qrs_complex_that_shrinks_is_no_pause(data):
    assert not events(read_record("mitdb/231").lead(1).findings(), "pause")


@pytest.mark.parametrize("name", ["switch_on_spike.csv", "amplified_volts.txt"])
def test_a_swing_at_switch_on_and_an_amplifiers_volts(data, name):
    findings = watch(read(open_source(data / "exports" / name)))
    expected = json.loads((data / "exports/expected.json").read_text("utf-8"))[name]["beats"]
    assert len(beats_in(findings)) == approx(expected, abs=1)
    assert not events(findings, *ALARMS) and ("switch" in name or not events(findings))


@pytest.mark.parametrize("factor", [1e-3, 0.02, 0.2, 5, 1000])
def test_any_scale_gives_the_same_beats_from_the_first_seconds(data, factor):
    record = excerpt("other/800", 60, 89.6).lead(0)
    findings = watch(read(ArraySource(record.block.samples * factor, record.rate, "mV")))
    assert [beat.sample for beat in beats_in(findings)] == approx(record.beats.tolist(), abs=10)
    assert not events(findings)


def test_paced_beats_are_labelled_as_such(data):
    for name in ("mitdb/102", "mitdb/107"):
        record = excerpt(name, 0, 300)
        counts = count_beats(record, record.findings())
        assert f1(counts, "Q") > 0.95 and counts["paced as V"] < 3


def test_a_lead_that_touches_its_rail_raises_few_gaps(data):
    record = read_record("cudb/cu09")
    clipped = np.count_nonzero(np.diff(np.isnan(record.block.samples[:, 0]).astype(int)) > 0)
    assert len(events(record.findings(), "gap")) < clipped / 3


def test_atrial_fibrillation_is_found_in_half_a_minute_of_one_lead(data):
    records = [read_record(name) for name in names_in("af2017")[::4]]
    every = Counter(record.verdict[0] for record in records)
    raised = Counter(record.verdict[0] for record in records if events(record.findings(), "af"))
    assert raised["A"] > 0.85 * every["A"] and raised["N"] < 0.04 * every["N"]
