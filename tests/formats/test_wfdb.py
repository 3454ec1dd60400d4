import re
from datetime import datetime

import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from streamcoder.api.sources import open_source
from streamcoder.block import MISSING
from streamcoder.cli.folders import list_folder
from streamcoder.errors import DataError, UsageError
from streamcoder.formats import recording
from streamcoder.formats.arrays import ArraySource
from streamcoder.signal import Lead
from tests.formats.helpers import collect, copy, read

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (101, 2))


def record(folder, counts=COUNTS, fmt="16", name="r", gain=200):
    width = counts.shape[1]
    scales = {"fmt": [fmt] * width, "adc_gain": [gain] * width, "baseline": [7] * width}
    wfdb.wrsamp(
        name, 250, ["mV"] * width, ["I", "II"][:width], d_signal=counts, write_dir=str(folder), **scales
    )
    return folder / name


def rewrite(path, old, new):
    header = path.with_suffix(".hea")
    header.write_text(header.read_text().replace(old, new), "utf-8")


def test_every_signal_reads_as_the_wfdb_package_reads_it(data, monkeypatch):
    monkeypatch.setattr(recording, "PIECE_VALUES", 2999)  # so that pieces end within groups of bytes
    headers = [*list_folder(data / "other").recordings, *list_folder(data / "wfdb-formats").recordings]
    assert len(headers) == 20
    for header in headers:
        if header.stem.endswith("44n"):
            with pytest.raises(DataError, match="no ECG waveform"):
                open_source(header)
            continue
        expected = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False)
        for index, values in enumerate(expected.e_p_signal):
            signal, samples = read(header, leads=[index])
            assert signal.rate == pytest.approx(expected.fs * expected.samps_per_frame[index])
            tolerance = 0.51 / signal.leads[0].gain if signal.leads[0].rounded else 1e-9
            assert_allclose(samples[:, 0], values, rtol=0, atol=tolerance, err_msg=f"{header} {index}")


@pytest.mark.parametrize(
    ("name", "leads"),
    [("other/a103l", "II V"), ("wfdb-formats/041s/041s", "III I V"), ("other/800.dat", "ECG ECG")],
)
def test_ecg_channels_are_chosen(data, name, leads):
    assert open_source(data / name).signal.names == leads.split()


def test_leads_at_different_rates_are_refused(data):
    with pytest.raises(UsageError, match=r"500 Hz.*125 Hz.*`leads`"):
        read(data / "wfdb-formats/03700181", leads=["MCL1", "ABP"])


@pytest.mark.parametrize("name", ["2", "data_101_6"])
def test_round_trip_keeps_integers_gains_and_baselines(data, tmp_path, name):
    copy(open_source(data / "other" / name), tmp_path / "out.hea")
    before, after = (
        wfdb.rdrecord(str(path), physical=False) for path in (data / "other" / name, tmp_path / "out")
    )
    assert_array_equal(after.d_signal, before.d_signal)
    for field in ("adc_gain", "baseline", "units", "sig_name", "fs", "init_value"):
        assert getattr(after, field) == getattr(before, field)
    assert np.array_equal(np.mod(after.checksum, 2**16), np.mod(before.checksum, 2**16))


@pytest.mark.parametrize("short", [1, 2, 3])
@pytest.mark.parametrize("fmt", ["16", "212"])
def test_a_short_signal_file_ends_in_a_gap(tmp_path, caplog, fmt, short):
    path = record(tmp_path, fmt=fmt)
    path.with_suffix(".dat").write_bytes(path.with_suffix(".dat").read_bytes()[:-short])
    assert_array_equal(collect(open_source(path))[0], [*COUNTS[:-1], [MISSING] * 2])
    assert "ends after 100 of 101 frames" in caplog.text


@pytest.mark.parametrize("stated", ["250 101", "250", "250 0"])
def test_format_212_with_an_odd_count_with_and_without_a_length(tmp_path, stated):
    path = record(tmp_path, COUNTS[:, :1], "212")
    rewrite(path, "250 101", stated)
    assert_array_equal(collect(open_source(path))[0], COUNTS[:, :1])


