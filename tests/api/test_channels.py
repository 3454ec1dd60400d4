"""All of a recording's channels in one archive, and out again, as other people's readers see them."""

import random
from datetime import datetime

import edfio
import numpy as np
import pytest
import wfdb

import streamcoder as sc
from streamcoder import Settings, UsageError
from streamcoder.archive import Archive
from streamcoder.cli import run
from streamcoder.codec import Decoder

EXACT = Settings(quality="lossless")
RATES = {"C3-M2": 100, "ECG II": 200, "Flow": 25, "O1-M2": 100, "SpO2": 1, "NIBP": 1 / 60}
UNITS = dict(zip(RATES, ["uV", "mV", "l/min", "uV", "%", "mmHg"], strict=True))


def sleep_study(path, minutes=12):
    """Its ECG is neither the first channel nor the only voltage."""
    generator = np.random.default_rng(1)
    signals = []
    for name, rate in RATES.items():
        counts = np.cumsum(generator.integers(-9, 10, round(60 * minutes * rate))) % 1500
        if name == "ECG II":
            counts = sc.read(sc.open_source(f"sim:?seconds={60 * minutes}", rate=200)).counts[:, 0]
        ranges = {"physical_range": (-102.4, 102.35), "digital_range": (-2048, 2047)}
        if name == "ECG II":
            ranges["physical_range"] = (-10.24, 10.235)
        texts = {"label": name, "physical_dimension": UNITS[name], "transducer_type": f"sensor of {name}"}
        signals.append(edfio.EdfSignal.from_digital(counts.astype(np.int16), rate, **ranges, **texts))
    notes = [edfio.EdfAnnotation(61.0012, 30, "Sleep stage N2")]
    edfio.Edf(signals, data_record_duration=60, annotations=notes).write(path)
    return path


@pytest.fixture
def study(tmp_path):
    return sleep_study(tmp_path / "night.edf")


def digital(path):
    return {signal.label: signal.digital for signal in edfio.read_edf(path).signals}


def as_wfdb_reads(path):
    return wfdb.rdrecord(str(path.with_suffix("")), physical=False, smooth_frames=False)


@pytest.mark.parametrize(
    "name", ["bedside/82284982_0001", "bedside/85594648_0007", "wfdb-formats/mixedsignals"]
)
def test_a_bedside_record_comes_back_as_wfdb_reads_it(data, tmp_path, name, caplog):
    sc.encode(data / name, tmp_path / "a.ecgz", EXACT)
    sc.decode(tmp_path / "a.ecgz", tmp_path / "out.hea")
    assert "no ECG" not in caplog.text
    before, after = as_wfdb_reads(data / name), as_wfdb_reads(tmp_path / "out.hea")
    for field in [
        "fs",
        "sig_len",
        "sig_name",
        "samps_per_frame",
        "adc_gain",
        "baseline",
        "units",
        "adc_res",
        "adc_zero",
    ]:
        assert getattr(after, field) == getattr(before, field)
    assert all(map(np.array_equal, before.e_d_signal, after.e_d_signal))
    if name == "bedside/85594648_0007":
        flac = sum(path.stat().st_size for path in (data / "bedside").glob("85594648_0007*.dat"))
        assert flac / (tmp_path / "a.ecgz").stat().st_size > 1.45


def test_by_default_only_the_ecg_is_lossy_and_edf_gets_all_back_in_order(study, tmp_path):
    archive = sc.encode(study, verify=True)
    assert sc.read(archive).signal.names == ["ECG II"]
    sc.decode(archive, tmp_path / "out.edf")
    before, after = edfio.read_edf(study), edfio.read_edf(tmp_path / "out.edf")
    assert after.labels == before.labels and after.annotations == before.annotations
    for old, new in zip(before.signals, after.signals, strict=True):
        assert (new.sampling_frequency, new.transducer_type) == (old.sampling_frequency, old.transducer_type)
        if old.label == "ECG II":
            assert 0 < np.abs(new.data - old.data).max() <= 0.05
        else:
            assert np.array_equal(new.digital, old.digital)
            assert (new.digital_range, new.physical_range) == (old.digital_range, old.physical_range)


