from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamcoder.api.sources import open_source
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.text.lines import encoding_of, whole_characters
from tests.formats.helpers import collect, read, simulated

MILLIVOLTS = simulated(4, rate=250)
START = datetime(2024, 3, 14, 23, 59, 58)


@pytest.fixture
def text_file(tmp_path):
    def write(lines, encoding="utf-8"):
        path = tmp_path / "ecg.csv"
        path.write_text("\n".join(map(str, lines)) + "\n", encoding)
        return path

    return write


def rows(form):
    return [
        form.format(
            n=n, s=n / 250, ms=4 * n, at=START + timedelta(seconds=n / 250), a=a, b=b, uv=round(a * 1000)
        )
        for n, (a, b) in enumerate(MILLIVOLTS.tolist())
    ]


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("time (s),I (mV),II (mV)", "{s},{a},{b}"),
        ("Time [ms]|I [mV]|II [mV]|", "{ms}|{a}|{b}|"),
        ("t_s\tI_mV\tII_mV", "{s:.4e}\t{a:+.4e}\t{b:.4e}"),
        ("time (s)   I (mV)   II (mV)", "  {s:8.3f} {a:8.3f} {b:8.3f}"),
        ('"time","I (mV)","II (mV)"', '"{s}","{a}","{b}"'),
        ("Time (S),I (M V),II (M V)", "{s},{a},{b}"),
        ("time (s),I (mV),II (mV)\ns,-,-", "{s},{a},{b}"),
        ("time,I,II\n(s),(mV),(mV)\n,,", "{s},{a},{b}"),
        ("I (mV),II (mV),note,time", "{a},{b},fine,{s}"),
        (",time,I (mV),II (mV),HR,marker", "{n},{s},{a},{b},71,0"),
        ("time (s),I (mV),II (mV),comment", "{s},{a},{b},"),
        ("sec\tI (mV)\tII (mV)\n\t1000\t1000", "{s}\t{a}\t{b}"),
        ("time,I (mV),II (mV)", "0 days 00:00:{s:09.6f},{a},{b}"),
        ("time,I,II", "{s},{a} mV,{b} mV"),
        ("stamp,I (mV),II (mV)", "{at:%Y-%m-%dT%H:%M:%S.%f}Z,{a},{b}"),
        ("stamp,I (mV),II (mV),a,b,c,d", "{at:%Y-%m-%d %H:%M:%S.%f},{a},{b},so,far,all,good"),
        ("stamp;I (mV);II (mV)", "{at:%d.%m.%Y %H:%M:%S,%f};{a};{b}"),
        ("stamp,I (mV),II (mV)", "{at:%m/%d/%Y %I:%M:%S.%f %p},{a},{b}"),
        ("stamp,I (mV),II (mV)", "{at:%d-%b-%Y %H:%M:%S.%f},{a},{b}"),
        ("date,time,I (mV),II (mV)", "{at:%Y/%m/%d},{at:%H:%M:%S.%f},{a},{b}"),
        ("time,I (mV),II (mV)", "{at:%M:%S.%f},{a},{b}"),
        ("# Sampling frequency (kHz): 0.25\n# Units: mV", "{a},{b}"),
        ("Interval=\t4 ms\nData in millivolts\nNotch 50 Hz", "{n}\t{a}\t{b}"),
        ("fs=250\nunit=mV\n0,1", "{a},{b}"),
        ("Sample Rate,250,ok\nUnit,mV,ok", "{a},{b},ok"),
        ("Recorded at 250 Hz, in mV", "I:{a},II:{b}"),
    ],
)
def test_spellings_of_one_table(text_file, heading, form):
    signal, samples = read(text_file([heading, *rows(form)]))
    assert signal.rate == 250
    assert [lead.counts_per_mv for lead in signal.leads] == [200, 200]
    assert_array_equal(samples, MILLIVOLTS)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(text_file, encoding):
    _, samples = read(text_file(["Zeit (s);EKG (µV)", *rows("{s};{uv}")], encoding))
    assert_allclose(samples[:, 0], MILLIVOLTS[:, 0])