def test_format_8_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "PIECE_VALUES", 7)
    differences = (COUNTS[:, 0] // 20).astype(np.int8)
    differences.tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text("r 1 250 101\nr.dat 8 200 12 0 -30 0 0 I\n")
    assert_array_equal(collect(open_source(tmp_path / "r"))[0][:, 0], np.cumsum(differences) - 30)


def test_a_micro_sign_is_not_dropped(tmp_path):
    rewrite(record(tmp_path), "/mV", "/µV")
    assert open_source(tmp_path / "r").signal.leads[0].counts_per_mv == 200_000


@pytest.mark.parametrize(
    ("name", "encoding"), [("r.HEA", "ascii"), ("r.hea", "utf-16"), ("r.hea", "utf-8-sig")]
)
def test_a_header_as_windows_saves_it(tmp_path, name, encoding):
    header = record(tmp_path).with_suffix(".hea")
    text = header.read_text()
    header.unlink()
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert_array_equal(collect(open_source(tmp_path / name))[0], COUNTS)


def test_an_empty_header(tmp_path):
    (tmp_path / "r.hea").write_text("# only a comment\n")
    with pytest.raises(DataError, match="describes no record"):
        open_source(tmp_path / "r")


def test_segments_with_other_gains_and_a_hole(tmp_path):
    record(tmp_path, name="a", gain=200)
    record(tmp_path, name="b", gain=300)
    (tmp_path / "r.hea").write_text("r/3 2 250 212\na 101\n~ 10\nb 101\n")
    signal, samples = read(tmp_path / "r")
    assert_allclose(samples, np.vstack([(COUNTS - 7) / 200, np.full((10, 2), np.nan), (COUNTS - 7) / 300]))
    assert not signal.leads[0].rounded
    assert list_folder(tmp_path).recordings == [tmp_path / "r.hea"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("r.dat", "x.dat", "x.dat: No such file"),
        (".dat 16", ".dat 17", "format 17"),
        ("r 2", "r 3", "3 signals"),
    ],
)
def test_faulty_headers(tmp_path, old, new, message):
    rewrite(record(tmp_path), old, new)
    with pytest.raises(DataError, match=message):
        open_source(tmp_path / "r")


def test_a_wide_csv_is_written_without_wrapping(tmp_path):
    values = [-90.113269, 0.000001, 622.269327, 1.5]
    (tmp_path / "wide.csv").write_text("\n".join(map(str, values)))
    copy(open_source(tmp_path / "wide.csv", rate=250, unit="mV"), tmp_path / "out.hea")
    assert wfdb.rdrecord(str(tmp_path / "out")).p_signal[:, 0].tolist() == values


@pytest.mark.parametrize("peak", [32767, 32768, 2**31 - 1])
def test_extreme_counts_gaps_and_start_time_survive(tmp_path, peak):
    start = datetime(2024, 3, 14, 10, 0, 0, 250_000)
    copy(ArraySource([-peak, np.nan, peak], 130.1, gain=100, start_time=start), tmp_path / "out.hea")
    written = wfdb.rdrecord(str(tmp_path / "out"))
    assert_array_equal(written.p_signal[:, 0], [-peak / 100, np.nan, peak / 100])
    assert (written.fs, written.base_datetime) == (130.1, start)


def test_a_fractional_baseline_keeps_the_values(tmp_path):
    copy(ArraySource(COUNTS, 250, gain=3.2, baseline=-0.5), tmp_path / "out.hea")
    assert_allclose(wfdb.rdrecord(str(tmp_path / "out")).p_signal, (COUNTS + 0.5) / 3.2)


def test_rate_and_gain_may_be_in_any_format_legal_for_scanf(tmp_path):
    expected, _ = read(path := record(tmp_path))
    rewrite(path, "r 2 250", "r 2 2.5e2")
    rewrite(path, " 200(", " 2E+02(")
    assert "2E+02" in path.with_suffix(".hea").read_text()
    assert read(path)[0] == expected


def test_lines_may_not_contain_more_than_255_characters(tmp_path):
    path = copy(ArraySource(COUNTS, 250, "uV", ["I", "x" * 255]), tmp_path / "out.hea")
    assert max(map(len, path.read_text().splitlines(keepends=True))) == 255
    assert_array_equal(collect(open_source(path))[0], COUNTS)


