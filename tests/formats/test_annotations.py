"""Annotations from a file to an archive and back, under the field's own readers."""

import datetime
import random
import shutil

import edfio
import numpy as np
import pyedflib
import pytest
import wfdb

import streamcoder as sc
from streamcoder import Annotation, Settings

FIELDS = ("sample", "symbol", "subtype", "chan", "num", "aux_note")
QUICK = Settings(profile="plain", rms=100)
SIM = "sim:?seconds=20"


def labels(record, annotator="atr"):
    read = wfdb.rdann(str(record), annotator)
    return list(zip(*(getattr(read, field) for field in FIELDS), strict=True))


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if "compiling" not in record.getMessage()]


@pytest.fixture
def record(tmp_path):
    """Twenty seconds with a beat a second, a rhythm, and two comments."""
    sc.decode(SIM, tmp_path / "a.hea")
    with (tmp_path / "a.hea").open("a") as header:
        header.write("# Age: 78\n#Dx: 426177001\n")
    notes = ["(N"] + [""] * 19
    wfdb.wrann("a", "atr", np.arange(20) * 360, ["+"] + ["N"] * 19, aux_note=notes, write_dir=tmp_path)
    return tmp_path / "a"


@pytest.fixture
def night(tmp_path):
    notes = [
        (-0.5, None, "before"),
        (0, None, "Lights off"),
        (1.2345678, 2.5, "Événement: douleur à l'épaule, 心"),
        (1.2345678, 0, "<b>at once</b>"),
        (0.1 + 0.2, 1 / 3, "x" * 400),
        (12, 30, "Sleep stage W"),
        (25, None, "after"),
    ]
    signal = edfio.EdfSignal(
        sc.read(SIM).samples[:, 0], 360, label="ECG", physical_dimension="mV", prefiltering="HP:0.1Hz LP:75Hz"
    )
    annotations = [edfio.EdfAnnotation(*note) for note in notes]
    start = datetime.time(22, 15, 0, 250_000)
    edfio.Edf([signal], annotations=annotations, starttime=start).write(tmp_path / "night.edf")
    return tmp_path / "night.edf"


@pytest.mark.parametrize(
    ("settings", "every"),
    [(QUICK, 1), (Settings(), 7), (Settings(max_error=0), 13)],
    ids=["quick", "default", "lossless"],
)
def test_mitdb_comes_back_equal_in_no_more_bytes(data, tmp_path, settings, every):
    for header in sorted(data.glob("mitdb/*.hea"))[::every]:
        size = header.with_suffix(".atr").stat().st_size
        sc.decode(archive := sc.encode(header, settings=settings), tmp_path / "out.hea", force=True)
        assert labels(tmp_path / "out") == labels(header.with_suffix("")), header
        assert (tmp_path / "out.atr").stat().st_size <= size
        bare = sc.encode(sc.open_source(header, annotations=False), settings=settings)
        assert 0 < len(archive) - len(bare) <= size, header


@pytest.mark.parametrize("name", ["other/800", "other/data_101_6", "cudb/cu01", "vfdb/418", "ludb/1"])
def test_other_databases_keep_each_annotator_and_field(data, tmp_path, name):
    sc.decode(sc.encode(data / name, settings=QUICK), tmp_path / "out.hea")
    annotators = {path.suffix[1:] for path in data.glob(f"{name}.*")} - {"hea", "dat"}
    assert annotators == {path.suffix[1:] for path in tmp_path.iterdir()} - {"hea", "dat"} != set()
    for annotator in annotators:
        assert labels(tmp_path / "out", annotator) == labels(data / name, annotator)


def test_a_block_has_them_in_its_own_numbers_and_a_file_renumbers_them(record, tmp_path):
    archive = sc.encode(record, settings=Settings(restart=3))
    assert sc.read(archive).annotations[0] == Annotation(0, 0, "+", "(N", "atr")
    for source in (record, archive):
        assert [one.sample for one in sc.read(source, 5, 8).annotations] == [1800, 2160, 2520]
        sc.decode(source, tmp_path / "part.hea", 5, 8)
        assert [label[:2] for label in labels(tmp_path / "part")] == [(0, "N"), (360, "N"), (720, "N")]


