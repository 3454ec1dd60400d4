"""Floors under the documented figures. Only record 800 and the simulator are new to the networks."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from streamcoder.block import Block
from streamcoder.signal import Lead, Signal
from tests.monitor.helpers import RATE, beats_in, decoded, events, kinds, simulated, watch
from tools.benchmarks.monitor import ALARMS, count_beats, episode_delays, noise_shares
from tools.training.records import read_record


def f1(counts, prefix=""):
    hits, false, missed = (counts[prefix + name] for name in ("hits", "false", "missed"))
    return 2 * hits / (2 * hits + false + missed)


def excerpt(path, start, end):
    """Some minutes of a record, decoded."""
    record = read_record(path, "original")
    block = decoded(record.block.between(*(round(minutes * 60 * record.rate) for minutes in (start, end))))
    kept = (block.start <= record.beats) & (record.beats < block.end)
    episodes = [span for span in record.fibrillation if block.start < span[0] < block.end]
    return replace(
        record, block=block, beats=record.beats[kept], symbols=record.symbols[kept], fibrillation=episodes
    )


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
    for name in ("106", "108", "203", "208", "223"):
        record = excerpt(data / "mitdb" / name, 5, 12)
        counts.update(count_beats(record, record.findings()))
    assert f1(counts) > 0.995
    assert f1(counts, "v_") > 0.9


def test_beats_of_another_database_and_rate(data):
    record = excerpt(data / "other" / "800", 0, 15)
    assert f1(count_beats(record, record.findings())) > 0.997


@pytest.mark.parametrize("name", ["118e06", "118e00"])
def test_noisy_time_is_flagged_and_raises_no_alarm(data, name):
    record = excerpt(data / "nstdb" / name, 0, 30)
    findings = record.findings()
    noisy, clean = noise_shares(record, findings)
    assert noisy > 0.97
    assert clean < 0.03
    assert not events(findings, *ALARMS)


@pytest.mark.parametrize(("name", "minute"), [("418", 13), ("426", 9), ("426", 29)])
def test_fibrillation_and_flutter_are_raised_within_ten_seconds(data, name, minute):
    record = excerpt(data / "vfdb" / name, minute, minute + 3)
    [delay] = episode_delays(record, record.findings()).values()
    assert delay <= 10


def test_a_record_with_artefacts_and_a_faint_lead_raises_no_alarm(data):
    assert not events(excerpt(data / "mitdb" / "101", 0, 18).findings(), *ALARMS)
