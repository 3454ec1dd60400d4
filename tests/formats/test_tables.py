"""Every table-like format goes one way to a recording, and so one table reads the same from all."""

import io
import logging
import struct
import tracemalloc
import zlib
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import streamcoder as sc
from streamcoder import DataError, UsageError
from streamcoder.formats import matlab_check
from streamcoder.formats.units import lsl_unit, voltage_unit
from streamcoder.vocabulary import standard_name
from tests.formats.helpers import simulated
from tests.formats.tables import WRITERS, acq, xdf, xdf_stream

ECG = simulated(4, 250, 1)[:, 0]
TIMES = np.arange(len(ECG)) / 250


@pytest.mark.parametrize("seed", range(6))
def test_one_recording_reads_the_same_from_every_format(tmp_path, seed):
    random = np.random.default_rng(seed)
    rate = int(random.choice([125, 250, 360, 500]))
    names = list(random.choice(["I", "II", "V1", "aVF", "ECG"], random.integers(1, 4), replace=False))
    samples = simulated(600 / rate, rate, len(names))
    columns = dict(zip(names, samples.T, strict=True))
    if seed % 2:
        columns["Resp"] = np.sin(np.arange(len(samples)) / 90).round(3)
    columns["time"] = random.integers(100) + np.arange(len(samples)) / rate
    order = [str(title) for title in random.permutation(list(columns))]
    is_kept = np.ones(len(samples), bool)
    if seed % 3:
        is_kept[300 : 300 + random.integers(2, 50)] = False
    table = {title: columns[title][is_kept] for title in order}
    leads = [title for title in order if title in names]
    expected = np.column_stack([np.where(is_kept, columns[title], np.nan) for title in leads])

    for name, write in WRITERS.items():
        write(tmp_path / name, table)
        with sc.open_source(tmp_path / name, unit="mV") as source:
            block = sc.read(source)
        assert (block.signal.rate, block.signal.names) == (rate, leads), name
        assert np.allclose(block.samples, expected, rtol=0, atol=1e-9, equal_nan=True), name
        if "Resp" in table:
            breaths = sc.read(sc.open_source(tmp_path / name, leads=["Resp"])).samples[:, 0]
            assert np.allclose(breaths[is_kept], table["Resp"]), name


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
def test_unlike_arrays_without_an_ecgs_name_are_listed(tmp_path, name):
    WRITERS[name](tmp_path / name, {"first": ECG, "second": np.tile(ECG, 2)})
    with pytest.raises(UsageError, match=r"0 'first' of 1,000, 1 'second' of 2,000"):
        sc.open_source(tmp_path / name, rate=250)
    assert len(sc.read(sc.open_source(tmp_path / name, rate=250, leads=["first"]))) == 1000


@pytest.mark.parametrize("name", ["a.npy", "a.mat"])
def test_a_beat_in_each_row_is_refused(tmp_path, name):
    beats = ECG[:960].reshape(24, 40).repeat(4, axis=1)
    if name == "a.npy":
        np.save(tmp_path / name, beats)
    else:
        savemat(tmp_path / name, {"beats": beats})
    with pytest.raises(DataError, match="an excerpt, such as a beat"):
        sc.open_source(tmp_path / name, rate=250)


def cells(*texts):
    return np.array(texts, object)


BREATHS = np.sin(TIMES * 1.5).round(3)
COUNTS = np.rint(200 * ECG).astype("i2")
STATED = {"fs": 250, "units": "mV"}
ELECTRODES = np.array([("Fp1",), ("Cz",), ("ECG",)], [("labels", "O")])