@pytest.mark.parametrize("form", ["{uv}", "{a:.1f}", "{a:.1f}\t{b:.1f}", "512", "7", "NaN"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_lone_micro_sign_among_numbers(encoding, form):
    text = "\r\n".join(["ecg (µV)", *rows(form)])
    for padded in (text, text + " "):  # Only an even number of bytes could be UTF-16.
        data = padded.encode(encoding)
        assert data.decode(encoding_of(data)) == padded


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_a_start_that_ends_within_a_character(encoding):
    text = "ecg\n" + "512 µV \U0001f493\n" * 40
    data = text.encode(encoding)
    for end in range(200, 260):
        assert data.decode(encoding_of(whole_characters(data[:end]))) == text


def test_a_byte_that_windows_1252_lacks(text_file):
    _, samples = read(text_file(["Gerät: Müller", "Zeit (s);EKG (mV)", *rows("{s};{a}")], "cp850"))
    assert_allclose(samples[:, 0], MILLIVOLTS[:, 0])


@pytest.mark.parametrize("middle", [200, 1024, 2048])
def test_raw_integers_are_not_taken_for_utf16(tmp_path, middle):
    (tmp_path / "a.bin").write_bytes((MILLIVOLTS[:, 0] * 600 + middle).astype("<i2").tobytes())
    with pytest.raises(DataError, match="no known format"):
        open_source(tmp_path / "a.bin", rate=250)


@pytest.mark.parametrize("form", ["{s};{a};{b}", '"{s}" "{a}" "{b}"', "{s}\t{a}\t{b}", "{s} {a} {b}"])
def test_decimal_commas(text_file, form):
    _, samples = read(text_file(row.replace(".", ",").replace("-", "−") for row in rows(form)), unit="mV")
    assert_array_equal(samples, MILLIVOLTS)


@pytest.mark.parametrize(("offset", "end"), [(0, ""), (2, ""), (400, ""), (0, ",")])
def test_one_column_of_decimal_commas(text_file, offset, end):
    values = np.round(MILLIVOLTS[:, 0] * (1 if offset < 100 else 123.4) + offset, 3)
    _, samples = read(text_file(f"{value:.3f}{end}".replace(".", ",") for value in values), rate=250)
    assert_allclose(samples, values[:, None])


def test_two_columns_of_counts_are_not_decimals(text_file):
    counts = np.rint(MILLIVOLTS * 200 + 512).astype(int)
    assert_array_equal(read(text_file(f"{a},{b}" for a, b in counts), rate=250)[1], counts)


@pytest.mark.parametrize("mark", ",.' ")
def test_thousands_marks(text_file, mark):
    counts = np.rint(MILLIVOLTS[:, 0] * 200 + 990).astype(int)
    _, samples = read(
        text_file(f"{n};{count:,}".replace(",", mark) for n, count in enumerate(counts)), rate=250
    )
    assert_array_equal(samples[:, 0], counts)


@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("{at:%Y-%m-%d %H:%M:%S.%f}", START),
        ("{at:%d/%m/%Y},{at:%H:%M:%S.%f}", START),
        ("01/02/2024 {at:%H:%M:%S.%f}", datetime(1985, 1, 1, 23, 59, 58)),
        ("17104607{ms:05}", datetime(2024, 3, 14, 23, 58, 20, tzinfo=UTC)),
        ("{s}", None),
    ],
)
def test_start_time(text_file, form, start):
    signal, _ = read(text_file(rows(form + ",{a}")))
    assert (signal.rate, signal.start_time) == (250, start)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("Forename Surname ECG", "{a}"),
        ("Patient,Forename Surname", "{a},{b}"),
        ("Patient,Forename Surname,1990-01-15", "{a},{b},{a}"),
        ("Name: Forename Surname", "{a} {b} {a}"),
        ("ID,123,Name,Forename", "{a},{b},{a},{b}"),
        ("Born,1990-01-15 08:30\nName:,Forename Surname", "{a}"),
    ],
)
def test_personal_details_stay_out_of_the_signal(text_file, heading, form):
    source = open_source(text_file([heading, *rows(form)]), rate=250)
    assert "Forename" not in repr((source.signal, source.notes))
    assert source.signal.start_time is None


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("subject,time,II (mV)", "7,{s},{a}"),
        ("patient,sample,II (mV)", "7,{n},{a}"),
        ("Unnamed: 0,II (mV)", "{n},{a}"),
    ],
)
def test_a_row_of_names_may_speak_of_a_person(text_file, heading, form):
    signal, samples = read(text_file([heading, *rows(form)]), rate=250)
    assert signal.names == ["II"]
    assert_array_equal(samples, MILLIVOLTS[:, :1])


def test_a_garbled_line_is_one_missing_sample_and_counted(text_file):
    source = open_source(
        text_file([460, "!", "4x1", "", ",", "# note", 462, "NaN", "#DIV/0!", *[463] * 9]), rate=250
    )
    assert_array_equal(collect(source)[1][:7, 0], [460, np.nan, np.nan, 462, np.nan, np.nan, 463])
    assert source.garbled == 1