@pytest.mark.parametrize("by_way_of", ["hea", "bdf"])
def test_channels_outlast_another_format(study, tmp_path, by_way_of):
    sc.decode(sc.encode(study, settings=EXACT), tmp_path / f"between.{by_way_of}")
    sc.decode(sc.encode(tmp_path / f"between.{by_way_of}", settings=EXACT), tmp_path / "out.edf")
    before, after = edfio.read_edf(study), edfio.read_edf(tmp_path / "out.edf")
    for old, new in zip(before.signals, after.signals, strict=True):
        assert (new.label, new.transducer_type) == (old.label, old.transducer_type)
        assert new.sampling_frequency == old.sampling_frequency and np.allclose(new.data, old.data, atol=1e-9)


def test_any_channel_is_read_by_name_and_time_without_the_others(study, monkeypatch):
    reader = sc.open_archive(sc.encode(study))
    assert reader.channels == ("ECG II", "C3-M2", "O1-M2", "Flow", "SpO2", "NIBP")
    decoded = set()
    decode = Decoder.decode
    monkeypatch.setattr(
        Decoder, "decode", lambda self, message: decoded.update(self.signal.names) or decode(self, message)
    )
    for name, counts in digital(study).items():
        if name != "ECG II":
            decoded.clear()
            block = reader.read(360, 660, [name.lower()])
            rate = RATES[name]
            assert block.signal.rate == rate and decoded == {name}
            assert np.array_equal(block.counts[:, 0], counts[round(360 * rate) : round(660 * rate)])

    both = reader.read(60, 400, ["O1-M2", "C3-M2"])
    assert np.array_equal(both.counts.T, [digital(study)[name][6000:40000] for name in both.signal.names])
    assert [(one.sample, one.length, one.text) for one in both.annotations] == [
        (6100, 3000, "Sleep stage N2")
    ]
    with pytest.raises(UsageError, match=r"200 Hz.*25 Hz"):
        reader.read(leads=["ECG II", "Flow"])


def test_lead_keeps_only_those_named_in_that_order_whatever_their_rates(study, tmp_path):
    sc.encode(study, tmp_path / "all.ecgz", EXACT)
    names = ["SpO2", "ECG II", "Flow"]
    for source in (study, tmp_path / "all.ecgz"):
        archive = sc.encode(sc.open_source(source, leads=names), settings=EXACT)
        assert sc.read(archive).signal.names == ["ECG II"]
        sc.decode(archive, tmp_path / "out.edf", force=True)
        kept = digital(tmp_path / "out.edf")
        assert list(kept) == names and all(np.array_equal(kept[name], digital(study)[name]) for name in names)


def test_a_channel_is_bounded_in_its_own_unit(study, tmp_path, capsys):
    bounds = ["--max-error", "flow=0.5", "--max-error", "C3-M2=1", "--max-error", "20"]
    assert run(["encode", str(study), "-o", str(tmp_path / "a.ecgz"), "--verify", *bounds]) == 0
    assert "0.5 l/min peak" in capsys.readouterr().out
    reader = sc.open_archive(tmp_path / "a.ecgz")
    for name, limit in {"Flow": 0.5, "C3-M2": 0.001, "ECG II": 0.02, "O1-M2": 0}.items():
        error = np.abs(reader.read(leads=[name]).samples - sc.read(sc.open_source(study, leads=name)).samples)
        assert limit / 2 <= error.max() <= limit * (1 + 1e-9)
    with sc.open_source(tmp_path / "a.ecgz", leads="Flow") as flow:
        assert flow.quality == "0.5 l/min peak"
    with pytest.raises(UsageError, match="no channel 'ABP'"):
        sc.encode(study, settings=Settings(max_errors={"ABP": 1}))
    with pytest.raises(UsageError, match="in µV"):
        sc.encode(study, settings=Settings(max_errors={"ECG II": 50}))


