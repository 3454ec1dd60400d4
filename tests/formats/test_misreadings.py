"""Texts that invite a wrong reading are read right, refused, or warned of."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamcoder.errors import StreamcoderError
from tests.formats.helpers import read, simulated

COUNTS = np.rint(simulated(20, rate=250, leads=2) * 200 + 512).astype(int)
ECG = COUNTS[:, 0].tolist()


@pytest.fixture
def load(tmp_path):
    def load(lines, **options):
        (path := tmp_path / "ecg.csv").write_text("\n".join(map(str, lines)) + "\n")
        return read(path, **options)

    return load


def timed(form, values=ECG):
    return [form.format(s=n / 250, v=value) for n, value in enumerate(values)]


@pytest.mark.parametrize(("form", "every"), [("{}", 200), ("ECG:{}", 200), ("ECG: {}", 1)])
def test_lines_of_another_quantity_are_no_samples(load, form, every, caplog):
    lines = [form.format(value) + "\nBPM: 72" * (n % every == 0) for n, value in enumerate(ECG)]
    assert load(lines, rate=250)[1][:, 0].tolist() == ECG
    assert "no ECG are left out" in caplog.text


@pytest.mark.parametrize(
    ("heading", "rate"),
    [
        ("ACC sample rate: 50 Hz\nECG sample rate: 250 Hz", 250),
        ("Sample rate ACC: 50 Hz\nSample rate: 250 Hz", 250),
        ("Sample rate: 1 024 Hz", 1024),
        ("Sample rate: 1'024 Hz", 1024),
    ],
)
def test_the_rate_in_a_heading(load, heading, rate):
    assert load([heading, "ecg", *ECG])[0].rate == rate


@pytest.mark.parametrize("then", [200, 500, 1000])
def test_a_change_of_rate_is_refused(load, then):
    times = np.cumsum(np.where(np.arange(len(ECG)) < 2600, 1 / 250, 1 / then))
    with pytest.raises(StreamcoderError, match=r"rate of ecg\.csv changes|two ways"):
        load(["time,ecg", *(f"{time:.4f},{value}" for time, value in zip(times, ECG, strict=True))])


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ("Unit,uV\nCH1,CH2", "Unit,V\nCH1,CH2"),
        ("CH1,CH2", "CH2,CH1"),
        ("Range=,2 mV,2 mV\nCH1,CH2", "Range=,2 V,2 V\nCH1,CH2"),
    ],
)
def test_a_heading_that_comes_back_altered_is_refused(load, first, then):
    rows = [f"{a},{b}" for a, b in COUNTS]
    assert len(load([first, *rows, first, *rows], rate=250, separator=",")[1]) == 2 * len(rows)
    with pytest.raises(StreamcoderError, match="other titles or units"):
        load([first, *rows, then, *rows], rate=250, separator=",")


@pytest.mark.parametrize("length", [400, 30_000])
@pytest.mark.parametrize("as_heart_rate", [False, True])
def test_a_series_of_beats_is_warned_of(load, length, as_heart_rate, caplog):
    beats = np.arange(length)
    intervals = 800 + 80 * np.sin(beats / 300) + np.random.default_rng(0).normal(0, 20, length)
    intervals[100] = 9000
    load(np.rint(60_000 / intervals if as_heart_rate else intervals).astype(int), rate=250)
    assert "RR intervals or heart rates" in caplog.text
    caplog.clear()
    load(ECG, rate=250)
    assert not caplog.text


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("packet,ecg", lambda n: n // 10),
        ("sec,nanosec,ecg", lambda n: f"{1_700_000_000 + n // 250},{n % 250 * 4_000_000}"),
        ("stamp.secs,stamp.nsecs,ecg", lambda n: f"{n // 250},{n % 250 * 4_000_000}"),
        ("timestamp,ecg", lambda n: n and 1_700_000_000_000 + 4 * n),
    ],
)
def test_a_lost_packet_is_a_gap(load, titles, cells):
    lines = [f"{cells(n)},{value}" for n, value in enumerate(ECG) if n // 10 != 70]
    expected = np.where(np.arange(len(ECG)) // 10 == 70, np.nan, ECG)
    assert_array_equal(load([titles, *lines], rate=250)[1], expected[:, None])


@pytest.mark.parametrize(
    ("titles", "remarks"),
    [
        ("time,ecg", lambda n: ",#* electrode on" * (n == 3)),
        ("time,ecg,event", lambda n: "," + "ECG start" * (n == 0)),
        ("time,ecg,status", lambda n: ",Motion" if 900 < n < 1500 else ",ECG OK"),
        ("time,ecg,class", lambda n: ",NOISE" if 900 < n < 1500 else ",ECG"),
        ("time,ecg,beat", lambda n: "," + "NVA"[n // 200 % 3] * (n % 200 < 3)),
        ("time,ecg,wave", lambda n: "," + "PQRST"[n // 40 % 5] * (n % 40 == 0)),
    ],
)
def test_remarks_cost_no_row(load, titles, remarks):
    lines = [line + remarks(n) for n, line in enumerate(timed("{s:.3f},{v}"))]
    assert load([titles, *lines])[1][:, 0].tolist() == ECG


def test_a_packet_in_each_row_is_refused(load):
    lines = [",".join(map(str, row)) for row in COUNTS[:, 0].reshape(-1, 8)]
    with pytest.raises(StreamcoderError, match="8 samples of one lead in each row"):
        load(lines, rate=250)
    assert load(lines, rate=250, leads=range(8))[1].shape == (len(lines), 8)


def test_newest_row_first_is_refused(load):
    with pytest.raises(StreamcoderError, match="run backwards"):
        load(["time,ecg", *timed("{s:.3f},{v}")[::-1]], rate=250)


def test_a_heart_rate_from_the_ecg_is_no_lead(load):
    lines = [f"{value},{60 + n // 100}" for n, value in enumerate(ECG)]
    signal, _ = load(["S_ECG_LL-RA,S_ECGtoHR_LL-RA", *lines], rate=250)
    assert [lead.name for lead in signal.leads] == ["S_ECG_LL-RA"]


@pytest.mark.parametrize("titles", ["time;ecg (mV);II (mV)", "time;CH1;CH2"])
def test_a_lead_that_begins_flat(load, titles):
    values = np.tile(COUNTS * 3, (10, 1))
    values[:40_000, 1] = 0
    lines = [f"{n * 4};{a};{b / 1000:g}".replace(".", ",") for n, (a, b) in enumerate(values.tolist())]
    assert np.allclose(load([titles, *lines])[1], values / [1, 1000], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("rate", "start"), [(250, 880), (128, 800), (360, 920), (250, 9990)])
def test_times_that_get_coarser_as_they_grow(load, rate, start):
    values = np.tile(COUNTS[:, 0], 10).astype(float)
    values[45_000:45_100] = np.nan
    lines = [f"{start + n / rate:g},{value:.0f}" for n, value in enumerate(values) if not np.isnan(value)]
    signal, samples = load(["time,ecg", *lines])
    assert signal.rate == pytest.approx(rate, rel=1e-3)
    assert_array_equal(samples[np.isfinite(samples)], values[np.isfinite(values)])
    assert abs(len(samples) - len(values)) <= rate / 10


def test_stamps_of_whole_minutes(load):
    values = ECG * 12
    lines = [f"2024-03-14 10:{(n + 4000) // 15_000:02}:00,{value}" for n, value in enumerate(values)]
    assert load(["time,ecg", *lines], rate=250)[1][:, 0].tolist() == values
    with pytest.raises(StreamcoderError, match="rate=HZ"):
        load(["time,ecg", *lines])
