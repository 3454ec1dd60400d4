"""What an output may replace, who may read it, and what it gives away."""

import os
import shutil
import stat
from pathlib import Path

import pytest

import streamcoder as sc
from streamcoder.formats import atomic
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from tests.cli.helpers import files_in, publishing
from tests.processes import posix_only

SIM = "sim:?seconds=20"


def original(name):
    """A recording that streamcoder has not written, as far as it can know."""
    sc.decode(sc.read(SIM), name)


def permissions(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("kind", ["hea", "edf", "csv"])
def test_decoding_does_not_replace_the_original(cli, kind):
    original(f"ecg.{kind}")
    cli(f"encode ecg.{kind} -o ecg.ecgz")
    before = files_in()
    assert "add --force" in cli(f"decode ecg.ecgz -o ecg.{kind}", status=2).err
    assert files_in() == before
    cli(f"decode ecg.ecgz -o ecg.{kind} --force")
    assert files_in() != before


def test_a_raw_file_is_not_taken_for_a_records_signal_file(cli):
    Path("ecg.dat").write_bytes(sc.read(SIM).counts.astype("<i2").tobytes())
    cli("encode ecg.dat --format int16x2 --rate 360 --unit uV -o ecg.ecgz")
    before = files_in()
    assert "ecg.dat exists" in cli("decode ecg.ecgz -o ecg.hea", status=2).err
    assert files_in() == before


@pytest.mark.parametrize("option", ["--annotations", "--report"])
def test_the_monitor_does_not_replace_a_records_annotations(cli, data, option):
    for path in data.glob("mitdb/101.*"):
        shutil.copy(path, ".")
    before = files_in()
    assert "101.atr exists" in cli(f"monitor 101 {option} 101.atr", status=2).err
    assert files_in() == before


@pytest.mark.parametrize(
    "command", ["decode {} -o b.hea", "encode {} -o b.ecgz", "monitor {} --report b.json"]
)
def test_an_output_is_replaced_for_as_long_as_it_can_be_made_again(cli, command):
    for seed, name in enumerate(["x.edf", "y.edf", "z.edf"]):
        sc.decode(sc.read(f"{SIM}&seed={seed}"), name)
    cli(command.format("x.edf"))
    cli(command.format("y.edf"))
    Path("y.edf").unlink()
    before = files_in()
    cli(command.format("z.edf"), status=2)
    assert files_in() == before


def test_an_output_that_was_edited_is_not_replaced(cli, archive):
    cli("decode a.ecgz -o b.csv")
    with Path("b.csv").open("a") as file:
        file.write("checked by hand\n")
    cli("decode a.ecgz -o b.csv", status=2)


def test_trying_one_quality_after_another_needs_no_force(cli):
    original("ecg.edf")
    for quality in ("lossless", "monitor", "diagnostic"):
        cli(f"encode ecg.edf -o a.ecgz --quality {quality}")
        cli("decode a.ecgz -o back.hea")


def test_the_same_samples_may_be_written_again_from_memory():
    for quality in ("monitor", "diagnostic"):
        sc.encode(sc.read(SIM), "a.ecgz", sc.Settings(quality=quality))
        original("a.csv")
    with pytest.raises(sc.UsageError, match="only copy"):
        sc.encode(sc.read(f"{SIM}&seed=1"), "a.ecgz")


def test_an_earlier_outputs_annotations_do_not_pass_to_the_next(cli, data):
    cli(f"decode {data}/mitdb/101 --end 60 -o a.hea")
    assert Path("a.atr").exists()
    cli(f"decode {SIM} -o a.hea")
    assert list(files_in()) == ["a.dat", "a.hea"]


@pytest.mark.parametrize("ending", [KeyboardInterrupt, SystemExit], ids=["Ctrl-C", "a crash"])
def test_a_new_signal_file_never_has_the_old_header(monkeypatch, ending):
    def replace_then_end(path, target):
        monkeypatch.undo()
        os.rename(path, target)  # noqa: PTH104
        raise ending

    folder = Path.cwd()
    sc.decode(SIM, folder / "a.hea")
    monkeypatch.setattr(Path, "replace", replace_then_end)
    with pytest.raises(ending):
        sc.decode("sim:?seconds=30&leads=3", folder / "a.hea")
    if ending is KeyboardInterrupt:
        assert sc.read(folder / "a.hea").counts.shape == (30 * 360, 3)
    else:
        assert list(files_in(folder)) == ["a.dat"]


def test_the_folder_is_synced_once_the_file_has_its_name(monkeypatch):
    synced = []
    monkeypatch.setattr(atomic, "sync_folder", lambda folder: synced.append(list(files_in(folder))))
    sc.encode(SIM, "a.ecgz")
    assert synced == [["a.ecgz"]]


@posix_only
@pytest.mark.parametrize(
    ("source", "output"), [(0o600, 0o600), (0o400, 0o600), (0o640, 0o640), (0o666, 0o644)]
)
def test_no_output_is_more_readable_than_its_source(cli, usual_umask, source, output):
    original("a.hea")
    Path("a.hea").chmod(0o644)
    Path("a.dat").chmod(source)
    Path("out").mkdir()
    cli("encode a.hea -o out/a.ecgz")
    cli("decode out/a.ecgz -o out/b.hea")
    cli("monitor a.hea --report out/a.html --annotations out/a.ann")
    cli("model a.hea --plot out/a.png")
    assert [permissions(path) for path in Path("out").iterdir()] == [output] * 6


@posix_only
def test_a_draft_and_a_replaced_file_are_as_private_as_the_source(usual_umask):
    Path("secret").touch(0o600)
    Path("out").touch(0o644)
    with AtomicFile("out", OutputPolicy((Path("secret"),))) as output:
        assert permissions(output.path) == 0o600
    assert permissions("out") == 0o600


@posix_only
def test_what_one_group_may_read_is_not_opened_to_another(cli, usual_umask, monkeypatch):
    original("a.edf")
    Path("a.edf").chmod(0o640)
    monkeypatch.setattr(os, "getegid", lambda: Path("a.edf").stat().st_gid + 1)
    cli("encode a.edf -o a.ecgz")
    assert permissions("a.ecgz") == 0o600


@posix_only
def test_a_private_folder_gives_a_private_folder(cli, usual_umask):
    Path("in").mkdir(0o700)
    Path("in/ward").mkdir()
    original("in/ward/a.edf")
    cli("encode in -o out")
    assert (permissions("out"), permissions("out/ward")) == (0o700, 0o700)


@posix_only
def test_a_folder_that_alone_guards_a_recording_counts_unless_the_output_is_in_it(cli, usual_umask):
    Path("home").mkdir(0o700)
    original("home/a.edf")
    cli("encode home/a.edf -o a.ecgz")
    cli("encode home/a.edf -o home/a.ecgz")
    assert (permissions("a.ecgz"), permissions("home/a.ecgz")) == (0o600, 0o644)


def test_a_good_output_is_not_replaced_from_a_source_that_has_rotted(cli, archive):
    cli("decode a.ecgz -o b.npy")
    good, status, data = Path("b.npy").read_bytes(), archive.stat(), archive.read_bytes()
    archive.write_bytes(data[:1500] + b"oops" + data[1504:])
    os.utime(archive, ns=(status.st_atime_ns, status.st_mtime_ns))
    cli("decode a.ecgz -o b.npy", status=2)
    assert Path("b.npy").read_bytes() == good


def test_an_archive_goes_by_its_own_files_name(cli):
    original("jane_roe.edf")
    cli("encode jane_roe.edf -o a.ecgz")
    assert b"jane" not in Path("a.ecgz").read_bytes() + sc.encode("jane_roe.edf")
    Path("a.ecgz").rename("study7.ecgz")
    assert cli("info study7.ecgz --json").json["name"] == "study7"
    with sc.open_source("study7.ecgz") as source:
        assert {block.stream for block in source} == {"study7"}


def test_a_name_that_is_given_is_stored_and_not_passed_on(cli):
    cli(f"encode {SIM} -o a.ecgz --name bed1")
    cli("decode a.ecgz -o b.ecgz")
    cli("decode a.ecgz -o c.ecgz --name bed2")
    assert [sc.read(f"{name}.ecgz").stream for name in "abc"] == ["bed1", "b", "bed2"]
    assert "only an archive" in cli("decode a.ecgz -o d.csv --name x", status=2).err
    assert "for one recording" in cli("encode a.ecgz b.ecgz -o out/ --name x", status=2).err


@pytest.mark.parametrize(("given", "stored"), [(None, "a"), ("bed1", "bed1")])
def test_a_subscriber_stores_only_a_name_that_was_chosen(cli, given, stored):
    original("jane_roe.edf")
    with publishing("jane_roe.edf", name=given) as endpoint:
        cli(f"subscribe {endpoint} -o a.ecgz")
    assert sc.read("a.ecgz").stream == stored
    assert b"jane" not in Path("a.ecgz").read_bytes()


@pytest.mark.parametrize(
    ("titles", "names"),
    [
        ("Roe", ["ECG"]),
        ("roe", ["ECG"]),
        ("Jane,Roe", ["ch0", "ch1"]),
        ("ROE,JANE", ["ch0", "ch1"]),
        ("jane roe", ["ch0", "ch1"]),
        ("山田,太郎", ["ch0", "ch1"]),
        ("MRN4711081,1961-02-03", ["ch0", "ch1"]),
        ("II (mV),Jane Roe (mV)", ["II", "ch1"]),
        ("ECG Jane Roe,V5", ["ch0", "V5"]),
        ("Left Arm,Chest", ["Left Arm", "Chest"]),
        ("patch (mV),strap (mV)", ["patch", "strap"]),
        ("Shimmer_ECG_LL-RA_24BIT_CAL,EXG Channel 1", ["Shimmer_ECG_LL-RA_24BIT_CAL"]),
    ],
)
def test_words_above_columns_are_lead_names_only_if_they_plausibly_are(titles, names):
    separator = "," if "," in titles else " "
    width = len(titles.split(separator))
    rows = [separator.join(map(str, row[:width])) for row in sc.read(SIM).counts.tolist()]
    Path("a.txt").write_text("\n".join([titles, *rows]), encoding="utf-8")
    assert sc.read(sc.open_source("a.txt", rate=360)).signal.names == names
