"""Rates, gaps and repeats from the time and counter columns of text files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamcoder.api.sources import open_source
from tests.formats.helpers import collect


@pytest.fixture
def log(tmp_path):
    """Reads the given `rows` of a log whose values tell their own row."""

    def read(stamps, rows=None, heading="time (s)", **options):
        rows = np.arange(len(stamps)) if rows is None else rows
        lines = (f"{stamps[row]:.15g},{row}\n".replace("nan", "") for row in rows)
        (tmp_path / "log.csv").write_text(f"{heading},ecg (uV)\n" + "".join(lines))
        source = open_source(tmp_path / "log.csv", **options)
        return source, np.rint(collect(source)[1][:, 0] * 1000)

    return read


def without(length, *holes):
    expected = np.arange(length, dtype=float)
    for start, end in holes:
        expected[start:end] = np.nan
    return expected


def present(expected):
    return np.flatnonzero(~np.isnan(expected))


@pytest.mark.parametrize("rate", [100, 128, 130.1, 360, 512, 600, 700, 800, 900, 1000, 1024, 2000])
def test_times_rounded_to_milliseconds(log, rate):
    source, values = log(np.round(np.arange(6000) / rate, 3))
    assert source.signal.rate == rate
    assert_array_equal(values, np.arange(6000))


@pytest.mark.parametrize("stamped_rows", [1, 73], ids=["a stamp a row", "a stamp a packet"])
def test_a_130_1_hz_log_with_a_repeated_and_a_missing_packet(log, caplog, stamped_rows):
    expected = without(73 * 40, (73 * 25, 73 * 26))
    rows = np.insert(present(expected), 73 * 11, np.arange(73 * 10, 73 * 11))
    source, values = log(np.round(np.arange(73 * 40) // stamped_rows * stamped_rows / 130.1, 6), rows)
    assert source.signal.rate == 130.1
    assert_array_equal(values, expected)
    for report in ("73 repeated rows", "73 missing rows"):
        assert report in caplog.text
        assert report in " ".join(source.notes)


@pytest.mark.parametrize("burst", [1, 4, 25, 125, 250])
@pytest.mark.parametrize("jitter", [0, 0.03])
def test_250_hz_arriving_in_bursts_has_no_gaps(log, burst, jitter):
    rows = np.arange(7510)
    delays = np.random.default_rng(burst).uniform(0, jitter, len(rows))[rows // burst]
    stamps = np.maximum.accumulate(rows // burst * burst / 250 + delays + rows % burst * 1e-4)
    source, values = log(stamps)
    assert source.signal.rate == pytest.approx(250, rel=1e-3)
    assert_array_equal(values, rows)


def test_a_hole_between_bursts_is_a_gap(log):
    rows, expected = np.arange(7500), without(7500, (3000, 3500))
    source, values = log(rows // 125 * 0.5 + rows % 125 * 1e-4, present(expected))
    assert source.signal.rate == 250
    assert_array_equal(values, expected)


def test_late_rows_that_catch_up_are_no_gap(log):
    stamps = np.arange(5000) / 250
    stamps[2000:2050] = stamps[2050] - np.arange(50, 0, -1) * 1e-5
    assert_array_equal(log(stamps)[1], np.arange(5000))


def test_scattered_losses_in_a_long_file(log):
    starts = np.random.default_rng(1).choice(np.arange(10, 159_000, 10), 300, replace=False)
    expected = without(160_000, *((start, start + 1 + start // 10 % 7) for start in starts), (90_000, 99_000))
    source, values = log(np.round(np.arange(160_000) / 360, 3), present(expected))
    assert source.signal.rate == 360
    assert_array_equal(values, expected)


def test_a_wrapping_counter_shows_losses_and_repeats(log):
    expected = without(2000, (250, 260), (700, 701))
    rows = np.insert(present(expected), 100, [97, 98, 99, 99])
    assert_array_equal(log(np.arange(2000) % 256, rows, "index", rate=250)[1], expected)


def test_a_clock_set_back_loses_nothing(log, caplog):
    stamps = 5000 + np.arange(3000) / 250 - 3600 * (np.arange(3000) >= 1000)
    source, values = log(stamps)
    assert (source.signal.rate, "goes back" in caplog.text) == (250, True)
    assert_array_equal(values, np.arange(3000))


@pytest.mark.parametrize("wild", [9e6, 0, np.nan])
def test_one_wrong_stamp_is_no_gap(log, wild):
    stamps = np.arange(3000) / 250
    stamps[1500] = wild
    assert_array_equal(log(stamps)[1], np.arange(3000))


def test_stamps_on_the_first_row_of_each_packet_only(log):
    rows, expected = np.arange(3000), without(3000, (1000, 1020))
    source, values = log(np.where(rows % 20, np.nan, rows / 200), present(expected))
    assert source.signal.rate == 200
    assert_array_equal(values, expected)


def test_a_guessed_time_unit_is_reported(log, caplog):
    assert log(np.arange(1000) * 4, heading="time")[0].signal.rate == 250
    assert "rate=HZ" in caplog.text