@pytest.mark.parametrize("by_way_of", ["source", "cut", "range"])
def test_a_range_keeps_the_channels_on_one_clock(study, tmp_path, by_way_of):
    began = datetime(2026, 3, 1, 22)
    archive = sc.encode(study, settings=EXACT, start_time=began)
    if by_way_of == "source":
        sc.decode(archive, tmp_path / "out.hea", 130.5, 610)
    else:
        if by_way_of == "cut":
            sc.decode(archive, tmp_path / "cut.ecgz", 130.5, 610)
        else:
            sc.encode(archive, tmp_path / "cut.ecgz", EXACT, start=130.5, end=610)
        sc.decode(tmp_path / "cut.ecgz", tmp_path / "out.hea")
    record = as_wfdb_reads(tmp_path / "out.hea")
    assert record.base_datetime == began.replace(minute=2)
    for name, counts in zip(record.sig_name, record.e_d_signal, strict=True):
        seconds = np.round(120 + np.arange(len(counts)) / RATES[name], 6)
        original = digital(study)[name][round(120 * RATES[name]) :][: len(counts)]
        assert np.array_equal(counts, np.where((seconds >= 130.5) & (seconds < 610), original, -32768))


def test_damage_to_one_channel_is_a_gap_in_that_alone_and_a_cut_file_says_so(study, tmp_path):
    whole = sc.encode(study, settings=EXACT)
    frame, _ = list(Archive(whole).others[0].stored())[1]
    damaged = bytearray(whole)
    damaged[frame.offset + 30] ^= 1
    versions = {"flipped": damaged, "shorter": whole[: frame.offset] + whole[frame.offset + 50 :]}
    for name, content in versions.items():
        (tmp_path / f"{name}.ecgz").write_bytes(content)
        reader = sc.open_archive(tmp_path / f"{name}.ecgz")
        for channel, counts in digital(study).items():
            read = reader.read(leads=[channel]).counts[:, 0]
            is_kept = read != sc.MISSING
            assert np.array_equal(read[is_kept], counts[is_kept])
            assert is_kept.all() == (channel != "C3-M2") and is_kept.mean() > 0.5
        assert run(["decode", str(tmp_path / f"{name}.ecgz"), "-o", str(tmp_path / f"{name}.edf")]) == 1

    cut = sc.open_archive(whole[: frame.offset])
    assert np.array_equal(cut.read().counts[:, 0], digital(study)["ECG II"])
    assert (cut.read(leads=["Flow"]).counts == sc.MISSING).all()


def test_random_damage_never_gives_a_wrong_sample(tmp_path):
    path = sleep_study(tmp_path / "a.edf", minutes=2)
    whole = sc.encode(path, settings=Settings(quality="lossless", restart=20))
    generator = random.Random(5)
    for _ in range(15):
        at = generator.randrange(len(whole))
        reader = sc.open_archive(whole[:at] + generator.randbytes(generator.randrange(9)) + whole[at + 4 :])
        for channel, counts in digital(path).items():
            read = reader.read(leads=[channel]).counts[:, 0]
            assert ((read == counts) | (read == sc.MISSING)).all()


def test_a_rerun_adds_channels_and_gives_none_up(study, tmp_path, capsys):
    def encode(*options):
        assert run(["encode", str(study), "-o", f"{tmp_path}/out/", *options]) == 0
        return capsys.readouterr().out

    encode("--lead", "ECG II")
    assert "lacked some channels" in encode() and "finished already" in encode()
    assert "finished already" in encode("--max-error", "Flow=1")
    assert list((tmp_path / "out").iterdir()) == [tmp_path / "out/night.ecgz"]
    encode("--lead", "ECG II")
    assert len(sc.open_archive((tmp_path / "out/night.ecgz.old").read_bytes()).channels) == 6


def annotated_record(folder):
    counts = sc.read("sim:?seconds=10").counts[:, [0, 0, 1]]
    scale = {"fmt": ["16"] * 3, "adc_gain": [200] * 3, "baseline": [0] * 3, "write_dir": str(folder)}
    wfdb.wrsamp("a", 360, ["mmHg", "mV", "mV"], ["ABP", "II", "V1"], d_signal=counts, **scale)
    fields = {"chan": np.array([0, 1, 2, 0]), "subtype": np.array([0, 0, 0, 0x25])}
    wfdb.wrann(
        "a", "atr", np.array([1001, 2002, 3004, 4000]), list("NNV~"), fs=1000, write_dir=folder, **fields
    )
    return folder / "a.hea"