def test_ranges_that_adjoin_share_out_every_annotation_once(night):
    archive, generator = sc.encode(night, settings=Settings(restart=4)), random.Random(1)
    whole = sc.read(night).annotations
    assert (whole[0].sample, whole[-1].sample, len(whole)) == (-180, 9000, 7)
    for cut in [500 / 360, 12, 1000 / 360, *(generator.uniform(0.1, 19.9) for _ in range(20))]:
        assert sc.read(archive, end=cut).annotations + sc.read(archive, cut).annotations == whole


def test_labels_of_ones_own_and_a_finer_clock(record, tmp_path):
    own = [(42, "X", "a label of one's own")]
    wfdb.wrann("a", "qrs", np.array([1440, 5000]), ["X", "N"], fs=720, custom_labels=own, write_dir=tmp_path)
    sc.decode(sc.encode(record), tmp_path / "out.hea")
    assert [label[:2] for label in labels(tmp_path / "out", "qrs")] == [(720, "X"), (2500, "N")]


def test_annotations_count_frames_where_a_lead_has_several_samples_in_each(tmp_path):
    (tmp_path / "a.hea").write_text("a 1 125 500\na.dat 16x4 200 16 0 0 0 0 II\n")
    (tmp_path / "a.dat").write_bytes(bytes(4000))
    wfdb.wrann("a", "atr", np.array([100]), ["N"], write_dir=tmp_path)
    assert sc.read(tmp_path / "a").annotations[0].sample == 400


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_edf_annotations_and_prefiltering_come_back_equal(night, tmp_path, suffix):
    sc.decode(sc.encode(night), out := tmp_path / f"out.{suffix}")
    again = (edfio.read_edf if suffix == "edf" else edfio.read_bdf)(out)
    assert again.annotations == edfio.read_edf(night).annotations
    assert again.signals[0].prefiltering == "HP:0.1Hz LP:75Hz"
    assert sc.read(out).annotations == sc.read(night).annotations
    assert Annotation(444, 900, text="Événement: douleur à l'épaule, 心") in sc.read(out).annotations


def test_a_range_of_edf_is_renumbered(night, tmp_path):
    sc.decode(sc.encode(night), tmp_path / "out.edf", 10, 15)
    assert edfio.read_edf(tmp_path / "out.edf").annotations == (edfio.EdfAnnotation(2, 30, "Sleep stage W"),)


def test_each_format_takes_the_others(record, night, tmp_path, caplog):
    sc.decode(record, tmp_path / "out.edf")
    with pyedflib.EdfReader(str(tmp_path / "out.edf")) as reader:
        onsets, _, texts = reader.readAnnotations()
    assert (onsets.tolist(), texts.tolist()) == (list(range(20)), ["+ (N"] + ["N"] * 19)
    caplog.clear()
    sc.decode(night, tmp_path / "out.hea")
    assert (4320, '"', 0, 0, 0, "Sleep stage W") in labels(tmp_path / "out")
    assert len(labels(tmp_path / "out")) == 7
    [warning] = warnings_in(caplog)
    assert "the length of 3 annotation(s)" in warning and "the end of 1 long text(s)" in warning
    assert sc.read(tmp_path / "out.hea").signal.leads[0].prefiltering == "HP:0.1Hz LP:75Hz"


def test_the_marks_of_our_own_gaps_are_no_annotations(tmp_path):
    samples = sc.read(SIM).samples[:-7].copy()
    samples[100:200] = np.nan
    sc.decode(sc.ArraySource(samples, 360, "mV"), tmp_path / "a.edf")
    assert len(edfio.read_edf(tmp_path / "a.edf").annotations) == 2
    assert sc.read(tmp_path / "a.edf").annotations == ()


def test_comments_are_kept_only_on_request(record, tmp_path, caplog):
    assert b"Dx" not in sc.encode(record)
    assert warnings_in(caplog) == ["a: left out: 2 header comments (comments=True keeps all)"]
    caplog.clear()
    sc.decode(sc.encode(sc.open_source(record, comments=True)), tmp_path / "out.hea")
    comments = wfdb.rdheader(str(tmp_path / "out")).comments  # only wfdb 4 strips the space after the #
    assert [comment.lstrip() for comment in comments] == ["Age: 78", "Dx: 426177001"]
    assert not warnings_in(caplog)