def test_columns_that_only_some_rows_have(text_file):
    table = [row + ",70,850" * (n % 200 == 0) for n, row in enumerate(rows("{s},{a}"))]
    signal, samples = read(text_file(["time,ecg,hr,rr", *table]))
    assert signal.names == ["ecg"]
    assert_array_equal(samples, MILLIVOLTS[:, :1])


def test_a_spreadsheets_days(text_file):
    table = [f"{45293.4 + n / 250 / 86400:.10f},{a}" for n, a in enumerate(MILLIVOLTS[:, 0])]
    assert read(text_file(["time,ecg", *table]))[0].rate == 250


def test_a_repeated_header_is_no_sample(text_file):
    table = ["time,I,II", *rows("{s},{a},{b}")]
    assert_array_equal(read(text_file([*table[:500], table[0], *table[500:]]))[1], MILLIVOLTS)


def test_a_late_finer_and_larger_value_is_kept(text_file):
    _, samples = read(text_file([*["0.5", "-0.5"] * 70_000, "622.269327"]), rate=250, unit="mV")
    assert samples[[0, -1], 0].tolist() == [0.5, 622.269327]


def test_leads_may_share_a_name(text_file):
    path = text_file(["time,ECG,ECG,resp", *rows("{s},{a},{b},{n}.5")])
    assert read(path, leads=["ecg"])[0].names == read(path)[0].names == ["ECG", "ECG"]
    assert_array_equal(read(path, leads=["1"])[1], MILLIVOLTS[:, 1:])


@pytest.mark.parametrize(
    ("lines", "error", "message"),
    [
        (rows("{n},{a}"), UsageError, "add rate=HZ"),
        (["Sample rate: 500 Hz", "time (s),ecg", *rows("{s},{a}")], UsageError, "states 500 Hz.*250 Hz"),
        (["time (s),value", *rows("{n},{a}")], DataError, "no ECG waveform"),
        (["time,I"], DataError, "no table of numbers"),
        (["Dear reader,", "this is a letter from 2024."], DataError, "no table of numbers"),
    ],
)
def test_refusals_name_the_cause(text_file, lines, error, message):
    with pytest.raises(error, match=message):
        open_source(text_file(lines))


LONG = simulated(20, rate=250)


def long_rows(form):
    return [form.format(n=n, s=n / 250, a=a, b=b) for n, (a, b) in enumerate(LONG.tolist())]


@pytest.mark.parametrize("odd", ["", ",,", "# 1,2,3", "time,I,II", '"', "   ", "Leads were moved, at 12"])
@pytest.mark.parametrize("separator", [",", " "])
def test_an_odd_line_among_many_costs_no_sample(text_file, odd, separator):
    table = ["time,I,II", *long_rows("{s},{a},{b}")]
    lines = [line.replace(",", separator) for line in [*table[:3000], odd, *table[3000:]]]
    assert_array_equal(read(text_file(lines))[1], LONG)


def test_the_stash_is_only_a_short_cut(text_file, monkeypatch):
    path = text_file(["time,I,II", *long_rows("{s},{a},{b}")])
    monkeypatch.setattr("streamcoder.formats.text.files._HEAD", 2**12)
    monkeypatch.setattr("streamcoder.formats.text.files._PIECE", 2**12)
    monkeypatch.setattr("streamcoder.formats.text.stash._MOST", 20_000)
    assert_array_equal(read(path)[1], LONG)


def test_two_readings_are_named_and_each_can_be_chosen(text_file):
    counts = np.rint(MILLIVOLTS[:, 0] * 200 + 500)
    path = text_file(f"0,{count:.0f}" for count in counts)
    with pytest.raises(UsageError, match=r'two ways.*separator=",".*decimal=","'):
        open_source(path, rate=250)
    assert_array_equal(read(path, rate=250, separator=",")[1][:, 0], counts)
    assert_allclose(read(path, rate=250, decimal=",")[1][:, 0], counts / 1000)


def test_microvolts_that_may_be_thousands_need_a_decimal_mark(text_file):
    path = text_file(["t;ecg (uV)", *(f"{4 * n};{a / 2 + 2:.3f}" for n, a in enumerate(MILLIVOLTS[:, 0]))])
    with pytest.raises(UsageError, match="thousands"):
        open_source(path)
    assert_allclose(read(path, decimal=",")[1], MILLIVOLTS[:, :1] / 2 + 2, atol=1e-3)


