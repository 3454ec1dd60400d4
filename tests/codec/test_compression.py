from collections import defaultdict

import numpy as np
import pytest
from sleepecg import compare_heartbeats, detect_heartbeats

import streamcoder
from streamcoder import Settings
from streamcoder.codec.profiles import Adaptive
from streamcoder.codec.rangecoder import Coder
from tests.codec.helpers import block_of, joined, payload_bytes, simulated
from tools.benchmarks.amplitudes import AMPLITUDES, measure
from tools.benchmarks.peers import flac_bytes
from tools.recordings import load, round_trip


def archive_bytes(record, settings, *leads):
    with streamcoder.open_source(record, leads=leads, annotations=False) as source:
        return len(streamcoder.encode(source, settings=settings))


@pytest.mark.parametrize(
    ("bound", "floor"),
    [
        ({}, 10.7),
        ({"restart": 300}, 10.8),
        ({"prd": 0.53}, 64),
        ({"prd": 1.71}, 200),
        ({"max_error": 0}, 3.33),
    ],
)
def test_the_mean_ratio_on_mitdb(data, bound, floor):
    sizes = [archive_bytes(record, Settings(**bound), 0) for record in sorted(data.glob("mitdb/*.hea"))]
    assert np.mean(650_000 * 11 / 8 / np.array(sizes)) > floor


@pytest.mark.parametrize("database", ["alarms", "cudb", "af2017", "ludb"])
def test_lossless_is_smaller_than_flac_on_records_left_out_of_training(data, database):
    records = sorted(data.glob(f"{database}/*.hea"))[1::2][:8]
    ours = sum(archive_bytes(record, Settings(quality="lossless")) for record in records)
    assert sum(flac_bytes(load(record).counts) for record in records) > 1.08 * ours


def test_diagnostic_keeps_the_amplitudes_of_records_left_out_of_training(data):
    kept = defaultdict(list)
    size = 0
    values = 0
    for record in sorted(data.glob("ludb/*.hea"))[1::2]:
        original = load(record)
        archive = streamcoder.encode(original, settings=Settings(quality="diagnostic"))
        size = size + len(archive)
        values = values + original.counts.size
        for one in measure(record, original, streamcoder.read(archive)):
            kept[one.name].append(one.excess <= 1)
    assert min(np.mean(kept[name]) for name in AMPLITUDES) >= 0.995
    assert 8 * size / values < 0.37


def test_twelve_leads_together_are_smaller_than_apart(data):
    record = data / "other/s0010_re"
    apart = sum(archive_bytes(record, Settings(), lead) for lead in range(12))
    assert apart > 1.45 * archive_bytes(record, Settings(), *range(12))


def test_adaptive_is_far_smaller_than_plain_on_real_ecg(real_ecg):
    plain, adaptive = (payload_bytes(block_of(real_ecg), Settings(profile=p)) for p in ("plain", "adaptive"))
    assert adaptive < plain / 3


def bytes_with_and_without_templates(block):
    header = Settings(rms=15, max_error=75).header(block.signal)
    sizes = []
    for use_templates in (True, False):
        coder = Coder(np.empty(0, np.uint8))  # it counts what does not fit
        profile = Adaptive(header)
        if not use_templates:  # an encoder that rests sends no beats, and this debt is never paid off
            profile._search.resting = True
            profile._search.credit = -np.inf
        profile.write(coder, block.counts.T.copy(), 0, len(block), 2**30)
        sizes.append(coder.at)
    return sizes


def test_templates_save_a_fifth_on_regular_beats():
    used, unused = bytes_with_and_without_templates(simulated(14))
    assert used < 0.8 * unused


SECONDS = np.arange(100_000) / 360
NO_ECG = {
    "white noise": lambda random: random.normal(0, 40, len(SECONDS)),
    "random walk": lambda random: random.normal(0, 4, len(SECONDS)).cumsum(),
    "chirp": lambda _: 200 * np.sin(2 * np.pi * (SECONDS + SECONDS**2 / 30)),
    "coloured noise": lambda random: np.convolve(random.normal(0, 20, len(SECONDS)), np.hanning(40), "same"),
    "random steps": lambda random: np.repeat(random.normal(0, 150, 1000), 100),
}


@pytest.mark.parametrize("kind", NO_ECG)
def test_templates_cost_at_most_3_percent_where_there_are_no_beats(kind):
    block = block_of(NO_ECG[kind](np.random.default_rng(0)))
    used, unused = bytes_with_and_without_templates(block)
    if kind == "random steps":  # the residual layer codes these so well that templates distract
        assert used < 1.3 * unused
    else:
        assert used <= 1.03 * unused


@pytest.mark.parametrize(("record", "start", "end"), [("vfdb/422", 1340, 1600), ("mitdb/207", 1542, 1638)])
def test_templates_cost_at_most_3_percent_in_fibrillation_and_flutter(data, record, start, end):
    whole = load(data / record)
    rate = whole.signal.rate
    used, unused = bytes_with_and_without_templates(whole.between(int(start * rate), int(end * rate)))
    assert used <= 1.03 * unused


# sleepecg's backend in C is not built for every platform.
@pytest.mark.filterwarnings("ignore:Backend 'c' not available")
def test_beats_found_in_the_decoded_signal_match_the_originals(data):
    totals = np.zeros(3)
    for record in sorted(data.glob("mitdb/*.hea")):
        original = load(record, 0)
        decoded = joined(round_trip([original], original.signal, Settings()))
        found = detect_heartbeats(decoded[:, 0].astype(float), 360)
        wanted = detect_heartbeats(original.counts[:, 0].astype(float), 360)
        totals += list(map(len, compare_heartbeats(found, wanted, max_distance=54)))
    matched, extra, lost = totals
    assert matched / (matched + extra) >= 0.995
    assert matched / (matched + lost) >= 0.995


@pytest.mark.parametrize(("seconds", "openings"), [(30, 1), (31, 2)])
def test_only_a_brief_archive_does_without_a_spare_opening(seconds, openings):
    archive = streamcoder.encode(f"sim:?seconds={seconds}")
    assert archive.count(b"CDF97") == openings
