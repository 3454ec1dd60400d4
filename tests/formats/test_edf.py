import time
from datetime import UTC, datetime, timedelta, timezone

import edfio
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamcoder.api.sources import open_source
from streamcoder.errors import DataError, OutputError, UsageError
from streamcoder.formats import sink
from streamcoder.formats.arrays import ArraySource
from tests.formats.helpers import collect, copy, read, simulated

MILLIVOLTS = simulated(60, rate=250)


def edf(path, labels=("ECG",), rates=(250, 250), duration=1, **options):
    ranges = {"physical_range": (-5.12, 5.115), "digital_range": (-1024, 1023), "physical_dimension": "mV"}
    signals = [
        edfio.EdfSignal(MILLIVOLTS[:: 250 // rate, index], rate, label=label, **ranges)
        for index, (label, rate) in enumerate(zip(labels, rates, strict=False))
    ]
    edfio.Edf(signals, data_record_duration=duration, **options).write(path)
    return path


def patch(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


def in_pyedflib(path):
    with pyedflib.EdfReader(str(path)) as reader:
        samples = np.column_stack([reader.readSignal(index) for index in range(reader.signals_in_file)])
        return samples, reader.getSampleFrequency(0), reader.readAnnotations()


@pytest.mark.parametrize("duration", [0.2, 1, 30])
def test_record_durations(tmp_path, duration):
    signal, samples = read(edf(tmp_path / "a.edf", duration=duration))
    assert (signal.rate, signal.leads[0].gain, signal.leads[0].baseline) == (250, 200, 0)
    assert_array_equal(samples, MILLIVOLTS[:, :1])


def test_an_unused_channel_whose_digital_minimum_equals_its_maximum(tmp_path):
    path = edf(tmp_path / "a.edf", ["EKG", "unused"])
    patch(path, b"1023    1023    ", b"1023    -1024   ")
    assert_array_equal(read(path)[1], MILLIVOLTS[:, :1])
    assert read(path, leads=["unused"])[0].leads[0].gain is None


def test_other_voltages_are_left_out_and_named(tmp_path, caplog):
    assert read(edf(tmp_path / "a.edf", ["C3-A2", "ECG2"]))[0].names == ["ECG2"]
    assert "C3-A2" in caplog.text


def test_leads_at_different_rates(tmp_path):
    path = edf(tmp_path / "a.edf", ["ECG1", "ECG2"], rates=(250, 125))
    with pytest.raises(UsageError, match=r"250 Hz.*125 Hz.*`leads`"):
        read(path)
    assert read(path, leads=["ECG2"])[0].rate == 125


def test_a_discontinuous_file_has_gaps(tmp_path):
    path = edf(tmp_path / "a.edf", annotations=[])
    patch(path, b"EDF+C", b"EDF+D")
    patch(path, b"+59\x14\x14", b"+69\x14\x14")
    assert_array_equal(read(path)[1][:, 0], np.insert(MILLIVOLTS[:, 0], 59 * 250, [np.nan] * 2500))


def test_a_file_cut_short(tmp_path, caplog):
    path = edf(tmp_path / "a.edf")
    path.write_bytes(path.read_bytes()[:-1])
    assert_array_equal(read(path)[1], MILLIVOLTS[: 59 * 250, :1])
    assert "cut short" in caplog.text
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError, match="header is cut short"):
        open_source(path)


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize("rate", [360, 130.1, 249.89])
def test_output_keeps_values_gaps_and_start_time(tmp_path, suffix, rate):
    values = MILLIVOLTS[:5003].copy()
    values[1000:1500] = np.nan
    start = datetime(2024, 3, 14, 10, 0, 0, 250_000)
    source = ArraySource(values, rate, "mV", ["I", "II"], start_time=start)
    path = copy(source, tmp_path / f"out{suffix}")
    signal, samples = read(path)
    assert_array_equal(samples, values)
    assert (signal.leads, signal.start_time) == (source.signal.leads, start)
    samples, found_rate, (onsets, durations, _) = in_pyedflib(path)
    assert_allclose(np.where(np.isnan(values), np.nan, samples[:5003]), values, atol=1e-9)
    assert found_rate == pytest.approx(rate, rel=1e-6) == signal.rate
    assert [onsets[0], durations[0]] == pytest.approx([1000 / rate, 500 / rate], abs=1e-4)


@pytest.mark.parametrize("name", ["2", "data_101_6"])
def test_recordings_open_in_pyedflib_with_the_same_values(data, tmp_path, name):
    source = open_source(data / "other" / name)
    counts, expected = collect(source)
    path = copy(source, tmp_path / "out.edf")
    assert_allclose(in_pyedflib(path)[0][: len(expected)], expected, rtol=0, atol=1e-5)
    assert_array_equal(collect(open_source(path))[0], counts)


def test_counts_beyond_16_bits_are_shifted_or_rounded_by_at_most_a_microvolt(tmp_path, caplog):
    shifted = np.arange(100_000, 160_000, 60)
    assert_allclose(
        read(copy(ArraySource(shifted, 250, gain=1000), tmp_path / "a.edf"))[1][:, 0], shifted / 1000
    )
    assert not caplog.text
    fine = np.linspace(-9.113269, 92.269327, 1000).round(6)
    rounded = in_pyedflib(copy(ArraySource(fine, 250, "mV"), tmp_path / "b.edf"))[0][:, 0]
    assert_allclose(rounded, fine, rtol=0, atol=0.001)
    for unit in ("mV", None):
        with pytest.raises(OutputError, match=r"would move by up to .*; write \.bdf"):
            copy(ArraySource(2 * fine, 250, unit), tmp_path / "c.edf")
    assert not list(tmp_path.glob("*c.edf*"))
    exact = in_pyedflib(copy(ArraySource(2 * fine, 250, "mV"), tmp_path / "c.bdf"))[0][:, 0]
    assert_allclose(exact, 2 * fine, rtol=0, atol=0.0001)
    assert "needs more than 16 bits" in caplog.text


@pytest.mark.parametrize(("rate", "leads", "missing"), [(5000, 12, 0), (2048, 64, 0), (4000, 1, 4000)])
def test_a_data_record_does_not_exceed_61440_bytes(tmp_path, rate, leads, missing):
    values = np.resize(MILLIVOLTS, (2 * rate, leads))
    values[: 2 * missing : 2] = np.nan
    path = copy(ArraySource(values, rate, "mV"), tmp_path / "out.edf")
    written = edfio.read_edf(path)
    assert path.stat().st_size - written.bytes_in_header_record <= 61440 * written.num_data_records
    signal, samples = read(path)
    assert signal.rate == rate
    assert_array_equal(samples, values)


def test_only_annotations_have_the_label_edf_annotations(tmp_path):
    path = copy(ArraySource(MILLIVOLTS, 250, "mV", ["EDF Annotations", "II"]), tmp_path / "out.edf")
    assert_allclose(in_pyedflib(path)[0], MILLIVOLTS, atol=1e-9)


def test_other_readers_find_a_straight_line_in_gaps_and_padding(tmp_path, monkeypatch):
    monkeypatch.setattr(sink, "PIECE_VALUES", 1000)  # so that gaps span pieces, and begin and end with them
    values = np.round(MILLIVOLTS[:5003] + 3, 3)
    for start, end, leads in [(0, 10, [0]), (500, 2000, [0, 1]), (2001, 2002, [1]), (4990, 5003, [1])]:
        values[start:end, leads] = np.nan
    path = copy(ArraySource(values, 250, "mV", ["I", "II"]), tmp_path / "out.edf")
    assert_array_equal(read(path)[1], values)
    written = edfio.read_edf(path)
    for signal, lead in zip(written.signals, values.T, strict=True):
        present = np.flatnonzero(~np.isnan(lead))
        assert_allclose(signal.data, np.interp(np.arange(5250), present, lead[present]), atol=0.0026)
    assert [(note.onset, note.text) for note in written.annotations] == [
        (0, "Signal missing@@I"),
        (2, "Signal missing"),
        (8.004, "Signal missing@@II"),
        (19.96, "Signal missing@@II"),
        (20.012, "Recording ends"),
    ]


@pytest.mark.parametrize("names", [["ECG", "ECG"], ["a very long name, I", "a very long name, II"]])
def test_any_number_of_gaps_stay_with_their_lead(tmp_path, names):
    values = np.where(np.random.default_rng(0).random((60_000, 2)) < 0.2, np.nan, np.tile(MILLIVOLTS, (4, 1)))
    path = copy(ArraySource(values, 250, "mV", names), tmp_path / "out.edf")
    assert_array_equal(read(path)[1], values)
    assert_array_equal(read(path, leads=[1])[1], values[:, 1:])


def test_release_1_0_marked_gaps_and_padding_by_a_value(tmp_path):
    path = edf(tmp_path / "a.edf", ["I", "II"], annotations=[edfio.EdfAnnotation(0, 0.008, "Signal missing")])
    data, lowest = bytearray(path.read_bytes()), b"\x00\x80"
    data[1024:1028] = lowest * 2
    last = len(data) - (len(data) - 1024) // 60
    data[last + 494 : last + 500] = data[last + 994 : last + 1000] = lowest * 3
    path.write_bytes(data)
    expected = MILLIVOLTS[:-3].copy()
    expected[:2, 0] = np.nan
    assert_array_equal(read(path)[1], expected)


@pytest.mark.parametrize(("suffix", "bits"), [(".edf", 16), (".bdf", 24)])
@pytest.mark.parametrize("shift", [0, 40_000])
def test_a_lead_that_touches_both_rails_is_exact(tmp_path, caplog, suffix, bits, shift):
    counts = np.resize([-(2 ** (bits - 1)), np.nan, 1, 2 ** (bits - 1) - 1], 250) + shift
    path = copy(ArraySource(counts, 250, gain=1, unit="uV"), tmp_path / f"out{suffix}")
    assert_allclose(read(path)[1][:, 0], counts / 1000, rtol=1e-12)
    assert_allclose(in_pyedflib(path)[0][::4, 0], counts[::4])
    assert not caplog.text


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set")
@pytest.mark.parametrize("suffix", [".edf", ".hea"])
@pytest.mark.parametrize(("zone", "hour"), [(UTC, 5), (timezone(timedelta(hours=9)), 10), (None, 10)])
def test_start_times_are_local(tmp_path, monkeypatch, suffix, zone, hour):
    source = ArraySource(MILLIVOLTS, 250, "mV", start_time=datetime(2024, 1, 14, 10, tzinfo=zone))
    with monkeypatch.context() as patched:
        patched.setenv("TZ", "EST5")
        time.tzset()
        path = copy(source, tmp_path / f"out{suffix}")
    time.tzset()
    assert read(path)[0].start_time == datetime(2024, 1, 14, hour)


@pytest.mark.parametrize(("year", "field"), [(2084, b"01.03.84"), (2150, b"01.03.yy")])
def test_a_year_after_2084_is_written_as_edf_plus_has_it(tmp_path, year, field):
    start = datetime(year, 3, 1, 10)
    path = copy(ArraySource(np.zeros(500), 250, unit="mV", start_time=start), tmp_path / "a.edf")
    header = path.read_bytes()[:256]
    assert (header[168:176], f"Startdate 01-MAR-{year}".encode() in header) == (field, True)
    assert read(path)[0].start_time == start