def test_rows_to_skip_and_a_chosen_time_column(text_file):
    table = (f"{n * 2},{n / 250},{a}" for n, a in enumerate(MILLIVOLTS[:, 0]))
    path = text_file(["7,8,9", "", "7,8,9", "time (ms),device (s),ecg", *table], "utf-16")
    for choice in ("device", "Device (s)", 1, "1"):
        signal, samples = read(path, skip_rows=3, time_column=choice)
        assert signal.rate == 250
        assert_array_equal(samples, MILLIVOLTS[:, :1])
    assert read(path, skip_rows=3, time_column="none", rate=100)[0].rate == 100
    with pytest.raises(UsageError, match="no time column 'when'"):
        open_source(path, skip_rows=3, time_column="when")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Rate: 250 Hz", *rows("{a}"), "Rate: 500 Hz", *rows("{a}")], "goes on at 500 Hz"),
        (["time,I,II", *rows("{s},{a},{b}"), "time,II,I", *rows("{s},{b},{a}")], "other titles"),
        (["time,lead,value", *"\n".join(rows("{s},I,{a}\n{s},II,{b}")).split()], "several channels"),
        (["time,which,value", *"\n".join(rows("{s},one,{a}\n{s},two,{b}")).split()], "several channels"),
    ],
)
def test_rows_that_are_no_one_recording_are_refused(text_file, lines, message):
    with pytest.raises(DataError, match=message):
        open_source(text_file(lines))


@pytest.mark.parametrize(
    ("values", "unit", "doubt"),
    [
        (MILLIVOLTS[:, 0], "uV", "which no ECG does"),
        (np.r_[LONG[:, 0], 45293], "mV", "reaches 45293"),
        (np.random.default_rng(0).normal(850, 40, 400).round(), None, "RR intervals"),
    ],
)
def test_values_that_no_ecg_has_get_a_warning(text_file, caplog, values, unit, doubt):
    open_source(text_file(values), rate=250, unit=unit)
    assert doubt in caplog.text


@pytest.mark.parametrize("separator", [",", "\t", " ", ", ", ";"])
def test_samples_along_rows(text_file, separator):
    lines = [separator.join([name, *map(str, lead)]) for name, lead in zip(["I", "II"], LONG.T, strict=True)]
    signal, samples = read(text_file(["Sample rate: 250 Hz", *lines]))
    assert signal.names == ["I", "II"]
    assert_array_equal(samples, LONG)


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [
        ("a.ecg", bytes(16) + b"SCPECG", "SCP-ECG"),
        ("a.xml", '<?xml version="1.0"?><restingecgdata>'.encode("utf-16"), "Philips XML"),
        ("a.csv", b"<ecg>\n<lead>", "XML"),
        ("a.acq", bytes(2) + b"-" + bytes(99), "AcqKnowledge"),
        ("a.RData", b"RDX3\nX\n", "a file of R"),
        ("a.edf", b"<!DOCTYPE html><title>Sign in</title>", "a web page"),
        ("a.hea", b"<html>\n<body>404", "a web page"),
        ("a.mat", b"<!doctype html>", "a web page"),
        ("a.dat", b"\x89HDF\r\n", "HDF5"),
        ("a.csv", b"PK\x03\x04..[Content_Types].xml", "zip archive"),
        ("a.bin", bytes(range(256)), "no known format"),
    ],
)
def test_a_foreign_file_is_named_and_not_taken_for_integers(tmp_path, name, start, kind):
    (tmp_path / name).write_bytes(start + b"12\n13\n" * 9)
    with pytest.raises(DataError, match=kind) as caught:
        open_source(tmp_path / name, rate=250)
    assert "int16" not in str(caught.value)


def test_options_for_text_are_refused_elsewhere():
    with pytest.raises(UsageError, match="no text"):
        open_source("sim", decimal=",")


def test_a_row_of_totals_does_not_set_the_decimal_mark(text_file):
    counts = np.rint(MILLIVOLTS[:401, 0] * 200 + 990).astype(int)
    table = (f"{n};{count:,}".replace(",", ".") for n, count in enumerate(counts[1:]))
    assert_array_equal(read(text_file([*table, "Total;3960.25"]), rate=250)[1][:, 0], counts[1:])


def test_three_rows_of_which_two_share_a_time(text_file):
    with pytest.raises(UsageError, match='time_column="none"'):
        open_source(text_file(["time (s),ecg", "0.000,1", "0.000,2", "0.004,3"]))


def test_a_time_column_that_stands_still_between_jumps(text_file):
    path = text_file(["time (s),ecg", *(f"{n // 250},{a}" for n, a in enumerate(MILLIVOLTS[:300, 0]))])
    with pytest.raises(UsageError, match="stands still"):
        open_source(path)
    assert len(read(path, time_column="none", rate=250)[1]) == 300