@pytest.mark.parametrize(
    "variables",
    [
        {"rec": {"name": "A Person", "ecg": ECG} | STATED},
        {"rec": {"name": "A Person", "data": ECG} | STATED},
        {"ecg": ECG, "patient": {"name": "A Person"}} | STATED,
        {"ecg": ECG, "time": TIMES, "units": "mV"},
        {"ecg_mV": ECG, "time_min": TIMES / 60},
        {"ecg_uV": 1000 * ECG, "time_ms": 4 * np.arange(len(ECG))},
        {"data": np.column_stack([ECG, BREATHS, TIMES]), "labels": cells("ECG", "Resp"), "units": "mV"},
        {"data": np.column_stack([TIMES, BREATHS, ECG]), "labels": cells("t (s)", "Resp (V)", "ECG (mV)")},
        {"ecg": COUNTS, "gain": 200} | STATED,
        {"ecg": COUNTS + 1024, "gain": 200, "baseline": 1024} | STATED,
        {"ecg": ECG, "gain": 200} | STATED,
        {"ecg": ECG, "ecg_fs": 250, "eeg": BREATHS[::10], "fs": 25, "units": "mV"},
        {"ecg": ECG, "resp": BREATHS, "label": "ECG"} | STATED,
        {"ppg": {"data": BREATHS} | STATED, "ecg": {"data": ECG} | STATED},
        {"ecg": {"t": TIMES, "v": ECG, "unit": "mV"}, "resp": {"t": TIMES[::10], "v": BREATHS[::10]}},
        {"ecg": ECG, "valid": ECG > 0} | STATED,
        {"ecg": ECG, "temp": 36 + TIMES / 100} | STATED,
        {
            "EEG": {
                "data": np.array([BREATHS, BREATHS, ECG]),
                "srate": 250,
                "chanlocs": ELECTRODES,
                "unit": "mV",
            }
        },
    ],
)
def test_variables_as_people_save_them(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    sc.encode(tmp_path / "a.mat", tmp_path / "a.ecgz", sc.Settings(quality="lossless"))
    block = sc.read(tmp_path / "a.ecgz")
    assert (block.signal.rate, [name.upper() for name in block.signal.names]) == (250, ["ECG"])
    assert np.allclose(block.samples[:, 0], ECG)
    assert b"Person" not in (tmp_path / "a.ecgz").read_bytes()


def test_two_subjects_are_not_two_leads(tmp_path):
    subjects = np.array([(ECG, 250), (-ECG, 250)], [("ecg", "O"), ("fs", "O")])
    savemat(tmp_path / "a.mat", {"subjects": subjects})
    with pytest.raises(UsageError, match="several are named as an ECG"):
        sc.open_source(tmp_path / "a.mat")
    assert np.allclose(sc.read(sc.open_source(tmp_path / "a.mat", leads=[1])).samples[:, 0], -ECG)


def test_one_unit_holds_for_two_leads(tmp_path):
    savemat(tmp_path / "a.mat", {"data": np.column_stack([ECG, -ECG])} | STATED)
    assert [lead.unit for lead in sc.open_source(tmp_path / "a.mat").signal.leads] == ["mV", "mV"]


def test_missing_samples_among_dates_and_in_a_lone_column(tmp_path):
    is_kept = (TIMES < 1) | (TIMES >= 2)
    expected = np.where(is_kept, ECG, np.nan)
    dates = np.datetime64("2026-03-01T10:00") + (1000 * TIMES).round().astype("m8[ms]")
    np.savez(tmp_path / "a.npz", ecg_mV=ECG[is_kept], timestamps=dates[is_kept])
    WRITERS["a.xlsx"](tmp_path / "a.xlsx", {"ECG (mV)": expected})
    for name in ("a.npz", "a.xlsx"):
        block = sc.read(sc.open_source(tmp_path / name, rate=250))
        assert np.allclose(block.samples[:, 0], expected, equal_nan=True), name


def test_a_time_column_for_each_signal_needs_a_choice(tmp_path):
    table = {"time a (s)": 10 * TIMES, "Resp (V)": BREATHS, "time b (s)": TIMES, "ECG (mV)": ECG}
    WRITERS["a.csv"](tmp_path / "a.csv", table)
    with pytest.raises(UsageError, match="a time column for each signal, at 25 and 250 Hz"):
        sc.open_source(tmp_path / "a.csv")
    assert sc.open_source(tmp_path / "a.csv", leads=["ECG"], time_column=2).signal.rate == 250


def test_xdf_streams_that_state_no_rate_or_a_wrong_one(tmp_path):
    warming = {"Temp": 36 + np.arange(160) / 100}
    streams = (
        xdf_stream(1, TIMES, {"II": ECG}, 1e-99),
        xdf_stream(2, np.arange(160) / 40, warming, 50, "Temp"),
    )
    (tmp_path / "a.xdf").write_bytes(xdf(*streams).replace(b"1e-99", b"0.000"))
    sc.encode(tmp_path / "a.xdf", tmp_path / "a.ecgz")
    assert sc.read(tmp_path / "a.ecgz").signal.rate == 250
    beside = sc.read(sc.open_source(tmp_path / "a.ecgz", leads=["Temp"]))
    assert beside.signal.rate == 40 and np.allclose(beside.samples[:, 0], warming["Temp"])


def test_a_pickle_among_arrays_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "a.npz", ecg=ECG, fs=250, notes=np.array([Trap()]))
    assert len(sc.read(tmp_path / "a.npz")) == len(ECG)
    assert not (tmp_path / "ran").exists()


