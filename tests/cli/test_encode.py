"""encode: one recording, folders, reruns and clusters."""

import json
import os
import shutil
import signal
import subprocess
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamcoder import ArraySource, decode, read
from streamcoder.api import periods
from streamcoder.archive.digest import SampleDigest
from streamcoder.codec import Bound, Encoder
from streamcoder.formats import npy
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from tests.cli.helpers import PATIENCE, files_in


@pytest.fixture
def folder():
    """Recordings of three formats in `in`, with a database's notes."""
    Path("in/ward").mkdir(parents=True)
    for seed, name in enumerate(["100.hea", "101.hea", "night.edf", "ward/100.csv"]):
        decode(f"sim:?seconds=10&seed={seed}", f"in/{name}")
    Path("in/README.txt").write_text("Not a recording.")
    return ["100.ecgz", "101.ecgz", "night.ecgz", "ward/100.ecgz"]


def test_real_ecg_meets_the_default_bound_and_the_summary_says_so(cli, real_ecg):
    decode(ArraySource(real_ecg, 360, gain=200, baseline=1024, names=["MLII"]), "208.hea")
    result = cli("encode 208 -o 208.ecgz --verify")
    errors = 5.0 * (read("208.ecgz").counts[:, 0] - real_ecg).reshape(-1, 500)
    assert abs(errors).max() <= 50
    assert np.sqrt((errors**2).mean(axis=1)).max() <= 10
    assert f"{Path('208.ecgz').stat().st_size:,} bytes" in result.out
    assert "diagnostic: 10 µV RMS, 50 µV peak, PRDN 10%, 17 µV where level, verified" in result.out


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_the_bytes_do_not_depend_on_the_workers(cli, profile):
    for workers in (1, 2, 7):
        cli(f"encode sim:?seconds=100 -o {workers}.ecgz --restart 10 --workers {workers} --profile {profile}")
    assert len(set(files_in().values())) == 1


def test_memory_does_not_grow_with_length(cli):
    def peak(minutes):
        np.save("flat.npy", np.zeros(360 * 60 * minutes, np.int16))
        tracemalloc.start()
        try:
            cli("encode flat.npy --rate 360 --unit uV --workers 1 --restart 30 -o flat.ecgz --force")
            cli("decode flat.ecgz -o back.npy --force")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # builds the tables
    assert peak(200) - peak(20) < 0.25 * 4 * 360 * 60 * 180  # of what the further samples take


def test_verify_catches_an_encoder_that_breaks_its_bound(cli, archive, monkeypatch):
    def careless(header, runs):
        return Encoder(replace(header, bounds=(Bound(rms=60),) * 2), runs)

    monkeypatch.setattr(periods, "Encoder", careless)
    before = files_in()
    assert "verification failed" in cli("encode sim:?seconds=9 -o a.ecgz --verify", status=1).err
    assert files_in() == before


def test_coding_an_archive_again_warns_of_the_added_error(cli, archive):
    assert "adds to the error" in cli("encode a.ecgz -o b.ecgz --rms 30").err
    assert cli("encode a.ecgz -o b.ecgz --max-error 0").err == ""
    assert "(lossless)" in cli("encode a.ecgz -o b.ecgz").out


def test_a_folder_keeps_its_layout_and_gives_the_same_bytes_as_each_alone(cli, folder):
    cli("encode in -o out")
    cli("encode in/101 in/night.edf -o some --workers 1")
    cli("encode in/ward/100.csv -o alone.ecgz")
    made = files_in("out")
    assert list(made) == folder
    assert files_in("some") == {name: made[name] for name in ["101.ecgz", "night.ecgz"]}
    assert Path("alone.ecgz").read_bytes() == made["ward/100.ecgz"]


def test_recordings_that_differ_only_in_extension_each_get_an_archive(cli, folder):
    decode("in/101", "in/100.edf")
    cli("encode in -o out")
    assert {"100.edf.ecgz", "100.hea.ecgz"} < set(files_in("out"))


def test_a_rerun_does_only_what_is_unfinished_or_changed(cli, folder):
    def redone(options=""):
        lines = cli(f"encode in -o out {options}").out.splitlines()
        return [line.partition(":")[0] for line in lines if "finished already" not in line]

    assert len(redone()) == 4
    made = files_in("out")
    assert redone() == []
    Path("out/night.ecgz").write_bytes(made["night.ecgz"][:-9])
    AtomicFile("out/night.ecgz", OutputPolicy()).file.close()  # as a killed run leaves it
    assert redone() == ["out/night.ecgz"]
    assert files_in("out") == made
    os.utime("in/101.dat", (4e9, 4e9))
    assert redone() == []
    assert len(redone("--rms 20")) == 4


def test_a_rerun_never_makes_an_archive_worse_unasked(cli, folder):
    cli("encode in -o out --quality lossless")
    exact = files_in("out")
    for options in ("", "--quality monitor"):
        assert cli(f"encode in -o out {options}").out.count("tighter (lossless), unless you add --force") == 4
    assert files_in("out") == exact
    assert cli("encode in -o out --rms 2 --force").out.count("replaces one within lossless") == 4
    assert cli("encode in -o out").out.count("tighter (2 µV RMS)") == 4
    assert cli("encode in -o out --quality monitor").out.count("replaces one within 2 µV RMS") == 4
    assert cli("encode in -o out").out.count("replaces one within monitor") == 4
    assert list(files_in("out")) == folder