@pytest.mark.parametrize(
    ("leads", "chans", "mask"),
    [([], [0, 1, 2], 0x25), (["V1"], [255, 255, 0], 1), (["V1", "II"], [255, 1, 0], 0x21)],
)
def test_annotations_follow_their_signal_and_keep_their_finer_times(tmp_path, leads, chans, mask):
    record = annotated_record(tmp_path)
    sc.encode(record, tmp_path / "all.ecgz")
    for source in (record, tmp_path / "all.ecgz"):
        sc.decode(sc.encode(sc.open_source(source, leads=leads)), tmp_path / "out.hea", force=True)
        after = wfdb.rdann(str(tmp_path / "out"), "atr")
        assert (after.fs, after.sample.tolist()) == (1000, [1001, 2002, 3004, 4000])
        assert (after.chan.tolist()[:3], after.subtype[3]) == (chans, mask)
        assert [one.chan for one in sc.read(source).annotations[:3]] == [255, 0, 1]


def test_a_table_keeps_its_other_columns_its_words_and_its_first_time(tmp_path, caplog):
    ecg = sc.read(sc.open_source("sim:?seconds=30", rate=250)).samples[:, 0]
    words = {3: "button", 5000: "cough", 5001: "cough", 7400: "lights, off"}
    lines = ["time (s),ECG (mV),Resp,device,event"]
    for row, value in enumerate(ecg):
        if not 2000 <= row < 2500:
            word = words.get(row, "").replace("lights, off", '"lights, off"')
            lines.append(f"{12.5 + row / 250:.3f},{value:.3f},{row**2 % 701},P7,{word}")
    lines.insert(4000, "# paused")
    (tmp_path / "a.csv").write_text("\n".join(lines))

    archive = sc.encode(tmp_path / "a.csv", settings=EXACT)
    notes = [(one.sample, one.length, one.text) for one in sc.read(archive).annotations]
    assert notes == [(3, 0, "button"), (5000, 2, "cough"), (7400, 0, "lights, off")]
    assert b"P7" not in archive[:300] and "column 3, which has one word" in caplog.text
    expected = np.arange(7500) ** 2 % 701
    expected[2000:2500] = sc.MISSING
    assert np.array_equal(sc.open_archive(archive).read(leads=["Resp"]).counts[:, 0], expected)
    sc.decode(archive, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("12.500000,")
    assert b"button" not in sc.encode(sc.open_source(tmp_path / "a.csv", annotations=False))


def test_floats_on_no_grid_are_reported_as_rounded(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=3000))
    source = ["--rate", "250", "--unit", "mV", "--quality", "lossless"]
    run(["encode", str(tmp_path / "a.npy"), "-o", str(tmp_path / "a.ecgz"), *source])
    run(["info", str(tmp_path / "a.ecgz")])
    out = capsys.readouterr().out.replace(str(tmp_path), "")
    assert out.count("rounded to steps of 1e-07 mV") == 3 and "lossless" not in out


def study_of(path, names):
    signals = [
        edfio.EdfSignal(
            1000 * sc.read("sim:?seconds=9").samples[:3240, 0], 360, label=name, physical_dimension="uV"
        )
        for name in names
    ]
    edfio.Edf(signals).write(path)
    return path


@pytest.mark.parametrize("names", [["C3-A2", "Chin", "Thorax"], ["F4-M1", "E1-M2", "Chin1-Chin2"], ["Cz"]])
def test_a_study_without_an_ecg_has_no_other_voltage_taken_for_one(tmp_path, names):
    study = study_of(tmp_path / "night.edf", names)
    with pytest.raises(sc.DataError, match="holds no ECG"):
        sc.encode(study)
    with sc.open_source(study, leads=names[:2]) as chosen:
        archive = sc.encode(chosen)
    assert np.array_equal(sc.read(archive).counts[:, 0], digital(study)[names[0]])
    assert not [one for one in sc.watch(archive) if not isinstance(one, sc.Sparsity)]


@pytest.mark.parametrize("name", ["Cardio", "E.C.G.", "Heart", "EKG"])
def test_the_ecg_of_a_study_is_found_as_labs_name_it(tmp_path, name):
    study = study_of(tmp_path / "night.edf", ["C3-A2", "Thorax", name])
    assert sc.read(study).signal.names == [name]


@pytest.mark.parametrize("name", ["E1-E2", "C5-REF"])
def test_a_pair_that_may_be_on_the_chest_is_an_ecg_by_itself(tmp_path, name):
    study = study_of(tmp_path / "patch.edf", [name])
    assert [one for one in sc.watch(study) if isinstance(one, sc.Beat)]