def test_a_compressed_mat_past_the_limit_is_refused_before_it_is_unpacked(tmp_path):
    savemat(small := io.BytesIO(), {"ecg": ECG})
    # Its first bytes state the size, and 64 MB of zeros follow.
    packed = zlib.compress(struct.pack("<II", 14, matlab_check.MAX_BYTES + 8) + bytes(2**26), 1)
    (tmp_path / "a.mat").write_bytes(small.getvalue()[:128] + struct.pack("<II", 15, len(packed)) + packed)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="past the limit of 1 GiB"):
            sc.open_source(tmp_path / "a.mat")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_workbook_is_read_from_the_sheet_that_has_the_samples(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Name", "Person"])
    sheet = book.create_sheet("Data")
    for row in (["Ward 3"], [], ["Time", "ECG (µV)"]):
        sheet.append(row)
    for second, value in zip(TIMES, ECG, strict=True):
        sheet.append([datetime(2026, 3, 1, 10, 0, int(second), round(second % 1 * 1e6)), 1000 * value])
    book.save(tmp_path / "a.xlsx")
    source = sc.open_source(tmp_path / "a.xlsx")
    assert (source.signal.rate, source.signal.start_time) == (250, datetime(2026, 3, 1, 10))
    assert source.left_out == ("1 other sheet(s)",)
    assert np.allclose(sc.read(source).samples[:, 0], ECG)

    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(UsageError, match="several sheets that might be the ECG"):
        sc.open_source(tmp_path / "a.xlsx")


def test_xdf_keeps_its_other_streams_and_markers_on_one_clock(tmp_path):
    breaths = np.sin(np.arange(100) / 9).round(3)
    streams = [
        xdf_stream(1, 11 + np.arange(100) / 25, {"Belt": breaths}, 25, "Respiration"),
        xdf_stream(2, 10 + TIMES, {"chest": 1000 * ECG}, 250, unit="-6"),
        xdf_stream(3, [12.0], {"marker": ["stands up"]}, 0, "Markers"),
    ]
    (tmp_path / "a.xdf").write_bytes(xdf(*streams))
    sc.encode(tmp_path / "a.xdf", tmp_path / "a.ecgz", sc.Settings(quality="lossless"))
    block = sc.read(tmp_path / "a.ecgz")
    assert np.allclose(block.samples[:, 0], ECG)
    assert [(one.sample, one.text) for one in block.annotations] == [(500, "stands up")]
    belt = sc.read(sc.open_source(tmp_path / "a.ecgz", leads=["Belt"])).samples[:, 0]
    assert np.allclose(belt, [*[np.nan] * 25, *breaths], equal_nan=True)

    streams[0] = xdf_stream(1, 8 + np.arange(100) / 25, {"Belt": breaths}, 25, "Respiration")
    (tmp_path / "a.xdf").write_bytes(xdf(*streams))
    assert "in the 2 s before the leads began" in sc.open_source(tmp_path / "a.xdf").left_out[0]


def test_reading_xdf_leaves_the_logger_of_pyxdf_as_it_was(tmp_path, monkeypatch):
    logger = logging.getLogger("pyxdf")
    handler = logging.NullHandler()
    monkeypatch.setattr(logger, "handlers", [handler])
    monkeypatch.setattr(logger, "propagate", True)
    (tmp_path / "a.xdf").write_bytes(xdf(xdf_stream(1, TIMES, {"II": ECG}, 250)))
    sc.open_source(tmp_path / "a.xdf").close()
    assert logger.handlers == [handler]
    assert logger.propagate


def test_acq_has_its_names_units_and_rate(tmp_path):
    counts = np.rint(200 * ECG)
    content = acq(250, [("RSP100C", "Volts", 0.01, counts[::-1]), ("ECG100C", "mV", 0.005, counts)])
    (tmp_path / "a.acq").write_bytes(content)
    block = sc.read(tmp_path / "a.acq")
    assert (block.signal.rate, block.signal.names) == (250, ["ECG100C"])
    assert np.allclose(block.samples[:, 0], ECG)
    (tmp_path / "a.acq").write_bytes(content[:-2000])
    with pytest.raises(DataError, match="cut short or damaged"):
        sc.open_source(tmp_path / "a.acq")


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.csv"])
def test_a_file_that_is_cut_short_never_passes_for_whole(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, {"time": TIMES, "ecg": ECG})
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(DataError):
        sc.open_source(path)


def test_a_row_of_dashes_for_units_is_no_sample(tmp_path):
    rows = "".join(f"{value},{-value}\n" for value in ECG)
    (tmp_path / "a.csv").write_text(f"I,II\n-,-\n{rows}")
    assert np.allclose(sc.read(sc.open_source(tmp_path / "a.csv", rate=250, unit="mV")).samples[:, 0], ECG)


@pytest.mark.parametrize("negative", ["({:.3f})", "{:.3f}-"])
def test_an_accountants_negative_numbers_are_named(tmp_path, negative):
    rows = [negative.format(-value) if value < 0 else f"{value:.3f}" for value in ECG]
    (tmp_path / "a.csv").write_text("\n".join(["ECG", *rows]))
    with pytest.raises(DataError, match="format for accounts shows negative ones"):
        sc.open_source(tmp_path / "a.csv", rate=250)


@pytest.mark.parametrize(
    ("text", "joint"),
    [
        ('day,frequency,signal,note\n,-,,\n7,250,"{}",3\n', ","),
        ("day;frequency;signal;note\n7;250;{};3\n", ","),
        ("signal\tfrequency\n{}\t250\n", ", "),
        ("signal,pulse,frequency\n[{}],69,250\n", "  "),
        ("Sample rate: 250 Hz\nII;{}\n", ","),
    ],
)
def test_samples_in_one_cell_are_told_from_the_details_beside_them(tmp_path, text, joint):
    counts = np.rint(1000 * ECG).astype(int).tolist()
    (tmp_path / "a.csv").write_text(text.format(joint.join(map(str, counts))))
    block = sc.read(tmp_path / "a.csv")
    assert (block.signal.rate, block.counts.T.tolist()) == (250, [counts])


def test_nanovolts_are_bounded_as_any_voltage_is(data, tmp_path):
    original = sc.read(data / "layouts/nanovolts.csv").samples
    sc.encode(data / "layouts/nanovolts.csv", tmp_path / "a.ecgz")
    error = np.abs(sc.read(tmp_path / "a.ecgz").samples - original).max()
    assert 0 < error <= 0.05


def test_units_and_standard_names():
    assert list(map(voltage_unit, ["nV", "microV", "Volts", lsl_unit("-6", "ECG")])) == [
        "nV",
        "uV",
        "V",
        "uV",
    ]
    assert voltage_unit(lsl_unit("-6", "Accelerometer")) is None
    assert set(map(standard_name, ["ECG II", "ii", "MLII", "Lead II", "2:2", "5.6.3-9-2"])) == {"II"}
    assert list(map(standard_name, ["AVR", "ECG v6", "ECG", "Resp"])) == ["aVR", "V6", None, None]