@pytest.mark.parametrize("has_digest", [True, False], ids=["by digest", "of release 2"])
@pytest.mark.parametrize(("seconds", "age"), [(10, 0), (20, 0), (20, 1e8), (30, 0), (30, 1e8)])
def test_a_rerun_knows_another_patient_whatever_the_length_and_time(
    cli, monkeypatch, has_digest, seconds, age
):
    decode("sim:?seconds=20", "a.edf")
    with monkeypatch.context() as patch:
        if not has_digest:
            patch.setattr(SampleDigest, "result", lambda _: None)
        cli("encode a.edf -o out/")
    first = files_in("out")["a.ecgz"]
    assert "finished already" in cli("encode a.edf -o out/").out
    decode(f"sim:?seconds={seconds}&seed=1", "a.edf")
    os.utime("a.edf", (time.time() - age,) * 2)
    assert "a.ecgz.old is kept" in cli("encode a.edf -o out/").err
    assert files_in("out")["a.ecgz.old"] == first
    assert abs(read("out/a.ecgz").samples - read("a.edf").samples).max() <= 0.05


@pytest.mark.parametrize(("quality", "kept"), [("diagnostic", []), ("lossless", ["a.ecgz.old"])])
def test_a_source_that_has_only_grown_replaces_an_archive_that_is_no_better(cli, quality, kept):
    decode("sim:?seconds=20", "a.edf")
    cli(f"encode a.edf -o out/ --quality {quality}")
    decode("sim:?seconds=30", "a.edf")
    assert "replaces one whose source has grown" in cli("encode a.edf -o out/").out
    assert list(files_in("out")) == ["a.ecgz", *kept]


def test_a_lossless_archive_whose_source_has_another_rate_now_is_set_aside(cli):
    decode("sim:?seconds=10", "a.hea")
    cli("encode a.hea -o out/ --quality lossless")
    Path("a.hea").write_text(Path("a.hea").read_text().replace(" 360 ", " 250 "))
    cli("encode a.hea -o out/")
    assert [read(f"out/{name}").signal.rate for name in files_in("out")] == [250, 360]


def test_a_rerun_keeps_annotations_that_the_source_has_lost(cli, data):
    for suffix in ("hea", "dat", "atr"):
        shutil.copy(data / f"mitdb/101.{suffix}", ".")
    cli("encode 101 --lead 0 -o out/ --quality monitor")
    Path("101.atr").unlink()
    cli("encode 101 --lead 0 -o out/ --quality monitor")
    assert len(read("out/101.ecgz.old").annotations) > 1800


def test_a_rerun_mends_damage_but_keeps_what_only_the_archive_has(cli):
    def rerun(seconds=None, leads=2):
        if seconds:
            decode(f"sim:?seconds={seconds}&leads={leads}", "a.edf")
        return cli("encode a.edf -o out/").out

    decode("sim:?seconds=60", "a.edf")
    rerun()
    whole, archive = files_in("out")["a.ecgz"], Path("out/a.ecgz")
    middle = len(whole) // 2
    archive.write_bytes(whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :])
    assert "replaces one that was unfinished or damaged" in rerun()
    assert files_in("out") == {"a.ecgz": whole}
    rerun(61, leads=1)
    cut = archive.read_bytes()[:-9]
    archive.write_bytes(cut)
    rerun(10, leads=1)
    assert [files_in("out")[name] for name in ("a.ecgz.old", "a.ecgz.old1")] == [whole, cut]


def test_bad_records_do_not_stop_the_rest(cli, folder, monkeypatch):
    Path("in/000.edf").write_text("not EDF")
    Path("in/101.dat").unlink()
    np.save("in/0.npy", np.zeros(9))
    monkeypatch.setattr(npy, "NamedArray", lambda *_: 1 / 0)
    result = cli("encode in -o out", status=1)
    assert list(files_in("out")) == ["100.ecgz", "night.ecgz", "ward/100.ecgz"]
    for told in ["in/000.edf", "in/101.hea", "in/0.npy", "ZeroDivisionError", "3 of 6 recordings failed"]:
        assert told in result.err


DOOM = """
import os, signal
from streamcoder.archive import ArchiveWriter
ArchiveWriter.finish = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_cluster_whose_worker_is_killed_while_writing_gives_the_same_files(cli, spawn, folder):
    Path("in/mixed.csv").write_text("ECG,SpO2\n" + "1,99\n2,98\n" * 300)
    Path("in/bad.edf").write_text("not EDF")
    options = "--verify --rate 360 --restart 3"
    cli(f"encode in -o here {options}", status=1)

    Path("doom.py").write_text(DOOM)
    common = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file dask.json"
    Path("without.py").write_text("import sys; sys.modules['streamcoder'] = None")
    spawn(f"scheduler --port 0 {common} --preload without.py", "dask", stderr=subprocess.DEVNULL)
    worker = f"worker --nthreads 1 --no-nanny --local-directory scratch {common}"
    doomed, survivor = spawn(f"{worker} --preload doom.py", "dask"), spawn(worker, "dask")
    assert all(any("Registered to" in line for line in one.stderr) for one in (doomed, survivor))
    address = json.loads(Path("dask.json").read_text())["address"]

    command = spawn(f"encode in -o there {options} --scheduler {address}")
    out, err = command.communicate(timeout=PATIENCE)
    assert (doomed.wait(PATIENCE), survivor.poll()) == (-signal.SIGKILL, None)
    assert files_in("there") == files_in("here")
    assert (command.returncode, len(out.splitlines())) == (1, 5)
    assert "1 of 6 recordings failed" in err
    assert "ECG and SpO2" in out

    cli(f"monitor there --report there.json --scheduler {address}")
    cli("monitor here --report here.json --workers 1")
    assert len(json.loads(Path("there.json").read_text())) == 5
    assert Path("there.json").read_text() == Path("here.json").read_text()


def test_missing_samples_are_reported(cli):
    Path("off.csv").write_text("II (mV)\n" + "0.5\n" * 300 + "!\n" * 100)
    assert "25% of the samples are missing" in cli("encode off.csv --rate 250 -o off.ecgz").err