def test_what_is_left_out_is_named_in_one_warning(record, night, tmp_path, caplog):
    assert b"HP:" not in (bare := sc.encode(sc.open_source(night, annotations=False)))
    assert sc.read(bare).annotations == ()
    sc.encode(sc.open_source(record, annotations=False))
    sc.encode(sc.open_source(record, comments=True), tmp_path / "a.ecgz")
    sc.decode(sc.open_source(tmp_path / "a.ecgz", annotations=False), tmp_path / "b.ecgz")
    assert b"Dx" not in (tmp_path / "b.ecgz").read_bytes()
    assert sc.read(tmp_path / "b.ecgz").annotations == ()
    sc.decode(record, tmp_path / "out.npy")
    assert warnings_in(caplog) == [
        "night: left out: 7 annotations; the prefiltering",
        "a: left out: 20 annotations; 2 header comments (comments=True keeps all)",
        "a: left out: 20 annotations; 2 header comments (comments=True keeps all)",
        "a: left out: 2 header comments (comments=True keeps all); "
        f"20 annotations (no place in {tmp_path}/out.npy)",
    ]


def test_other_files_of_the_records_name_are_not_taken_for_annotations(record, caplog):
    record.with_suffix(".csv").write_text("1,2\n" * 100)
    record.with_suffix(".bin").write_bytes(random.Random(0).randbytes(1000) + bytes(2))
    record.with_suffix(".d").mkdir()
    assert len(sc.read(record).annotations) == 20
    assert not warnings_in(caplog)


def test_a_damaged_annotation_file_costs_no_sample_and_is_reported(record, caplog):
    path, generator = record.with_suffix(".atr"), random.Random(2)
    whole = path.read_bytes()
    for size in range(len(whole)):
        caplog.clear()
        path.write_bytes(whole[:size])
        assert len(block := sc.read(record)) == 7200
        assert f"only {len(block.annotations)} annotations could be read" in caplog.text
    for _ in range(150):
        damaged = bytearray(whole)
        for _ in range(4):
            damaged[generator.randrange(len(whole))] = generator.randrange(256)
        path.write_bytes(damaged)
        assert sc.read(sc.encode(record, settings=QUICK)).annotations == sc.read(record).annotations


def test_garbled_edf_annotations_are_reported(night, caplog):
    night.write_bytes(night.read_bytes().replace(b"+12.25\x1530", b"+1x.25\x1530"))
    assert len(sc.read(night).annotations) == 6
    assert "1 annotation(s) are garbled" in caplog.text


def test_an_annotators_name_cannot_replace_another_file(record, tmp_path, caplog):
    shutil.copy(record.with_suffix(".atr"), record.with_suffix(".py"))
    (tmp_path / "out.py").write_text("precious")
    with pytest.raises(sc.UsageError, match=r"out\.py exists"):
        sc.decode(record, tmp_path / "out.hea")
    assert [path.read_text() for path in tmp_path.glob("*out*")] == ["precious"]
    with pytest.raises(sc.UsageError, match="would pass for the new record's annotations"):
        sc.decode(SIM, tmp_path / "a.hea")
    sc.decode(SIM, tmp_path / "a.hea", force=True)
    assert "a.atr was there before" in caplog.text


def test_a_text_like_our_own_marks_stays_an_annotation(tmp_path):
    source = sc.PushSource(360, "II", "mV")
    for text in ("Signal missing", " Signal missing", "Recording ends"):
        source.annotate("", text, sample=100, length=50)
    source.push(np.ones(720))
    source.close()
    sc.decode(archive := sc.encode(source), tmp_path / "a.edf")
    assert sc.read(tmp_path / "a.edf").annotations == sc.read(archive).annotations
    assert np.isfinite(sc.read(tmp_path / "a.edf").samples).sum() == 720


def test_a_first_note_that_begins_with_a_number_and_a_backup_define_nothing(record, tmp_path):
    wfdb.wrann("a", "atr", np.array([0, 100]), ['"', "N"], aux_note=["1 mg given", ""], write_dir=tmp_path)
    for backup in (".atr-", ".bak"):
        shutil.copy(record.with_suffix(".atr"), record.with_suffix(backup))
    assert [(one.label, one.text) for one in sc.read(record).annotations] == [('"', "1 mg given"), ("N", "")]