@pytest.mark.parametrize(
    ("base", "start"),
    [
        ("05:05:15 1/05/2000 ", datetime(2000, 5, 1, 5, 5, 15)),
        ("05-Feb-2020 11:39:16", datetime(2020, 2, 5, 11, 39, 16)),
        ("2013-05-01  23:10:00", datetime(2013, 5, 1, 23, 10)),
        ("3:7.25", datetime(1985, 1, 1, 0, 3, 7, 250_000)),
        ("13:5:0 0/0/0", datetime(1985, 1, 1, 13, 5)),
        ("0:0:0 0/0/0", None),
    ],
)
def test_base_times(tmp_path, caplog, base, start):
    rewrite(record(tmp_path), "250 101", f"250 101 {base}")
    assert read(tmp_path / "r")[0].start_time == start
    assert not caplog.text


@pytest.mark.parametrize(
    "base", ["0:0:0 2006", "10:00:00 02/01/199", "10:00:00 31/02/2020", "25:00:00", "noon"]
)
def test_a_bad_date_costs_only_the_start_time(tmp_path, caplog, base):
    rewrite(record(tmp_path), "250 101", f"250 101 {base}")
    source = open_source(tmp_path / "r")
    assert source.signal.start_time is None
    assert_array_equal(collect(source)[0], COUNTS)
    assert base in caplog.text


@pytest.mark.parametrize(
    ("line", "gain", "baseline", "unit", "name"),
    [
        ("16", 200, 0, "mV", "ch0"),
        ("16 0 12 1024", 200, 1024, "mV", "ch0"),
        ("16+0x1:0 +50.(-100.0)/uV 16 +5 0 0 0 lead 2 ECG", 50, -100, "uV", "lead 2 ECG"),
        ("16\t-1e3/mV\t16\t0\t0\t0\t0\t12 lead V1", -1000, 0, "mV", "12 lead V1"),
        ("16 100 11 1024 MLII", 100, 1024, "mV", "MLII"),
        ("16 100uV 11 0 0 0 0 Dérivation I", 100, 0, "uV", "Dérivation I"),
    ],
)
def test_signal_lines(tmp_path, line, gain, baseline, unit, name):
    record(tmp_path, COUNTS[:, :1])
    (tmp_path / "r.hea").write_text(f"r 1 +250/1000(3) 101\nr.dat {line}\n", "utf-8")
    assert read(tmp_path / "r")[0].leads == (Lead(name, gain, baseline, unit),)


@pytest.mark.parametrize(
    ("named", "stored", "encoding"),
    [
        ("a.b.c.dat", "a.b.c.dat", "ascii"),
        ("in/r.dat", "in/r.dat", "ascii"),
        ("C:\\lost\\x.dat", "x.dat", "ascii"),
        ("é.dat", "e\u0301.dat", "utf-8"),
        ("é.dat", "é.dat", "cp1252"),
    ],
)
def test_names_of_signal_files(tmp_path, named, stored, encoding):
    header = record(tmp_path).with_suffix(".hea")
    (tmp_path / "in").mkdir()
    header.with_suffix(".dat").rename(tmp_path / stored)
    header.write_text(header.read_text().replace("r.dat", named), encoding)
    source = open_source(header)
    assert_array_equal(collect(source)[0], COUNTS)
    assert tmp_path / stored in source.files


def test_a_null_signal_is_missing_and_extra_lines_are_reported(tmp_path, caplog):
    record(tmp_path, COUNTS[:, :1])
    (tmp_path / "r.hea").write_text("r 2 250 101\nr.dat 16\nnone.dat 0\nr.dat 16\n")
    assert_array_equal(collect(open_source(tmp_path / "r"))[0].T, [COUNTS[:, 0], [MISSING] * 101])
    assert "1 line(s) more" in caplog.text


def test_a_damaged_signal_file_fails_its_checksum_once(tmp_path, caplog):
    data = record(tmp_path).with_suffix(".dat")
    data.write_bytes(data.read_bytes()[:42] + bytes(2) + data.read_bytes()[44:])
    source = open_source(data)
    collect(source), collect(source)
    assert caplog.text.count("samples of II do not match the checksum") == 1


def test_published_records_read_without_a_warning_about_their_files(data, caplog):
    for header in [*sorted(data.glob("af2017/*.hea"))[::10], *list_folder(data / "other").recordings]:
        collect(open_source(header))
    for header in list_folder(data / "wfdb-formats").recordings:
        collect(open_source(header, leads=[0], rate=250))
    assert not re.search("checksum|start time|announces", caplog.text)
