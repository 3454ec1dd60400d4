"""Kinds of patient and of lead that are easy to misjudge: wide beats, fast hearts, shocks and bad leads."""

from itertools import groupby

import numpy as np
import pytest
from pytest import approx

from streamcoder import open_source, read
from streamcoder.monitor import Monitor
from streamcoder.monitor.unreadable import TOO_FAST
from tests.monitor.helpers import (
    RATE,
    WAVES,
    as_block,
    beats_in,
    during,
    ecg,
    events,
    excerpt,
    kinds,
    noise,
    steady,
    watch,
    with_flutter,
)
from tools.benchmarks.monitor import CRITICAL, count_beats, count_fibrillation, f1, unexplained_seconds
from tools.training.records import names_in, read_record


def layout(data, name):
    return read(open_source(data / "layouts" / name))


def runs_of(label, findings):
    """The length of each run of beats that have the label."""
    runs = groupby(beat.label for beat in beats_in(findings))
    return [len(list(run)) for own, run in runs if own == label]


def test_a_patients_own_wide_beats_are_no_tachycardia(data):
    record = read_record("vfdb/418")
    assert count_fibrillation(record, record.findings())["false vt seconds"] < 60


def test_beats_of_one_shape_have_one_label(data):
    findings = watch(layout(data, "wide_alike.csv"))
    assert len(beats_in(findings)) == approx(23, abs=1)
    assert len({beat.label for beat in beats_in(findings)}) == 1


def test_a_record_that_opens_with_wide_quick_beats_raises_no_alarm(data):
    assert not events(watch(read(data / "wfdb-formats/03700181.hea")), *CRITICAL)


def test_aberrant_beats_make_few_couplets(data):
    assert sum(length > 1 for length in runs_of("V", read_record("mitdb/201").findings())) <= 2


@pytest.mark.parametrize("heart_rate", [180, 210, 260, 300])
def test_the_beats_of_a_fast_heart_are_found(data, heart_rate):
    record = excerpt("svdb/802", 0, 200)
    record = record.at_rate(float(np.quantile(np.diff(record.beats), 0.1)) * heart_rate / 60)
    findings = record.findings()
    assert f1(count_beats(record, findings, 0.075), "beat") > 0.98
    assert not events(findings, *CRITICAL)


def test_a_rodents_heart_cannot_be_judged_and_does_not_pause(data):
    findings = watch(layout(data, "rodent.csv"))
    assert [(event.kind, event.evidence["cause"]) for event in events(findings)] == [("noise", TOO_FAST)]


@pytest.mark.parametrize("swing", [-3, 1])
def test_asystole_after_a_shock_is_a_pause(swing):
    samples = with_flutter(20, 35, 60)
    seconds = np.arange(25 * RATE) / RATE
    recovery = swing * np.exp(-seconds / 1.5) + 0.1 * np.sin(2 * np.pi * 0.3 * seconds)
    samples[during(35, 60)] = np.outer(recovery, [1, 0.6]) + noise(25 * RATE, 0.01, 2)
    [pause] = events(watch(as_block(samples)), "pause")
    assert 35 < pause.raised / RATE < 45
    assert pause.end / RATE == approx(60, abs=1)


def test_escape_beats_after_flutter_are_found(data):
    record = excerpt("mitdb/207", 1400, 1680)
    after = record.beats[record.beats > (1637 - 1400) * record.rate][:6]
    found = np.array([beat.sample for beat in beats_in(record.findings())])
    assert sum(np.abs(found - beat).min() < 0.15 * record.rate for beat in after) >= 5


@pytest.mark.parametrize("name", ["mitdb/207", "cudb/cu09", "cudb/cu21", "vfdb/423", "vfdb/426"])
def test_any_time_without_beats_has_an_event(data, name):
    record = read_record(name)
    assert unexplained_seconds(record, record.findings()) == []


@pytest.mark.parametrize("block", [2, 3, 4])
def test_atrial_flutter_with_regular_conduction_is_af(block):
    cycle = 0.21
    phase = 2 * np.pi * np.arange(60 * RATE) / RATE / cycle
    saw_tooth = 0.11 * (np.sin(phase) + 0.35 * np.sin(2 * phase))
    samples = ecg(np.arange(0.5, 60, block * cycle), 60, WAVES[1:]) + np.outer(saw_tooth, [1, 0.8])
    [flutter] = events(watch(as_block(samples)), "af")
    assert (flutter.end - flutter.start) / RATE > 45


def test_a_steady_rhythm_is_no_supraventricular_run(data):
    assert max(runs_of("S", read_record("mitdb/208").findings()), default=0) < 3


def test_a_jump_to_the_rail_and_then_to_zero_is_no_pause(data):
    findings = watch(layout(data, "unplugged.csv"))
    assert "no_signal" in kinds(findings)
    assert not events(findings, *CRITICAL)


def test_hum_that_leaves_the_beats_leaves_the_rate(data):
    block = layout(data, "hum.csv")
    monitor = Monitor(block.signal)
    findings = monitor.feed(block)
    assert monitor.heart_rate == approx(70, abs=6)
    assert len(beats_in(findings + monitor.finish())) == approx(23, abs=1)


def test_where_one_lead_saturates_the_others_beats_count():
    samples = steady(50)
    seconds = np.arange(12 * RATE) / RATE
    swing = 14 * np.sin(2 * np.pi * seconds / 12)
    samples[during(25, 37), 0] = np.clip(samples[during(25, 37), 0] + swing, -4, 4)
    findings = watch(as_block(samples))
    assert [beat.sample / RATE for beat in beats_in(findings)] == approx(
        np.arange(0.5, 50, 60 / 72), abs=0.06
    )


def test_strips_with_loose_leads_hardly_ever_raise_a_critical_event(data):
    strips = names_in("cinc2011")
    assert sum(bool(events(read_record(name).findings(), *CRITICAL)) for name in strips) <= len(strips) / 100
